import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semivc
from semivc.covariance import initial_covariance
from semivc.covariance.mixed import factors as mixed
from tests.reference.levels import R, data

NESTED = "y ~ s(when) + x + (x|a) + (1|a:b)"
CROSSED = "y ~ s(when) + x + (1|a) + (1|c)"
CURVES = "y ~ s(when) + x + (s(when)|a)"
SERIAL = {"cov_struct": "ar1", "time": "when"}


@pytest.mark.parametrize(
    ("name", "bars", "options"),
    [
        ("nested", "(x|a) + (1|a:b)", {}),
        ("crossed", "(x|a) + (1|c)", {}),
        ("both", "(1|a/b) + (1|c)", {"weights": "wt"}),
    ],
)
def test_several_factors_agree_with_lmer(name, bars, options):
    res = semivc.model(f"y ~ x + w + {bars}", data(), **options).fit(cov_type="model")
    assert_allclose(res.params, R[name]["coef"], atol=5e-4)
    assert_allclose(res.bse, R[name]["se"], rtol=1e-3)
    assert_allclose(np.sort(res.variance_components.variance), R[name]["variances"], rtol=3e-3)
    assert_allclose(res.random_effects["a"].Intercept, R[name]["effects"], atol=2e-3)
    assert_allclose(res.df_params, R[name]["df"], rtol=2e-3)


def test_nested_errors_are_cr2_on_the_outermost_factor():
    res, right = semivc.model("y ~ x + w + (1|a/b)", data()).fit(), R["nested_cr2"]
    assert res.n_groups == 14
    assert_allclose([res.bse, res.df_params], [right["se"], right["df"]], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "formula", "time"),
    [
        ("ar1", "y ~ x + w + (1|a/b)", "t"),
        ("negative", "back ~ x + (1|ab)", "t"),
        ("continuous", "y ~ x + w + (1|ab)", "when"),
    ],
)
def test_serial_errors_agree_with_nlme(name, formula, time):
    d = data().sample(frac=1, random_state=0)
    res = semivc.model(formula, d, cov_struct="ar1", time=time).fit(cov_type="model")
    assert_allclose(res.params, R[name]["coef"], atol=5e-4)
    assert_allclose([*res.bse, res.scale], [*R[name]["se"], R[name]["scale"]], rtol=2e-3)
    assert res.cov_struct_params["rho"] == pytest.approx(R[name]["rho"], abs=2e-3)


def test_working_ar1_may_be_negative_on_whole_times():
    rng = np.random.default_rng(0)
    e = rng.normal(size=(200, 6))
    for t in range(1, 6):
        e[:, t] = -0.6 * e[:, t - 1] + 0.8 * e[:, t]
    d = {"y": e.ravel(), "g": np.repeat(range(200), 6), "t": np.tile(range(6), 200)}
    res = semivc.model("y ~ 1", d, groups="g", cov_struct="ar1", time="t").fit()
    assert res.cov_struct_params["rho"] == pytest.approx(-0.6, abs=0.07)


@pytest.mark.parametrize("embedded", [0, 10**9])
@pytest.mark.parametrize(
    ("formula", "options"), [(NESTED, {}), (NESTED, SERIAL), (CROSSED, {}), (CURVES, {})]
)
def test_operations_and_likelihood_agree_with_the_dense_matrix(
    formula, options, embedded, monkeypatch
):
    monkeypatch.setattr(mixed, "_EMBEDDED_CELLS", embedded)
    res = semivc.model(formula, data(), **options).fit()
    design, fit = res.model._design, res._fit
    v = eye = np.eye(design.nobs)
    if options:
        unit, lags = design.factors[1].codes, np.abs(np.subtract.outer(design.time, design.time))
        v = np.equal.outer(unit, unit) * res.cov_struct_params["rho"] ** lags
    for k, factor in enumerate(design.factors):
        z = design.x.random * np.equal(design.terms.random_factor, k)
        v = (
            v
            + np.equal.outer(factor.codes, factor.codes)
            * (z @ fit.variances.cov_re @ z.T)
            / res.scale
        )
    covariance, apply = (
        initial_covariance(design).restored(fit.variances.cov_state),
        design.clusters.apply,
    )
    white = apply(covariance.whiten, eye)
    assert_allclose(apply(covariance.multiply, eye), v, atol=1e-7)
    assert_allclose(apply(covariance.solve, v), eye, atol=1e-7)
    assert_allclose(white @ v @ white.T, eye, atol=1e-7)
    r = design.endog - fit.rows.eta
    variance = r @ np.linalg.solve(v, r) / len(r)
    assert res.llf == pytest.approx(stats.multivariate_normal(cov=variance * v).logpdf(r))


