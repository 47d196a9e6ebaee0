"""The first seeds pass the common checks. `benchmarks/generated.py` runs many more."""

from functools import cache

import pytest

from tests.generated import cases, checks
from tests.generated.choices import FRAMES, TABLES

SEEDS = range(20)

# Faults of the package, with the check and the seeds that show them. Mending one fails its line.
UNMENDED = {
    "a constant's origin moves the errors of predictions": ("invariance", [1, 3, 6, 18]),
    "instruments lose digits far from zero": ("invariance", [19]),
    "summary2 prints nan": ("members", [3, 10, 17, 18]),
    "a variance has no error, and no word on why": ("members", [2, 19]),
    "cov_struct is ignored beside instruments": ("options", [19]),
}


@cache
def examined(seed):
    return checks.examine(cases.draw(seed))


@pytest.mark.parametrize("check", ["fit", *checks.CHECKS])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_model_passes_or_is_refused(seed, check, request):
    for reason, (failing, seeds) in UNMENDED.items():
        if check == failing and seed in seeds:
            request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    faults = [line for name, line in examined(seed)[1] if name == check]
    assert not faults, "\n".join([str(cases.draw(seed)), *faults])


def test_most_models_are_fitted():
    assert sum(bool(examined(seed)[0]) for seed in SEEDS) <= len(SEEDS) / 3


def test_every_line_of_every_table_is_drawn():
    drawn = [cases.draw(seed) for seed in range(500)]
    assert {case.frame for case in drawn} == set(FRAMES)
    for table, lines in TABLES.items():
        assert {case.picks[table] for case in drawn} == set(lines)
