import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semivc
from tests.reference.levels import R, data

BOTH = "x ~ z1 + z2"


def two_stage(y, x, z):
    fitted = z @ np.linalg.lstsq(z, x, rcond=None)[0]
    return np.linalg.solve(fitted.T @ x, fitted.T @ y)


def test_constants_agree_with_ivreg():
    model = semivc.model("y ~ x + w", data(), instruments=BOTH, groups="a")
    res, plain = model.fit(), model.fit(cov_type="model")
    assert_allclose([res.params, res.bse], [R["iv"]["coef"], R["iv"]["se"]], rtol=1e-6)
    assert_allclose(plain.bse, R["iv_model"]["se"], rtol=1e-6)
    tests = [plain.first_stage.F["x"], plain.test_overid().statistic]
    assert_allclose(tests, R["iv_model"]["tests"], rtol=1e-6)


def test_a_working_covariance_gives_generalised_two_stage_least_squares():
    d = data()
    model = semivc.model("y ~ x + w", d, instruments=BOTH, groups="a", cov_struct="exchangeable")
    res = model.fit(cov_type="model")
    x, z = (sm.add_constant(d[names]).to_numpy() for names in (["x", "w"], ["w", "z1", "z2"]))
    r, same = (d.y - x @ two_stage(d.y, x, z)).to_numpy(), np.equal.outer(d.a.values, d.a.values)
    pairs = np.triu(same, 1)
    rho = np.outer(r, r)[pairs].sum() / (pairs.sum() - 3) / (r @ r / (len(r) - 3))
    white = np.linalg.inv(np.linalg.cholesky(rho * same + (1 - rho) * np.eye(len(r))))
    y, x, z = white @ d.y, white @ x, white @ z
    coef, fitted = two_stage(y, x, z), z @ np.linalg.lstsq(z, x, rcond=None)[0]
    cov = np.linalg.inv(fitted.T @ fitted) * ((y - x @ coef) ** 2).sum() / (len(y) - 3)
    assert res.cov_struct_params["rho"] == pytest.approx(rho)
    assert_allclose([res.params, res.bse], [coef, np.sqrt(np.diag(cov))], rtol=1e-6)


def test_an_instrumented_curve_does_not_depend_on_its_covariates_origin():
    def band(origin):
        moved = data().assign(x=lambda d: d.x + origin)
        return semivc.model("y ~ vc(1 + x, w)", moved, instruments=BOTH, groups="a").fit().band("x")

    assert_allclose(band(50), band(0), atol=1e-5)


def test_robust_first_stage_and_hansens_j():
    d = data()
    res = semivc.model("y ~ x + w", d, instruments=BOTH, groups="a").fit(cov_type="CR0")
    res = pickle.loads(pickle.dumps(res))
    clustered = {"groups": d.a, "use_correction": False}
    first = smf.ols("x ~ w + z1 + z2", d).fit(cov_type="cluster", cov_kwds=clustered)
    assert res.first_stage.F["x"] == pytest.approx(first.f_test("z1 = 0, z2 = 0").fvalue)
    share = 1 - first.ssr / smf.ols("x ~ w", d).fit().ssr
    assert res.first_stage.partial_r2["x"] == pytest.approx(share)
    x, z = (sm.add_constant(d[names]).to_numpy() for names in (["x", "w"], ["w", "z1", "z2"]))
    scores = (
        pd.DataFrame(z * (d.y - x @ two_stage(d.y, x, z)).to_numpy()[:, None]).groupby(d.a).sum()
    )
    weight = np.linalg.inv(scores.T @ scores)
    efficient = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ d.y)
    moments = z.T @ (d.y - x @ efficient)
    assert res.test_overid().statistic == pytest.approx(moments @ weight @ moments)


