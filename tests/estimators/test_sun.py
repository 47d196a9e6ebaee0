"""The published Gaussian estimator against the literal equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semivc
from semivc import datasets
from tests.helpers import CD4, fit_design
from tests.reference import dense

AT = np.array([0.0371, 0.25, 0.5123, 0.77, 0.96])


def moderator_blocks(d):
    f = np.column_stack([d.x1 * d.z1, d.z1])
    x = np.column_stack([d.x2 * d.z1, d.x1 * d.z2, d.x2 * d.z2, d.z2])
    return d.y.to_numpy(), f, x, d.u.to_numpy(), d[["x1", "x2"]].to_numpy(), d.g.to_numpy()


def test_2012_equations():
    d = datasets.simulate_sun_li_zhang(60, seed=1)
    res = fit_design(d, method="published", bandwidth=0.25, cov_type="CR0")
    want = dense.sun_li_zhang(*moderator_blocks(d), 0.2, 0.25)
    assert res.pilot_bandwidth == pytest.approx(0.2)
    assert list(res.params.index) == ["x1:z1", "z1"]
    assert_allclose(res.params, want["b"], rtol=1e-9)
    assert_allclose(res.cov_params(), want["cov"], rtol=1e-9)
    assert_allclose(res.scale, want["scale"], rtol=1e-9)
    assert_allclose(res.cov_re, want["cov_re"], rtol=1e-9)
    assert_allclose(res.curves(AT)[list(d.attrs["curves"])], want["curves"](AT), atol=1e-9)
    assert_allclose(res.resid, want["resid"], atol=1e-9)


@pytest.mark.parametrize("kernel", [*dense.KERNELS, "gaussian"])
def test_2007_equations_with_each_kernel(kernel):
    d = datasets.simulate_sun_zhang_tong(30, seed=2)
    res = fit_design(d, method="published", bandwidth=0.2, kernel=kernel)
    x, u, y = d[["x1", "x2"]].to_numpy(), d.u.to_numpy(), d.y.to_numpy()
    resid = y - dense.smoother(x, u, 0.2, name=kernel) @ y
    scale, cov_re = dense.moments(resid, d[["z1", "z2"]].to_numpy(), d.g.to_numpy())
    curves = [dense.local_rows(x, u, a, 0.2, name=kernel) @ y for a in AT]
    assert_allclose(res.curves(AT), curves, atol=1e-9)
    assert_allclose(res.scale, scale, rtol=1e-9)
    assert_allclose(res.cov_re, cov_re, rtol=1e-9)


def test_real_data_with_singletons_and_ties(cd4):
    res = semivc.model(CD4, cd4).fit("published", bandwidth=1.25)
    ones = np.ones(len(cd4))
    x, z = np.column_stack([ones, cd4.precd4]), np.column_stack([ones, cd4.visit])
    f, u = cd4[["smoke", "age"]].to_numpy(), cd4.visit.to_numpy()
    want = dense.sun_li_zhang(cd4.cd4.to_numpy(), f, x, u, z, cd4.id.to_numpy(), 1.0, 1.25)
    assert_allclose(res.params, want["b"], rtol=1e-8)
    assert_allclose(res.cov_re, want["cov_re"], rtol=1e-8)
    assert_allclose(res.curves([0.1, 2.345, 5.9]), want["curves"]([0.1, 2.345, 5.9]), rtol=1e-8)
    assert "left out of the random-effect covariance" in " ".join(res.summary().notes)


def test_negative_moment_estimate_is_projected():
    d = datasets.simulate_sun_zhang_tong(40, seed=3)
    d["y"] = d.x1 * d.u + np.random.default_rng(3).standard_normal(len(d))
    res = fit_design(d, method="published", bandwidth=0.3)
    assert np.linalg.eigvalsh(res.cov_re)[0] == pytest.approx(0, abs=1e-12)
    assert "projected" in " ".join(res.summary().notes)


def test_curve_errors_are_the_sandwich_of_the_smoother():
    d = datasets.simulate_sun_zhang_tong(60, seed=4)
    res = fit_design(d, method="published", bandwidth=0.2, cov_type="CR0")
    x, u = d[["x1", "x2"]].to_numpy(), d.u.to_numpy()
    weights = np.array([dense.local_rows(x, u, a, 0.2)[0] for a in AT]).T
    want = np.diag(dense.cluster_meat(weights * res.resid.to_numpy()[:, None], d.g.to_numpy()))
    assert_allclose(res.band("x1", at=AT).se, np.sqrt(want), rtol=0.02)


@pytest.mark.parametrize("method", ["published", "spline"])
def test_variance_component_errors_match_their_spread(method):
    options = {"bandwidth": 0.15} if method == "published" else {}
    tables = [
        fit_design(datasets.simulate_sun_zhang_tong(seed=s), method=method, **options).tidy(
            "variance"
        )
        for s in range(80)
    ]
    spread = np.std([t.estimate for t in tables], axis=0, ddof=1)
    # Three Monte Carlo errors of a standard deviation from 80 runs.
    assert_allclose(np.mean([t.se for t in tables], axis=0), spread, rtol=3 / np.sqrt(160))


def test_automatic_bandwidth_follows_the_paper():
    res = fit_design(d := datasets.simulate_sun_li_zhang(seed=5), method="published")
    steps = res.pilot_bandwidth / np.ptp(d.u) * 20
    assert steps == pytest.approx(round(steps)) and 1 <= steps <= 6
    assert res.bandwidth == pytest.approx(1.25 * res.pilot_bandwidth)
