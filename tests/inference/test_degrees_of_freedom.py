"""One rule for degrees of freedom, whatever asks for them."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semivc
from semivc.inference.contrasts import t_quantile
from tests.helpers import sample
from tests.reference import levels

R = json.loads((levels.HERE / "contrasts.json").read_text())
MODELS = {
    "intercept": ("y ~ C(arm) + x + (1|a)", {}, "model"),
    "slope": ("y ~ C(arm) + x + (x|a)", {}, "model"),
    "boundary": ("back ~ C(arm) + w + (1|a) + (1|c)", {}, "model"),
    "crossed": ("y ~ C(arm) + x + (x|a) + (1|c)", {}, "model"),
    "few": ("y ~ C(arm) + x", {"groups": "a"}, "robust"),
    "few_mixed": ("y ~ C(arm) + x + (1|a)", {}, "robust"),
    "many": ("y ~ C(arm) + C(dose) + x", {"groups": "ab"}, "robust"),
}


def implied_df(frame):
    """The degrees of freedom that give a prediction's 95% interval its width."""
    critical = (frame.mean_ci_upper - frame.mean_ci_lower) / (2 * frame.mean_se)
    df = np.geomspace(1e4, 1, 5000)
    return np.interp(critical, stats.t.ppf(0.975, df), df)


@pytest.mark.parametrize("name", MODELS)
def test_against_lmertest_and_clubsandwich(name):
    (formula, options, cov_type), right = MODELS[name], R[name]
    d = levels.data().assign(arm=lambda d: d.a % 3, dose=lambda d: (7 * d.c + d.t) % 19)
    res = semivc.model(formula, d, **options).fit(cov_type=cov_type)
    res.remove_data()
    res, k = pickle.loads(pickle.dumps(res)), len(res.params)
    assert_allclose(res.df_params, right["params"], rtol=2e-3)
    combination = res.t_test(np.arange(1, k + 1) % 3 - 0.5)
    assert combination.df_denom == pytest.approx(right["df"][0], rel=2e-3)
    predicted = res.get_prediction(d.iloc[[0, 99]]).summary_frame()
    assert_allclose(implied_df(predicted), right["df"][1:], rtol=2e-3)
    assert_allclose(predicted.mean_ci_lower, right["lower"][1:], atol=1e-3)
    joint = res.f_test(np.eye(k)[1 : 9 if name == "many" else 4])
    assert_allclose([joint.fvalue, joint.df_denom], [right["F"], right["df_denom"]], rtol=2e-3)


@pytest.mark.parametrize("cov_type", ["robust", "model"])
def test_a_coefficient_has_one_figure_by_every_route(cov_type):
    d = sample(2, 16).assign(arm=lambda d: 1.0 * (d.g < 4))
    res = semivc.model("y ~ 0 + arm + (1|g)", d).fit(cov_type=cov_type)
    found = [
        res.t_test("arm").df_denom,
        res.f_test("3 * arm = 0").df_denom,
        res.get_margeff().df[0],
        implied_df(res.get_prediction({"arm": [1.0]}).summary_frame())[0],
    ]
    assert res.df_params["arm"] < res.df_resid / 4
    assert_allclose(found, res.df_params["arm"], rtol=1e-3)


@pytest.mark.parametrize("cov_type", ["robust", "model"])
def test_straight_curves_have_the_linear_models_figures(cov_type):
    d = sample(3, 24).assign(arm=lambda d: 1.0 * (d.g >= 3), x=lambda d: d.x + 50)
    # The ends and the middle of the index are among the points that are worked out exactly.
    u = np.linspace(d.u.min(), d.u.max(), 3)
    rows = pd.DataFrame({"u": np.tile(u, 2), "x": 50.5, "arm": np.repeat([0.0, 1.0], 3)})
    curved = semivc.model("y ~ vc(1 + x, u) + arm + (1|g)", d).fit(
        penalty=np.inf, cov_type=cov_type
    )
    straight = semivc.model("y ~ x * u + arm + (1|g)", d).fit(cov_type=cov_type)
    found, right = (implied_df(r.get_prediction(rows).summary_frame()) for r in (curved, straight))
    assert_allclose(found, right, rtol=5e-3)
    assert cov_type == "model" or found[1] < 3 < 15 < found[4]


