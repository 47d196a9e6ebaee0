"""The contributors' page stays true to the code."""

import re
from pathlib import Path

import semivc
from semivc.core import maximiser
from semivc.likelihoods import FAMILIES
from tests.likelihoods import test_common_checks as checks

PAGE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text(encoding="utf-8")


def test_its_family_passes_the_common_checks():
    exec(re.search(r"```py\n(.*?)```", PAGE, re.S)[1], {})
    try:
        checks.test_derivatives_agree_with_differences("geometric")
        checks.test_draws_come_from_the_density("geometric")
        checks.test_a_whole_analysis("geometric", " + (1|g)")
    finally:
        del FAMILIES["geometric"]


def test_the_files_that_it_names_exist():
    files = [path.as_posix() for path in Path(semivc.__file__).parent.rglob("*.py")]
    named = re.findall(r"`(?!tests/)([\w/]+\.py)`", PAGE)
    assert len(named) > 20
    assert [name for name in named if not any(f.endswith(f"/{name}") for f in files)] == []


def test_it_lists_every_reason_for_stopping():
    reasons = [v for name, v in vars(maximiser).items() if name.isupper() and isinstance(v, str)]
    assert len(reasons) > 5 and all(f"| {reason} |" in PAGE for reason in reasons)
