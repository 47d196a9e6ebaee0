"""Tests of shape made of a level, a slope and wiggles."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semivc
from semivc.inference import tests


def growth(seed, effect):
    """Growth rates that wander, which a random intercept does not allow for."""
    rng = np.random.default_rng(seed)
    g, u = np.repeat(np.arange(40), 8), np.tile(np.linspace(0, 1, 8), 40)
    walk = rng.standard_normal((40, 8)).cumsum(axis=1).cumsum(axis=1).ravel() / 4
    y = 3 * u + g % 2 * effect(u) + walk + rng.normal(0, 0.2, 320)
    return pd.DataFrame({"y": y, "u": u, "x": g % 2, "g": g})


@pytest.mark.parametrize("parts", [2, 3])
def test_combined_pvalue_is_uniform(parts):
    draws = np.random.default_rng(0).random((400_000, parts))
    levels = np.array([0.01, 0.05, 0.5, 0.9])
    means = np.quantile(1 / ((1 / draws) @ tests._SHARES[parts]), levels)
    assert_allclose([tests.combined_pvalue(np.full(parts, m)) for m in means], levels, rtol=0.04)


def test_a_level_or_a_slope_at_a_quarter_of_the_level_decides_alone():
    for pvalues in ([0.0125, 1, 1], [1, 0.0125, 1], [0.0125, 1]):
        assert tests.combined_pvalue(np.array(pvalues)) < 0.05


def test_the_parts_are_the_parametric_tests_of_a_level_and_a_trend():
    d = growth(1, lambda u: u)
    res = semivc.model("y ~ vc(1 + x, u)", d, groups="g").fit(penalty=0, cov_type="model")
    found = tests._components(res._fit, np.array([0.0, 1.0]), 0)
    for k, (formula, term) in enumerate([("x", "x"), ("x + x:u", "x:u")]):
        ols = smf.ols(f"y ~ C(u) + {formula}", d).fit()
        assert abs(found.z[k]) == pytest.approx(abs(ols.tvalues[term]) * ols.scale**0.5, rel=1e-4)


def test_noise_in_the_slope_does_not_hide_a_wave():
    d = growth(2, lambda u: 0.4 * np.sin(4 * np.pi * u))
    res = semivc.model("y ~ vc(1 + x, u) + (1|g)", d).fit()
    assert tests._components(res._fit, np.array([0.0, 1.0]), 1).box(38).pvalue > 0.05
    assert res.test_constant("x").pvalue < 0.05


def test_an_overwhelming_effect_has_a_finite_statistic():
    d = growth(3, lambda u: 1e4 * u)
    for cov_type in ("robust", "CR0"):
        test = semivc.model("y ~ vc(1 + x, u)", d, groups="g").fit(cov_type=cov_type).test_zero("x")
        assert test.pvalue < 1e-50 and 100 < test.statistic < np.inf


def test_cyclic_curves_and_surfaces():
    rng = np.random.default_rng(4)
    d = pd.DataFrame(rng.random((400, 3)), columns=["u", "v", "x"])
    d["y"] = np.sin(2 * np.pi * d.u) + rng.standard_normal(400)
    for term in ("u, period=1", "u, v"):
        table = semivc.model(f"y ~ vc(1 + center(x), {term})", d).fit().tidy("tests")
        assert table.p_constant[0] < 1e-6 and table.p_zero[1] > 0.01
        assert table.p_linear.isna().all() == ("period" in term)


def test_a_censored_likelihood_without_censoring_tests_as_least_squares_does():
    rng = np.random.default_rng(5)
    d = pd.DataFrame({"u": rng.random(200), "x": rng.standard_normal(200), "seen": 1})
    d["y"] = np.sin(3 * d.u) + rng.standard_normal(200)
    d.loc[d.y.idxmax(), "seen"] = 0
    plain, tobit = (
        semivc.model("y ~ vc(1 + x, u)", d, event=event).fit(cov_type="model")._fit.tests.shapes
        for event in (None, "seen")
    )
    assert_allclose(
        tobit.coef / np.diag(plain.cov) ** 0.5, plain.coef / np.diag(plain.cov) ** 0.5, atol=0.15
    )