def test_straight_curves_are_two_stage_least_squares():
    d = data()
    res = semivc.model("y ~ vc(x, when) + fe(a)", d, instruments=BOTH).fit(penalty=np.inf)
    effects = pd.get_dummies(d.a).astype(float)
    x = np.column_stack([d.x, d.x * d.when, effects])
    z = np.column_stack([d.z1, d.z2, d.z1 * d.when, d.z2 * d.when, effects])
    level, slope = two_stage(d.y, x, z)[:2]
    assert_allclose(res.curves([2, 4]).x, level + slope * np.array([2, 4]))


def test_an_interaction_is_instrumented_too():
    d = data()
    res = semivc.model("y ~ x * when", d, instruments="x ~ z1").fit()
    x, z = (np.column_stack([np.ones(len(d)), v, d.when, v * d.when]) for v in (d.x, d.z1))
    assert_allclose(res.params, two_stage(d.y, x, z))
    assert list(res.first_stage.index) == ["x", "x:when"]
    with pytest.raises(semivc.SemivcError, match="exactly identified"):
        res.test_overid()


def test_instrumented_curve_removes_the_bias():
    rng = np.random.default_rng(0)
    (z, v, e), u = rng.normal(size=(3, 4000)), rng.random(4000)
    d = {"x": z + v, "z": z, "u": u, "y": np.sin(5 * u) * (z + v) + v + 0.5 * e}
    for options, low, high in (({"instruments": "x ~ z"}, 0, 0.08), ({}, 0.4, 0.6)):
        curve = semivc.model("y ~ vc(1 + x, u)", d, **options).fit().curves().x
        assert low < np.abs(curve - np.sin(5 * curve.index)).mean() < high


def test_weak_instruments_are_flagged():
    with pytest.warns(semivc.SemivcWarning, match="weak"):
        semivc.model("y ~ x", data(), instruments="x ~ wt").fit()


@pytest.mark.parametrize(
    ("formula", "instruments", "message"),
    [
        ("y ~ x + I(x**2)", "x ~ z1", "too few instruments"),
        ("y ~ x + fe(a)", "x ~ w", "absorb 'w'"),
        ("y ~ x + z1", "x ~ I(2 * z1)", "instrument .* is collinear with 'z1'"),
    ],
)
def test_unidentified_models_are_refused(formula, instruments, message):
    with pytest.raises(semivc.DataError, match=message):
        semivc.model(formula, data(), instruments=instruments)


def test_an_exogenous_curve_lends_no_instruments():
    """Its wiggles predict x, and a penalty that hides them from y must not make them excluded."""
    rng = np.random.default_rng(1)
    (z, v, e), u = rng.normal(size=(3, 1000)), rng.random(1000)
    x = 0.3 * z + 2 * np.sin(9 * u) + v
    model = semivc.model(
        "y ~ x + s(u)", {"y": x + v + e, "x": x, "z": z, "u": u}, instruments="x ~ z"
    )
    smooth, free = model.fit(), model.fit(penalty=0)
    assert_allclose(smooth.params, free.params)
    assert_allclose(smooth.bse, free.bse, rtol=0.03)


def test_weighted_first_stage_is_the_weighted_regressions_own_test():
    d = data().assign(size=lambda d: 1 + d.when % 3)
    res = semivc.model("y ~ x + w", d, instruments="x ~ z1", groups="a", weights="size").fit()
    first = semivc.model("x ~ w + z1", d, groups="a", weights="size").fit()
    assert res.first_stage.F["x"] == pytest.approx(first.tvalues["z1"] ** 2)


@pytest.mark.parametrize("seed", [24, 119])
def test_the_jackknife_correction_is_not_taken_for_roughness(seed):
    """Its noise does not shrink with the information, so it could pass for huge wiggles."""
    rng = np.random.default_rng(seed)
    (z, v, e), u = rng.normal(size=(3, 200)), rng.random(200)
    x = z + v + e
    d = {"y": (1 + 0.7 * np.sin(2 * np.pi * u)) * x + e, "x": x, "z": z, "u": u}
    curve = semivc.model("y ~ vc(x, u)", d, instruments="x ~ z").fit().curves().x
    assert np.abs(curve - 1 - 0.7 * np.sin(2 * np.pi * curve.index)).max() < 3
