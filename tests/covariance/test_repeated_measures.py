"""The unstructured covariance by REML, and serial errors in one series."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semivc
from tests.reference import levels

R = json.loads((levels.HERE / "repeated.json").read_text())
VISITS = {"groups": "id", "cov_struct": "unstructured", "time": "t"}


def trial(subjects, visits, dropout=True, seed=0):
    """Scores of mean zero whose spread grows. Those who score highly tend to leave."""
    rng, t = np.random.default_rng(seed), np.arange(visits)
    y = rng.multivariate_normal(0 * t, 0.8 ** np.abs(t - t[:, None]), subjects)
    leaves = dropout & (y + rng.normal(0, 0.3, y.shape) > 1)
    seen = np.cumsum(leaves, axis=1) - leaves == 0
    d = pd.DataFrame({"id": np.arange(y.size) // visits, "t": np.tile(t, subjects)})
    return d.assign(y=(y * (1 + t / 4)).ravel(), arm=d.id % 2)[seen.ravel()]


def test_unstructured_agrees_with_gls():
    options = VISITS | {"groups": "ab"}
    res = semivc.model("y ~ C(t) + x", levels.data(), **options).fit(cov_type="model")
    assert_allclose(res.params, R["visits"]["coef"], atol=1e-3)
    assert_allclose(res.bse, R["visits"]["se"], rtol=1e-3)
    assert_allclose(res.tidy("variance").estimate[:5], R["visits"]["variances"], rtol=2e-3)


def test_complete_visits_give_the_t_test_at_each():
    d = trial(30, 3, dropout=False)
    res = semivc.model("y ~ 0 + C(t) + C(t):arm", d, **VISITS).fit(cov_type="model")
    last = d[d.t == 2]
    exact = stats.ttest_ind(last.y[last.arm == 1], last.y[last.arm == 0])
    assert res.df_params["C(t)[2]:arm"] == pytest.approx(28, rel=2e-3)
    assert res.pvalues["C(t)[2]:arm"] == pytest.approx(exact.pvalue, rel=2e-3)
    row = res.tidy("variance").iloc[2]
    assert row.se == pytest.approx(row.estimate * np.sqrt(2 / 28), rel=2e-3)


@pytest.mark.parametrize("visits", [3, 15])
def test_it_is_valid_under_dropout(visits):
    d = trial(4000, visits)
    res = semivc.model("y ~ 0 + C(t)", d, **VISITS).fit()
    assert res.converged and abs(res.params.iloc[-1]) < -d.y[d.t == visits - 1].mean() / 3
    assert "moments" not in " ".join(res.summary().notes)


@pytest.mark.parametrize("d", [trial(100, 21), trial(12, 6)])
def test_moments_in_place_of_reml_say_what_they_assume_in_tables_too(d):
    with pytest.warns(semivc.SemivcWarning, match=r"completely at random.*\(1\|g\)"):
        res = semivc.model("y ~ t", d, **VISITS).fit()
    assert "completely at random" in " ".join(res.summary().notes)
    assert "completely at random" in " ".join(str(semivc.table([res])).split())
    assert semivc.model("y ~ t + (1|id)", d, cov_struct="ar1", time="t").fit().converged


def test_model_errors_from_moments_are_doubted_though_no_visit_is_missing():
    model = semivc.model("y ~ arm", trial(40, 21, dropout=False), **VISITS)
    assert "by moments" in " ".join(model.fit().summary().notes)
    with pytest.warns(semivc.SemivcWarning, match="too small"):
        model.fit(cov_type="model")


def test_complete_visits_give_the_sample_variances_and_correlations():
    d = trial(30, 3, dropout=False)
    found = semivc.model("y ~ C(t)", d, **VISITS).fit().cov_struct_params
    wide = d.pivot(index="id", columns="t", values="y")
    assert list(found.index[[0, 2, 3, 5]]) == ["var(0)", "var(2)", "corr(0, 1)", "corr(1, 2)"]
    assert_allclose(found, [*wide.var(), *np.corrcoef(wide.T)[np.triu_indices(3, 1)]], rtol=1e-3)
    apart = semivc.model("y ~ C(t)", d[d.t != 2 * d.arm], **VISITS).fit().cov_struct_params
    assert list(apart.index[3:]) == ["corr(0, 1)", "corr(1, 2)"]


def test_a_baseline_of_zero_change_is_called_singular():
    d = trial(60, 3, dropout=False)
    d["y"] -= d.groupby("id").y.transform("first")
    with pytest.warns(semivc.SemivcWarning, match="singular"):
        res = semivc.model("y ~ C(t)", d, **VISITS).fit(cov_type="model")
    semivc.model("y ~ C(t)", d[d.t > 0], **VISITS).fit(cov_type="model")
    assert res.params.iloc[-1] == pytest.approx(d.y[d.t == 2].mean())


@pytest.mark.parametrize(
    ("name", "form", "time"),
    [("ar1", "ar1", "step"), ("continuous", "ar1", "moment"), ("arma11", "arma11", "step")],
)
def test_one_series_agrees_with_gls(name, form, time):
    d = levels.data().sample(frac=1, random_state=0)
    d = d.assign(step=5 * d.ab + d.t, moment=5 * d.ab + d.when)
    res, right = semivc.model("y ~ x + w", d, cov_struct=form, time=time).fit(), R[name]
    assert res.cov_type == "model" and "one series" in " ".join(res.summary().notes)
    assert_allclose([*res.params, *res.bse], [*right["coef"], *right["se"]], rtol=2e-3)
    assert res.scale == pytest.approx(right["scale"], rel=2e-3)
    own = [np.exp(-1 / right["own"][0]), right["own"][1]] if name == "arma11" else right["own"]
    assert_allclose(res.cov_struct_params, own, rtol=5e-3)


def test_serial_noise_is_not_taken_for_a_curve():
    rng, noise = np.random.default_rng(0), np.zeros(400)
    for i in range(1, 400):
        noise[i] = 0.7 * noise[i - 1] + rng.normal()
    d = {"y": noise, "t": np.arange(400)}
    serial = semivc.model("y ~ s(t)", d, cov_struct="ar1", time="t").fit()
    with pytest.warns(semivc.SemivcWarning, match="ar1"):
        assert serial.edf + 1 < semivc.model("y ~ s(t)", d).fit().edf
    assert serial.cov_struct_params["rho"] == pytest.approx(0.7, abs=0.1)
    assert np.isfinite(serial.band("Intercept").to_numpy(float)).all()


@pytest.mark.parametrize(
    ("rows", "fit", "words"),
    [
        (slice(None), {}, "groups="),
        (slice(40), {"cov_type": "bootstrap"}, "one series"),
        (slice(40), {"cov_type": "robust"}, "Leave cov_type out"),
        (slice(40), {"method": "kernel"}, "method='spline'"),
    ],
)
def test_what_one_series_refuses(rows, fit, words):
    d = pd.DataFrame({"t": np.arange(80) % 40, "y": np.random.default_rng(0).normal(size=80)})
    with pytest.raises(semivc.SemivcError, match=words):
        semivc.model("y ~ s(t)", d[rows], cov_struct="ar1", time="t").fit(**fit)


def test_moments_have_the_degrees_of_freedom_of_the_clusters():
    model = semivc.model("y ~ arm", trial(40, 21, dropout=False), **VISITS)
    with pytest.warns(semivc.SemivcWarning, match="too small"):
        assert model.fit(cov_type="model").df_params["arm"] == 39


def test_the_summary_states_what_the_sandwich_is_multiplied_by():
    model = semivc.model("y ~ C(t)", trial(27, 4, dropout=False), **VISITS)
    assert f"errors by {1 + 2 * 9 / 108:.2f}" in " ".join(model.fit().summary().notes)
    assert "multiplied" not in " ".join(model.fit(cov_type="model").summary().notes)


def test_visits_of_very_different_spread_are_not_called_singular():
    d = trial(40, 3, dropout=False)
    plain, wide = (
        semivc.model("y ~ 0 + C(t)", d.assign(y=d.y * np.where(d.t == 2, size, 1)), **VISITS).fit()
        for size in (1, 1000)
    )
    assert_allclose(wide.tvalues, plain.tvalues, rtol=1e-3)


def test_a_negative_correlation_is_reported_at_the_times_own_spacing():
    noise = np.diff(np.random.default_rng(0).normal(size=101))
    unit, spaced = (
        semivc.model(
            "y ~ 1", {"y": noise, "t": np.arange(100) * k}, cov_struct="ar1", time="t"
        ).fit()
        for k in (1, 2)
    )
    rows = [res.tidy("variance").iloc[0] for res in (unit, spaced)]
    assert_allclose(*([row.estimate, row.se] for row in rows), rtol=1e-5)
    assert any("multiples of 2" in note for note in spaced.summary().notes)


def test_a_new_subject_at_one_visit_has_the_textbook_interval():
    d = trial(12, 3, dropout=False)
    res = semivc.model("y ~ 0 + C(t)", d, **VISITS).fit(cov_type="model")
    last, found = d.y[d.t == 2], res.get_prediction(pd.DataFrame({"t": [2]})).summary_frame()
    half = stats.t.ppf(0.975, 11) * last.std() * np.sqrt(1 + 1 / 12)
    assert found.obs_ci_upper[0] == pytest.approx(last.mean() + half, rel=2e-3)
