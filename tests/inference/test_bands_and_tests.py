import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import semivc
from semivc import datasets
from tests.helpers import HUGE, fit_design, sample


def test_bands_and_tests_hold_their_level():
    covered, rejected = [], []
    for seed in range(200):
        d = datasets.simulate_sun_zhang_tong(30, seed)
        d["y"] -= d.x2 * (np.cos(2 * np.pi * d.u) - 1)
        res = fit_design(d)
        band = res.band("x1", alpha=0.2)
        truth = np.sin(2 * np.pi * band.index)
        covered.append(((band.lower < truth) & (truth < band.upper)).all())
        rejected.append([res.test_constant("x2").pvalue < 0.2, res.test_linear("x2").pvalue < 0.2])
    margin = 3 * np.sqrt(0.16 / 200)
    assert_allclose([1 - np.mean(covered), *np.mean(rejected, axis=0)], 0.2, atol=margin)


def test_tests_have_power_and_say_what_they_test():
    res = fit_design(datasets.simulate_sun_zhang_tong(seed=1))
    for test, null in [
        (res.test_zero, "zero"),
        (res.test_constant, "constant"),
        (res.test_linear, "linear"),
    ]:
        outcome = test("x1")
        assert outcome.pvalue < 1e-4 and f"x1 is {null}" in str(outcome)
        assert outcome.pvalue == pytest.approx(
            stats.f.sf(outcome.statistic, outcome.df_num, outcome.df_denom)
        )


def test_with_few_index_values_the_tests_are_classical():
    d = sample().assign(u=lambda d: (2 * d.u).round() ** 2)
    res = semivc.model("y ~ vc(1 + x, u) + z", d).fit(penalty=0, cov_type="model")
    full = smf.ols("y ~ C(u) * x + z", d).fit()
    for test, reduced in [
        (res.test_zero, ""),
        (res.test_constant, "+ x"),
        (res.test_linear, "+ x + x:u"),
    ]:
        assert test("x").statistic == pytest.approx(
            full.compare_f_test(smf.ols(f"y ~ C(u) + z {reduced}", d).fit())[0], rel=1e-5
        )


@pytest.mark.parametrize("limit", [{"penalty": np.inf}, {"bandwidth": HUGE}])
def test_combinations_and_derivatives_against_least_squares(limit):
    d = sample()
    res = semivc.model("y ~ vc(1 + x + f, u) + z", d).fit(cov_type="model", **limit)
    ols = smf.ols("y ~ (x + f) * u + z", d).fit()
    for name, deriv, contrast in [
        ("f[T.b]", 0, "f[T.b] + 0.3 * f[T.b]:u"),
        ("f[T.b] - f[T.c]", 0, "f[T.b] + 0.3 * f[T.b]:u - f[T.c] - 0.3 * f[T.c]:u"),
        ({"x": 2, "z": -1}, 0, "2 * x + 0.6 * x:u - z"),
        ("Intercept + 2 * x", 1, "u + 2 * x:u"),
    ]:
        band, want = res.band(name, 0.1, "pointwise", [0.3], deriv), ols.t_test(contrast)
        assert_allclose(
            band.iloc[0], [*want.effect, *want.sd[0], *want.conf_int(0.1)[0]], rtol=1e-6
        )


def test_simultaneous_critical_value_of_a_line():
    d = sample(0, 2000)
    band = semivc.model("y ~ s(u)", d).fit(penalty=np.inf, cov_type="model").band("Intercept")
    # The tube formula is exact for a straight line whose ends are this angle apart.
    ends = (band.index[[0, -1]] - d.u.mean()) / d.u.std()
    critical = ((band.upper - band.estimate) / band.se).mean()
    tail = 2 * stats.norm.sf(critical) + np.ptp(np.arctan(ends)) / np.pi * np.exp(
        -(critical**2) / 2
    )
    assert tail == pytest.approx(0.05, abs=0.006)


