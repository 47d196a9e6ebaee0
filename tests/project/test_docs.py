"""Every example in the manual and in examples/ runs, and prints what the manual shows."""

import doctest
import pkgutil
import re
import runpy
import shutil
import subprocess

import pytest
from numpy.testing import assert_allclose

import semivc
from docs.refresh import DOCS, PAGES, refreshed

NUMBER = re.compile(r"-?\d+\.?\d*")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown, actual = page.read_text("utf-8"), refreshed(page)
    assert NUMBER.sub("#", actual).split() == NUMBER.sub("#", shown).split()
    # The last printed digit may differ between machines.
    assert_allclose(
        *([float(n) for n in NUMBER.findall(t)] for t in (actual, shown)), rtol=0.01, atol=0.0011
    )
    for picture in re.findall(r"images/(\w+\.png)", shown):
        assert (tmp_path / picture).exists() and (DOCS / "images" / picture).exists()


@pytest.mark.parametrize(
    ("name", "printed", "written"),
    [
        ("demo", "Var(visit)", "cd4.png"),
        ("wage_panel", "Fixed effects", "wage_panel/report.tex"),
        ("event_study", "Average effect", "event_study/effects.png"),
        ("contraception", "odds ratio", "contraception/probabilities.png"),
        ("returns_to_schooling", "First-stage F", "returns_to_schooling/returns.png"),
    ],
)
def test_example(name, printed, written, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(DOCS.parent / "examples" / f"{name}.py"))
    path = tmp_path / "output" / written
    assert printed in capsys.readouterr().out and path.exists()
    if path.suffix == ".tex" and shutil.which("pdflatex"):
        subprocess.run(
            ["pdflatex", "-halt-on-error", path.name],
            cwd=path.parent,
            check=True,
            stdin=subprocess.DEVNULL,
        )


def test_every_public_name_is_in_the_reference():
    reference = (DOCS / "api.md").read_text("utf-8")
    for name in set(semivc.__all__) - {"__version__"}:
        assert f"semivc.{name}\n" in reference and getattr(semivc, name).__doc__


def documented():
    """Each docstring that the reference shows, under the first of its names."""
    found = {}
    entry = r"\.\. auto(\w+):: ([\w.]+)\S*\n(?:   :members:(.*)\n(?:   :exclude-members:(.*))?)?"
    for kind, path, only, left_out in (
        m.groups() for m in re.finditer(entry, (DOCS / "api.md").read_text("utf-8"))
    ):
        owner = pkgutil.resolve_name(path)
        if kind == "module":
            names = owner.__all__
        else:
            found.setdefault(owner.__doc__, path)
            ours = [c for c in getattr(owner, "__mro__", ()) if c.__module__.startswith("semivc")]
            own = [n for c in ours for n, m in vars(c).items() if hasattr(m, "__get__")]
            names = [] if only is None else re.findall(r"\w+", only) or own
        for name in names:
            if not name.startswith("_") and name not in (left_out or "").split():
                found.setdefault(getattr(owner, name).__doc__, f"{path}.{name}")
    return [pytest.param(text, id=name) for text, name in found.items()]


@pytest.mark.parametrize("text", documented())
def test_a_public_docstring_has_an_example_that_gives_what_it_shows(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(doctest.DocTestParser().get_doctest(text, {}, "example", None, 0))
    assert outcome.attempted and not outcome.failed
