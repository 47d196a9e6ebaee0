import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.interpolate import BSpline

import semivc
from semivc import datasets
from semivc.smoothing.bases import spline_basis
from tests.helpers import fit_design, sample
from tests.reference import dense


def test_unpenalised_is_gls_on_b_splines():
    d = datasets.simulate_sun_zhang_tong(50, seed=1)
    res = fit_design(d, method="spline", knots=7, penalty=0)
    knots = np.pad(np.linspace(d.u.min(), d.u.max(), 9), 3, mode="edge")
    basis = BSpline.design_matrix(d.u, knots, 3).toarray()
    x = np.column_stack([basis * d[[name]].to_numpy() for name in ("x1", "x2")])
    v = dense.mixed_covariance(
        d[["z1", "z2"]].to_numpy(), d.g.to_numpy(), res.scale, res.cov_re.to_numpy()
    )
    weighted = np.linalg.solve(v, x).T
    assert_allclose(res.fittedvalues, x @ np.linalg.solve(weighted @ x, weighted @ d.y), atol=1e-7)
    assert res.edf == pytest.approx(22)


def test_penalties_and_variances_maximise_the_dense_restricted_likelihood():
    d = sample(2, 25)
    res = semivc.model("y ~ s(u) + z + (1|g)", d).fit()
    u, y = d.u.to_numpy(), d.y.to_numpy()
    basis = spline_basis(np.unique(u), 20)
    rough, x = basis.matrix(u) @ basis.parts().wiggles, np.column_stack([np.ones(len(u)), u, d.z])
    parts = [np.eye(len(u)), np.equal.outer(d.g.to_numpy(), d.g.to_numpy()), rough @ rough.T]

    def solve(theta):
        v = sum(np.exp(t) * part for t, part in zip(theta, parts))
        weighted = np.linalg.solve(v, x).T
        beta = np.linalg.solve(weighted @ x, weighted @ y)
        pull = np.linalg.solve(v, y - x @ beta)
        deviance = np.linalg.slogdet(v)[1] + np.linalg.slogdet(weighted @ x)[1] + y @ pull
        return deviance, x @ beta + np.exp(theta[2]) * parts[2] @ pull

    best = optimize.minimize(lambda t: solve(t)[0], [-1, -1, 3], method="Nelder-Mead", tol=1e-6).x
    assert_allclose([res.scale, res.cov_re.iloc[0, 0]], np.exp(best[:2]), rtol=1e-3)
    assert_allclose(res.fittedvalues, solve(best)[1], atol=1e-3)


def test_several_indices_each_get_their_own_smoothness():
    d = sample(3, 200)
    d["y"] = (
        d.x * np.sin(9 * d.u)
        + d.z * d.w
        + np.cos(d.t)
        + np.random.default_rng(3).normal(0, 0.3, len(d))
    )
    res = semivc.model("y ~ vc(x, u) + vc(z, w) + s(t)", d, groups="g").fit()
    for name, truth in {
        "x": lambda u: np.sin(9 * u),
        "z": lambda w: w,
        "Intercept": np.cos,
    }.items():
        band = res.band(name)
        assert np.abs(band.estimate - truth(band.index)).max() < 0.2
    edf = res.tidy("tests").set_index("curve").edf
    assert edf["x"] > edf["z"] + 3
    assert list(res.curves(index="w")) == ["z"]
    assert res.curves().loc[2:, "x"].isna().all()
    with pytest.raises(semivc.SemivcError, match="one index"):
        res.model.fit("kernel")


def test_second_baseline_is_centred():
    d = sample(4)
    res = semivc.model("y ~ s(u) + s(w) + z", d).fit()
    assert res.curves(d.w, index="w")["s(w)"].mean() == pytest.approx(0, abs=1e-10)
    assert res.resid.mean() == pytest.approx(0, abs=1e-10)
    assert "normalised" in " ".join(res.summary().notes)


def test_basis_grows_for_a_rough_curve():
    d = sample(5, 500)
    d["y"] = np.sin(70 * d.u) + np.random.default_rng(5).normal(0, 0.3, len(d))
    res = semivc.model("y ~ s(u)", d).fit()
    assert np.mean((res.fittedvalues - np.sin(70 * d.u)) ** 2) < 0.005