@pytest.mark.parametrize("method", ["spline", "kernel", "published"])
def test_bands_nest_and_repeat(method):
    model = semivc.model("y ~ vc(1 + x, u) + z + (1|g)", sample())
    res = model.fit(method)
    wide, narrow = res.band("x"), res.band("x", kind="pointwise")
    assert (wide.lower < narrow.lower).all() and (narrow.upper < wide.upper).all()
    assert ((narrow.lower <= narrow.estimate) & (narrow.estimate <= narrow.upper)).all()
    assert_allclose(wide.estimate, res.curves()["x"])
    assert_allclose(res.band("x", at=wide.index[10:12]), wide.iloc[10:12])
    assert wide.equals(model.fit(method).band("x")) and not wide.equals(
        model.fit(method, seed=1).band("x")
    )


@pytest.mark.parametrize("method", ["spline", "kernel"])
def test_derivative_band_holds_the_true_slope(method):
    band = fit_design(datasets.simulate_sun_zhang_tong(2000, seed=2), method=method).band(
        "x1", 0.01, deriv=1
    )
    truth = 2 * np.pi * np.cos(2 * np.pi * band.index)
    assert ((band.lower < truth) & (truth < band.upper)).all()
    assert np.median(np.abs(band.estimate - truth)) < 0.5 and band.se.median() < 1.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.band("precd"), "Did you mean 'precd4'"),
        (lambda r: r.band("smoke"), "no curve in it"),
        (lambda r: r.band("precd4", alpha=95), "0.05"),
        (lambda r: r.band("precd4", kind="uniform"), "'pointwise'"),
        (lambda r: r.band("precd4", deriv=3), "0, 1 or 2"),
        (lambda r: r.curves(["soon"]), "finite values of 'visit'"),
        (lambda r: r.t_test("precd4 = 0"), "not a coefficient"),
    ],
)
def test_bad_requests(cd4_fit, call, message):
    with pytest.raises(semivc.SemivcError, match=message):
        call(cd4_fit)


def test_t_test_and_wald_test_agree_with_the_table(cd4_fit):
    one = cd4_fit.t_test("smoke = 0")
    assert_allclose([one.pvalue, cd4_fit.wald_test("smoke = 0").pvalue], cd4_fit.pvalues["smoke"])
    assert_allclose(one.conf_int()[0], cd4_fit.conf_int().loc["smoke"])
    both = cd4_fit.t_test("smoke = 0, age = 0")
    assert_allclose(both.pvalue, cd4_fit.pvalues)
    assert "smoke" not in str(both) and len(both.summary_frame()) == 2
    assert cd4_fit.cov_params(column="age") == pytest.approx(cd4_fit.bse["age"] ** 2)


@pytest.mark.parametrize("name", ["EXACT_CLUSTERS", "EXACT_SIZE"])
def test_shortcuts_for_many_or_large_clusters_change_errors_little(monkeypatch, name):
    d = sample(1, 1100)
    if name == "EXACT_SIZE":
        d["g"] //= 40
    model = semivc.model("y ~ vc(1 + x, u) + z + I(g < 2) + (1|g)", d)
    fast = model.fit()
    monkeypatch.setattr(f"semivc.inference.errors.sandwich.{name}", 10_000)
    exact = model.fit()
    assert not fast.bse.equals(exact.bse)
    assert_allclose(fast.bse, exact.bse, rtol=0.01)
    assert_allclose(fast.band("x").se, exact.band("x").se, rtol=0.01)
    assert_allclose(fast.df_params, exact.df_params, rtol=0.1)


def test_early_stopping_moves_estimates_under_a_hundredth_of_an_error(monkeypatch):
    d = datasets.simulate_sun_zhang_tong(5000, seed=3)
    fast = fit_design(d)
    monkeypatch.setattr("semivc.core.maximiser.LINEAR", 1e-14)
    monkeypatch.setattr("semivc.covariance.mixed.one_factor._KEPT_CELLS", 0)
    exact = fit_design(d)
    assert (np.abs(fast.curves().x1 - exact.curves().x1) < 0.01 * exact.band("x1").se).all()
    a, b = fast.tidy("variance"), exact.tidy("variance")
    assert 0 < (np.abs(a.estimate - b.estimate) / b.se).max() < 0.01


@pytest.mark.parametrize("clusters", [40, 1100])
def test_a_coefficient_that_rests_on_one_cluster_is_flagged(clusters):
    d = sample(0, clusters).assign(k=lambda d: 1 * (d.g == 3))
    with pytest.warns(semivc.SemivcWarning, match="errors of 'k' are too small"):
        semivc.model("y ~ s(u) + z + k", d, groups="g").fit()
