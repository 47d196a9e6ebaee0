"""The quick paths for many rows, against plain dense arithmetic."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semivc
from semivc.core import linalg
from semivc.core.groupings import Grouping, arrange, first_rows
from semivc.smoothing.bases import even_basis
from semivc.smoothing.matrix import ModelMatrix

ROWS = 60_000
CODES = {
    "balanced": np.arange(ROWS) // 6,
    "sorted": np.unique((np.arange(ROWS) ** 0.7).astype(int), return_inverse=True)[1],
    "few": np.arange(ROWS) % 7,
    "many": np.arange(ROWS) % 5000,
}


@pytest.fixture(scope="module")
def matrix():
    rng = np.random.default_rng(0)
    # The gap leaves some intervals of the spline without a row.
    u, x = rng.random(ROWS) + 0.4 * (np.arange(ROWS) > ROWS - 50), rng.normal(size=(ROWS, 2))
    u[u > 1] += 1
    return ModelMatrix(x[:, :1], x[:, 1:], u[:, None], [0], [even_basis(u, 20)])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("codes", CODES)
def test_sums_and_products(matrix, codes, weighted):
    weights = np.random.default_rng(1).random(ROWS) if weighted else linalg.ones(ROWS)
    grouping, dense = Grouping(CODES[codes]), matrix.sparse.toarray()
    expected = pd.DataFrame(dense * weights[:, None]).groupby(grouping.codes).sum().to_numpy()
    assert matrix.patterns is not None
    assert_allclose(matrix.sums(grouping, weights, 1), np.pad(expected, ((0, 0), (0, 1))), 0, 1e-9)
    assert_allclose(grouping.sum(dense[:, 0] * weights), expected[:, 0], 0, 1e-9)
    assert_allclose(matrix.gram(weights), dense.T @ (dense * weights[:, None]), 0, 1e-8)


def test_a_level_may_first_appear_late():
    codes = np.r_[np.arange(5000) % 3, 3]
    assert_array_equal(first_rows(codes, 5), [0, 1, 2, 5000, -1])
    inner = Grouping(np.arange(5001) % 1000)
    assert inner.within(Grouping(inner.codes // 10))
    assert not inner.within(Grouping(np.r_[inner.codes[:-1] // 10, 99]))


@pytest.mark.parametrize("shuffled", [False, True])
def test_arranged_factors_keep_their_levels(shuffled):
    rows = np.random.default_rng(0).permutation(ROWS) if shuffled else np.arange(ROWS)
    factors = [Grouping(CODES["balanced"][rows]), Grouping(6 - CODES["few"][rows])]
    found = arrange(factors[0], factors, None)
    assert found.moved == shuffled
    for given, own, levels in zip(factors, found.factors, found.levels):
        assert_array_equal(levels[own.codes], given.codes[found.order])
        assert_array_equal(own.sizes, np.bincount(own.codes))
        assert_array_equal(pd.unique(own.codes), np.arange(len(own)))


@pytest.mark.parametrize(("moves", "centred"), [(slice(-60, None), False), (slice(0), True)])
def test_the_level_of_a_curve_is_judged_on_all_the_rows(moves, centred):
    rng, g = np.random.default_rng(0), CODES["balanced"]
    x, u = rng.normal(size=g[-1] + 1)[g], rng.random(ROWS)
    x[moves] += rng.normal(size=ROWS)[moves]
    d = {"y": x * u + rng.normal(size=ROWS), "x": x, "u": u, "g": g}
    assert semivc.model("y ~ vc(x, u) + fe(g)", d)._design.terms.centred == (centred,)