def test_clusters_are_not_mistaken_for_wiggles():
    rng = np.random.default_rng(6)
    g = np.repeat(np.arange(60), 20)
    u = rng.random(60)[g]
    d = {"y": u + rng.normal(0, 1, 60)[g] + rng.normal(0, 0.3, len(g)), "u": u, "g": g}
    assert (
        semivc.model("y ~ s(u)", d, groups="g").fit().edf
        < 6
        < semivc.model("y ~ s(u)", d).fit().edf
    )


@pytest.mark.parametrize("method", ["spline", "kernel"])
def test_fixed_effects_that_correlate_with_the_covariate(method):
    d, rng = sample(7, 300), np.random.default_rng(7)
    effect = rng.normal(0, 2, 300)[d.g]
    d["x"] += effect
    d["y"] = d.x * np.sin(3 * d.u) + d.u**2 + effect + rng.normal(0, 0.3, len(d))
    res = semivc.model("y ~ vc(1 + x, u) + fe(g)", d).fit(method)
    curves = res.curves(d.u)
    assert np.abs(curves.x - np.sin(3 * curves.index)).mean() < 0.02
    assert curves.Intercept.mean() == pytest.approx(0, abs=1e-8)
    assert np.corrcoef(res.fixed_effects[d.g], effect)[0, 1] > 0.99
    assert "fixed effects absorb" in " ".join(res.summary().notes)
    pooled = semivc.model("y ~ vc(1 + x, u)", d, groups="g").fit(method).curves(d.u)
    assert np.abs(pooled.x - np.sin(3 * curves.index)).mean() > 0.5


@pytest.mark.parametrize("method", ["spline", "kernel"])
def test_true_variance_of_zero(method):
    d = sample(8)
    noise = np.random.default_rng(8).standard_normal(len(d))
    d["level"] = d.g % 3
    d["y"] = d.x * d.u + d.level + noise - 0.5 * d.assign(e=noise).groupby("g").e.transform("mean")
    options = {"bandwidth": 0.4} if method == "kernel" else {}
    res = semivc.model("y ~ vc(x, u) + level + (1|g)", d).fit(method, **options)
    plain = semivc.model("y ~ vc(x, u) + level", d, groups="g").fit(method, **options)
    assert res.converged and res.cov_re.iloc[0, 0] < 1e-8
    assert_allclose(res.params, plain.params, atol=1e-3)
    assert "boundary" in " ".join(res.summary().notes)


def test_more_random_effects_than_rows_in_most_clusters():
    d = sample(9, 150).groupby("g").head(3).iloc[::2]
    res = semivc.model("y ~ s(u) + z + (x + z|g)", d).fit()
    assert res.converged and np.linalg.eigvalsh(res.cov_re)[0] > -1e-12
    assert abs(res.params["z"] - 1) < 3 * res.bse["z"]


@pytest.mark.parametrize("distort", [lambda u: np.exp(9 * u), lambda u: u.mask(u.index == 0, 1e4)])
def test_skewed_index_is_resolved_where_the_rows_are(distort):
    d = sample(10, 200)
    truth = np.sin(6 * d.u)
    d["y"] = truth + np.random.default_rng(10).normal(0, 0.3, len(d))
    res = semivc.model("y ~ s(u)", d.assign(u=distort(d.u))).fit()
    assert np.mean((res.fittedvalues - truth) ** 2) < 0.01
    assert np.isfinite(res.band("Intercept")).all().all()


@pytest.mark.parametrize("values", [(0, 5), (1, 3)])
def test_a_covariate_seen_at_two_index_values_gets_a_straight_line(values):
    d = sample().assign(u=lambda d: (5 * d.u).round())
    d["x"] *= d.u.isin(values)
    res = semivc.model("y ~ vc(x + z, u)", d).fit(cov_type="CR0")
    line = semivc.model("y ~ x + x:u + vc(z, u)", d).fit(cov_type="CR0")
    at = np.arange(values[0], values[1] + 1)
    assert_allclose(res.curves(at).x, line.params["x"] + at * line.params["x:u"])
    assert res.test_linear("x + z").statistic == pytest.approx(line.test_linear("z").statistic)
