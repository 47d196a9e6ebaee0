"""The quick paths for curves on several indices, against dense arithmetic and exact errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc
from semivc.core import linalg, rows
from semivc.engine import working
from semivc.smoothing.bases import even_basis

ROWS = 20_000
CURVES = "s(a) + s(b) + s(c)"


def data():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((ROWS, 4)), columns=list("abcd"))
    d = d.assign(x=rng.normal(size=ROWS), w=rng.uniform(0.5, 2, ROWS), g=np.arange(ROWS) // 2)
    return d.assign(y=np.sin(5 * d.a) + d.b**2 + d.x + rng.normal(size=ROWS) * (1 + d.c))


def solved(formula, d):
    """The working fits whose leverages a fit looks at, and whether each has any."""
    seen, original = [], working.WorkingFit._has_leverage

    def spy(work):
        seen.append((work, original(work)))
        return seen[-1][1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(working.WorkingFit, "_has_leverage", spy)
        semivc.model(formula, d).fit()
    return seen[-1]


@pytest.mark.parametrize("terms", [CURVES, "w + s(a, period=1) + vc(x, b) + te(c, d)"])
def test_products_term_by_term(terms, monkeypatch):
    monkeypatch.setattr(rows, "_TERM_RATIO", 0)
    matrix = solved(f"y ~ {terms}", data())[0].matrix
    assert matrix.patterns is None
    dense, rng = matrix.sparse.toarray(), np.random.default_rng(1)
    for weights in (linalg.ones(ROWS), rng.random(ROWS)):
        assert_allclose(matrix.gram(weights), dense.T @ (dense * weights[:, None]), 0, 1e-8)
    half = rng.normal(size=(matrix.width, 5))
    exact = ((dense @ half) ** 2).sum(axis=1)
    assert_allclose(matrix.quadratic(half @ half.T), exact, atol=1e-9)
    assert (matrix.quadratic_ceiling(half @ half.T) >= exact).all()


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"groups": "g"}])
def test_negligible_leverage_is_left_uncorrected(options, monkeypatch):
    model = semivc.model(f"y ~ x + {CURVES}", data(), **options)
    quick = model.fit()
    monkeypatch.setattr(working, "MANY_CLUSTERS", np.inf)
    exact = semivc.model(f"y ~ x + {CURVES}", data(), **options).fit()
    assert not quick.bse.equals(exact.bse)
    assert_allclose(quick.conf_int(), exact.conf_int(), 0, 0.01 * exact.bse["x"])
    for name in ("s(a)", "s(b)", "s(c)"):
        found, right = quick.band(name), exact.band(name)
        assert_allclose((found.estimate - right.estimate) / right.se, 0, atol=0.01)
        assert_allclose(found.se, right.se, rtol=0.01)


def test_one_row_of_high_leverage_is_noticed():
    d = data()
    assert not solved(f"y ~ x + {CURVES}", d)[1]
    d.loc[123, ["x", "y"]] = 30
    assert solved(f"y ~ x + {CURVES}", d)[1]


@pytest.mark.parametrize("size", [2, 3, 4, 20])
def test_masses_and_positions(size):
    u = np.append(np.random.default_rng(0).random(5000), 3) + 2000
    basis = even_basis(u, size)
    assert_allclose(basis.mass(u), basis.matrix(u).mean(axis=0), atol=1e-12)
    assert_allclose(
        basis.position(np.append(u, [0, 3000])), [*(u - u.min()) / np.ptp(u), 0, 1], 0, 1e-9
    )