def test_many_clusters_do_not_lend_a_rare_levels_figure_to_the_rest():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"y": rng.normal(size=1500), "arm": 1.0 * (np.arange(1500) >= 6)})
    res = semivc.model("y ~ arm", d).fit()
    assert res.df_params["Intercept"] == pytest.approx(5, rel=0.01)
    assert res.t_test("Intercept + arm").df_denom == pytest.approx(1493, rel=0.01)


def test_an_exchangeable_covariance_counts_clusters_for_a_contrast_between_them():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(12), 8)
    d = {"y": rng.normal(size=12)[g] + rng.normal(size=96), "arm": g % 2, "g": g}
    model = semivc.model("y ~ arm", d, groups="g", cov_struct="exchangeable")
    assert model.fit(cov_type="model").df_params.between(10, 12).all()


def test_quantiles_for_many_distinct_figures():
    df = np.append(np.geomspace(1, 1e5, 3000), [np.inf, np.nan])
    assert_allclose(t_quantile(df, 0.025), stats.t.ppf(0.975, df), rtol=1e-5)


def test_a_singular_fit_does_not_depend_on_a_covariates_sign():
    rng, g, x = np.random.default_rng(0), np.repeat(np.arange(10), 7), np.tile(np.arange(7.0), 10)
    noise = rng.normal(size=(10, 7))
    noise -= noise @ np.linalg.pinv(z := np.stack([x[:7] ** 0, x[:7]])) @ z
    y = x + rng.normal(size=10)[g] * (1 + x) + noise.ravel()
    fits = [
        semivc.model("y ~ x + (x|g)", {"y": y, "x": sign * x, "g": g}).fit(cov_type="model")
        for sign in (1, -1)
    ]
    assert "singular" in " ".join(fits[0].summary().notes)
    assert_allclose(fits[0].df_params, fits[1].df_params, rtol=1e-3)
    assert fits[0].df_params["x"] == pytest.approx(9, rel=0.02)


@pytest.mark.parametrize("noise", [1e-3, 1e-4, 3e-5])
def test_a_residual_variance_that_is_nearly_zero(noise):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(27), 4)
    d = {"y": 24 + 2 * rng.normal(size=27)[g] + noise * rng.normal(size=108), "g": g}
    res = semivc.model("y ~ x + (1|g)", d | {"x": np.arange(108) % 4}).fit(cov_type="model")
    assert res.converged
    assert_allclose(res.df_params, [26, 80], rtol=0.05)


@pytest.mark.parametrize("formula", ["y ~ x + (1|g)", "y ~ 1 + (1|top/g)"])
def test_no_residual_variance_at_all(formula):
    g, means = np.repeat(np.arange(36), 4), 24 + np.random.default_rng(0).normal(size=36)
    d = {"y": means[g], "g": g, "top": g // 3, "x": np.arange(144) % 4}
    with pytest.warns(semivc.SemivcWarning) as caught:
        res = semivc.model(formula, d).fit()
    assert any("constant within each level" in str(w.message) for w in caught)
    assert all(w.category is semivc.SemivcWarning for w in caught)
    assert res.params["Intercept"] == pytest.approx(means.mean(), abs=0.05)


def test_unstructured_moments_have_no_more_degrees_of_freedom_than_the_clusters():
    g, t = np.divmod(np.delete(np.arange(48), [3, 7, 11, 15]), 4)
    rng = np.random.default_rng(0)
    d = {"g": g, "t": t, "arm": g % 2, "y": rng.normal(size=12)[g] + rng.normal(size=44)}
    model = semivc.model("y ~ arm", d, groups="g", time="t", cov_struct="unstructured")
    with pytest.warns(semivc.SemivcWarning, match="moments"):
        assert model.fit(cov_type="model").t_test("arm").df_denom == 11


def test_a_series_has_about_the_same_degrees_of_freedom_in_any_family():
    noise = np.random.default_rng(0).normal(0, 0.05, 80)
    d = {"t": np.arange(80), "y": np.exp(np.convolve(noise, 0.7 ** np.arange(20))[:80])}
    gaussian, gamma = (
        semivc.model("y ~ t", d, time="t", cov_struct="ar1", family=family).fit().t_test("t")
        for family in ("gaussian", "gamma")
    )
    assert gamma.df_denom == pytest.approx(gaussian.df_denom, rel=0.2) and gamma.df_denom < 30
