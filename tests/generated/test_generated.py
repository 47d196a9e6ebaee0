"""The first seeds pass the common checks. `benchmarks/generated.py` runs many more."""

from functools import cache

import pytest

from tests.generated import cases, checks
from tests.generated.choices import FRAMES, TABLES

SEEDS = range(20)


@cache
def examined(seed):
    return checks.examine(cases.draw(seed))


@pytest.mark.parametrize("check", ["fit", *checks.CHECKS])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_model_passes_or_is_refused(seed, check):
    faults = [line for name, line in examined(seed)[1] if name == check]
    assert not faults, "\n".join([str(cases.draw(seed)), *faults])


def test_most_models_are_fitted():
    assert sum(bool(examined(seed)[0]) for seed in SEEDS) <= len(SEEDS) / 3


def test_every_line_of_every_table_is_drawn():
    drawn = [cases.draw(seed) for seed in range(500)]
    assert {case.frame for case in drawn} == set(FRAMES)
    for table, lines in TABLES.items():
        assert {case.picks[table] for case in drawn} == set(lines)