def test_variance_errors_and_intervals_in_a_balanced_design():
    rng = np.random.default_rng(2)
    a, b = np.repeat(range(12), 12), np.tile(np.repeat(range(3), 4), 12)
    y = 2 * rng.normal(size=12)[a] + rng.normal(size=36)[3 * a + b] + rng.normal(size=144)
    table = semivc.model("y ~ 1 + (1|a/b)", {"y": y, "a": a, "b": b}).fit().variance_components
    cells = y.reshape(12, 3, 4)
    outer, inner = 12 * cells.mean((1, 2)).var(ddof=1), 4 * cells.mean(2).var(1, ddof=1).mean()
    error = cells.var(2, ddof=1).mean()
    noise = 2 * np.array([outer, inner, error]) ** 2 / [11, 24, 108]
    contrasts = np.array([[1, -1, 0], [0, 3, -3], [0, 0, 12]]) / 12
    assert list(table.index) == [("a", "Intercept"), ("a:b", "Intercept"), ("Residual", "")]
    assert_allclose(table.variance, contrasts @ [outer, inner, error], rtol=1e-3)
    assert_allclose(table.se, np.sqrt(contrasts**2 @ noise), rtol=2e-3)
    assert (table.lower > 0).all()
    exact = 108 * error / stats.chi2(108).ppf([0.975, 0.025])
    assert_allclose(table.iloc[-1][["lower", "upper"]], exact, rtol=1e-3)


def test_random_curves_follow_each_cluster():
    rng = np.random.default_rng(0)
    g, u = np.repeat(range(30), 20), rng.random(600)
    own = np.sin(3 * u) + rng.normal(size=30)[g] * np.cos(2 * np.pi * u)
    d = {"y": own + 0.2 * rng.normal(size=600), "u": u, "g": g}
    curved, straight = (semivc.model(f"y ~ s(u) + ({z}|g)", d).fit() for z in ("s(u)", "u"))
    assert (
        np.std(curved.predict(d, True) - own) < 0.15 < 0.5 < np.std(straight.predict(d, True) - own)
    )
    assert curved.scale == pytest.approx(0.04, rel=0.25)
    assert list(curved.variance_components.loc["g"].index) == ["Intercept", "u", "s(u)"]


@pytest.mark.parametrize(
    ("formula", "options"), [(NESTED, SERIAL), (CROSSED, {}), (CURVES, {"weights": "wt"})]
)
def test_row_order_and_storage_change_nothing(formula, options):
    d = data()
    res = semivc.model(formula, d, **options).fit()
    other = semivc.model(formula, d.sample(frac=1, random_state=1), **options).fit()
    other = pickle.loads(pickle.dumps(other))
    assert_allclose(other.predict(d, True), res.predict(random_effects=True), atol=1e-5)
    assert_allclose(other.variance_components, res.variance_components, rtol=1e-4, atol=1e-8)


def test_serial_errors_refuse_crossed_factors():
    with pytest.raises(semivc.DataError, match="'c' is crossed"):
        semivc.model(CROSSED, data(), **SERIAL)


def test_robust_errors_by_name_beside_crossed_factors_draw_a_warning():
    model = semivc.model(CROSSED, data())
    with pytest.warns(semivc.SemivcWarning, match="model-based"):
        assert_allclose(model.fit(cov_type="robust").bse, model.fit().bse)
