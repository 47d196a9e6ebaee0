"""Iterated effects, and what one set of weights hands to the next, against the direct solution."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc
from semivc.core.groupings import Grouping
from semivc.covariance import projection
from semivc.covariance.projection import Projection
from semivc.engine import working

pytestmark = pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")
EFFECTS = "fe(a:t) + fe(b:t) + fe(pair)"


def flows():
    rng = np.random.default_rng(0)
    a, b, t = np.indices((15, 15, 8)).reshape(3, -1)
    x, u = rng.normal(size=len(a)), rng.random(len(a))
    eta = 3 + rng.normal(size=(15, 8))[a, t] + rng.normal(0, 2, (15, 15))[a, b] + x * u / 2
    columns = {"a": a, "b": b, "t": t, "pair": 15 * a + b, "x": x, "u": u}
    return pd.DataFrame({"y": rng.poisson(np.exp(eta)), **columns}).sample(frac=0.9, random_state=0)


def fit(terms):
    return semivc.model(f"y ~ {terms} + {EFFECTS}", flows(), family="poisson", groups="pair").fit()


@pytest.mark.parametrize("terms", ["x + u", "x + s(u)", "vc(x, u) + u"])
def test_iterations_agree_with_the_direct_solution(terms, monkeypatch):
    monkeypatch.setattr(Projection, "_steps", lambda *_: 0)
    exact = fit(terms)
    monkeypatch.setattr(Projection, "_steps", lambda *_: 1000)
    quick = fit(terms)
    assert_allclose((quick.params - exact.params) / exact.bse, 0, atol=1e-4)
    assert_allclose(quick.bse, exact.bse, rtol=1e-4)
    assert_allclose([quick.llf, quick.df_resid], [exact.llf, exact.df_resid])


def test_the_start_does_not_move_the_estimate(monkeypatch):
    quick = fit("x + u")
    monkeypatch.setattr(working, "_start", lambda design: design.family.start(design.endog))
    plain = fit("x + u")
    assert_allclose((quick.params - plain.params) / plain.bse, 0, atol=1e-4)
    assert quick.mle_retvals["iterations"] < plain.mle_retvals["iterations"]


def test_a_direct_solution_takes_over_from_slow_iterations():
    # Each level of one factor links two neighbours of the other: the slowest case there is.
    rows = np.arange(1800)
    factors = Grouping(rows // 3), Grouping((rows + 1) // 3)
    found, x = (
        Projection(factors, np.ones(len(rows))),
        np.sin(rows / 100)[:, None] + rows[:, None] % 3,
    )
    assert 0 < found._steps(1) < 100
    left = x - found.at_rows(found.fit(x))
    assert_allclose(np.concatenate([factor.sum(left) for factor in factors]), 0, atol=1e-8)


def test_any_start_leads_to_the_same_fit(monkeypatch):
    monkeypatch.setattr(projection, "DIRECT_LEVELS", 0)
    rng = np.random.default_rng(0)
    factors = [Grouping(rng.integers(0, count, 3000)) for count in (100, 40, 30)]
    found, x = Projection(factors, np.ones(3000)), rng.normal(size=(3000, 2))
    solved = found.solve([factor.sum(x) for factor in factors]).solved
    twins = solved[:, :1] + [0, 1e-5] * solved[:, 1:]
    for near in (solved, twins, 0 * solved, solved[:, :0], rng.normal(size=(70, 5))):
        assert_allclose(found.at_rows(found.fit(x, near)), found.at_rows(found.fit(x)), atol=1e-8)
