"""The binned solution of Wang's equations against the exact one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc
from semivc import datasets
from semivc.smoothing.kernel.ruler import evening_ruler
from tests.estimators.test_sun import moderator_blocks
from tests.helpers import fit_design, sample
from tests.reference import dense


def assert_within_a_hundredth(res, b, curves, at):
    assert (np.abs(res.params - b) < 0.01 * res.bse).all()
    for name, exact in zip(res.curves().columns, curves.T):
        band = res.band(name, at=at)
        assert (np.abs(band.estimate - exact) < 0.01 * band.se).all()


@pytest.mark.parametrize("bandwidth", [0.15, 0.4])
def test_random_slopes(bandwidth):
    d = datasets.simulate_sun_li_zhang(seed=1)
    res = fit_design(d, bandwidth=bandwidth)
    y, f, x, u, z, g = moderator_blocks(d)
    v = dense.mixed_covariance(z, g, res.scale, res.cov_re.to_numpy())
    at = np.linspace(u.min(), u.max(), 37)
    assert res.method == "kernel"
    assert_within_a_hundredth(res, *dense.wang(y, f, x, u, v, bandwidth / 1.25, bandwidth, at), at)


def test_baseline_beside_a_random_intercept():
    d = sample(3, 120)
    res = semivc.model("y ~ vc(1 + x, u) + z + (1|g)", d).fit(bandwidth=0.2)
    ones, u = np.ones((len(d), 1)), d.u.to_numpy()
    v = dense.mixed_covariance(ones, d.g.to_numpy(), res.scale, res.cov_re.to_numpy())
    at = np.linspace(u.min(), u.max(), 37)
    exact = dense.wang(
        d.y.to_numpy(), d[["z"]].to_numpy(), np.column_stack([ones, d.x]), u, v, 0.16, 0.2, at
    )
    assert_within_a_hundredth(res, *exact, at)


def test_covariance_makes_the_curves_more_accurate():
    errors = {"kernel": [], "published": [], "spline": []}
    for seed in range(12):
        d = datasets.simulate_sun_zhang_tong(seed=seed)
        for method, found in errors.items():
            curves = fit_design(d, method=method).curves()
            found += [
                np.mean((curves[n] - f(curves.index)) ** 2) for n, f in d.attrs["curves"].items()
            ]
    assert np.mean(errors["spline"]) < np.mean(errors["kernel"]) < np.mean(errors["published"]) / 2


@pytest.mark.parametrize("method", ["kernel", "published"])
def test_bandwidth_leaves_out_whole_clusters(method):
    # Repeating each row makes leave-one-row-out interpolate; leaving out clusters is unmoved.
    d = sample(4).assign(g=lambda d: np.arange(len(d)))
    once = semivc.model("y ~ vc(1 + x, u)", d, groups="g").fit(method)
    thrice = semivc.model("y ~ vc(1 + x, u)", d.loc[d.index.repeat(3)], groups="g").fit(method)
    assert thrice.bandwidth == pytest.approx(once.bandwidth)


def test_optimum_at_the_edge_is_noted():
    d = sample(5)
    d["y"] = d.x * d.u + np.resize([-1.0, 1.0], len(d))[d.u.rank().astype(int) - 1]
    res = semivc.model("y ~ s(u) + x:u", d).fit("kernel")
    assert "upper edge" in " ".join(res.summary().notes)


def test_large_clusters_do_not_amplify_the_bias_of_the_level():
    rng = np.random.default_rng(6)
    g, u = np.repeat(np.arange(20), 500), rng.random(10_000)
    effect = np.linspace(-2, 2, 20)
    d = {"y": 4 * u**2 + effect[g] + rng.normal(0, 0.5, 10_000), "u": u, "g": g}
    res = semivc.model("y ~ s(u) + (1|g)", d).fit(bandwidth=0.2)
    assert res.curves([0.5]).iloc[0, 0] == pytest.approx(1, abs=0.1)
    assert res.cov_re.iloc[0, 0] == pytest.approx(effect.var(ddof=1), rel=0.05)


def test_first_order_deletion_for_many_clusters(monkeypatch):
    d = datasets.simulate_sun_zhang_tong(3100, seed=7)
    fast = fit_design(d, method="kernel")
    monkeypatch.setattr("semivc.estimators.bandwidth._MANY_CLUSTERS", 10_000)
    exact = fit_design(d, method="kernel")
    assert fast.bandwidth == exact.bandwidth
    a, b = fast._fit.procedure.tuning, exact._fit.procedure.tuning
    assert 0 < np.abs(a.scores[np.isin(a.bandwidths, b.bandwidths)] / b.scores - 1).max() < 1e-3


def test_first_order_deletion_with_one_dominant_cluster(monkeypatch):
    d = datasets.simulate_sun_zhang_tong(150, seed=8)
    d["g"] = d.g.clip(upper=100)
    exact = fit_design(d, method="kernel")
    monkeypatch.setattr("semivc.estimators.bandwidth._MANY_CLUSTERS", 0)
    assert fit_design(d, method="kernel").bandwidth == exact.bandwidth


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_sparse_cross_products_equal_dense_ones(monkeypatch, family):
    d = sample(3, 600)
    d["y"] = np.abs(d.y).round()
    model, fits = semivc.model("y ~ vc(1 + x, u) + z + (x|g)", d, family=family, weights="w"), []
    for ratio in (0, np.inf):
        monkeypatch.setattr("semivc.core.rows._SPARSE_RATIO", ratio)
        fits.append(model.fit(bandwidth=0.3))
    assert_allclose(fits[0].band("x"), fits[1].band("x"), rtol=1e-6, atol=1e-8)
    assert_allclose(fits[0].cov_re, fits[1].cov_re, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("constant", ["", " + z"])
def test_fewer_nodes_on_a_fine_grid_move_nothing(monkeypatch, constant):
    d = sample(2, 400).assign(z=lambda d: d.z + 3 * np.sin(9 * d.u))
    model, fits = semivc.model(f"y ~ vc(1 + x, u){constant} + (1|g)", d), []
    for nodes in (0, 10_000):
        monkeypatch.setattr("semivc.estimators.kernel._FINE_GRID", nodes)
        fits.append(model.fit(bandwidth=0.08))
    fast, fine = fits
    assert len(fast._fit.uncertainty.cov) < len(fine._fit.uncertainty.cov)
    assert_within_a_hundredth(fast, fine.params, fine.curves().to_numpy(), fine.curves().index)
    assert (fast.band("x").se / fine.band("x").se).mean() == pytest.approx(1, abs=0.02)


def drug_levels(seed, jitter=0.05):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(20), 11)
    u = np.tile([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24], 20) * (
        1 + jitter * rng.uniform(-1, 1, 220)
    )
    y = concentration(u) + 0.7 * (rng.standard_normal(20)[g] + rng.standard_normal(220))
    return pd.DataFrame({"y": y, "u": u, "g": g})


def concentration(u):
    return 10 * (np.exp(-0.08 * u) - np.exp(-1.8 * u))


@pytest.mark.parametrize(("jitter", "sign"), [(0.05, 1), (0, 1), (0.05, -1)])
def test_uneven_visits_keep_the_peak_and_invent_nothing_in_the_gap(jitter, sign):
    d = drug_levels(0, jitter).assign(u=lambda d: sign * d.u)
    res = semivc.model("y ~ s(u) + (1|g)", d).fit("kernel")
    hours = np.r_[0.5, 1, 2, 12, 13:24, 24]
    band = res.band("Intercept", at=sign * hours)
    assert_allclose(band.estimate, concentration(hours), atol=0.8)
    assert (np.diff(band.estimate.iloc[4:-1]) < 0).all()
    assert band.se.iloc[9] > band.se.iloc[[3, -1]].max()
    assert (
        "bandwidth varies" in (notes := " ".join(res.summary().notes)) and "straight line" in notes
    )


def test_windows_that_vary_are_weighted_least_squares():
    d = drug_levels(1).assign(g=lambda d: np.arange(len(d)))
    res = semivc.model("y ~ s(u)", d).fit("kernel")
    ruler = evening_ruler(d.u.to_numpy(), np.zeros((0, 2)))
    for point in d.u[:11]:
        weights = np.maximum(1 - ((ruler(d.u) - ruler(point)) / res.bandwidth) ** 2, 0)
        line = np.polyfit(d.u - point, d.y, 1, w=np.sqrt(weights))
        assert res.curves([point]).iloc[0, 0] == pytest.approx(line[1], abs=1e-3)


@pytest.mark.parametrize("options", [{"bandwidth": 7}, {"method": "published", "bandwidth": 7}])
def test_a_given_bandwidth_warns_of_a_gap_and_its_band_is_wide_there(options):
    with pytest.warns(semivc.SemivcWarning, match=r"No value of u lies between 12\.\d+ and 23"):
        res = semivc.model("y ~ s(u)", drug_levels(2), groups="g").fit(**options)
    se = res.band("Intercept", at=np.r_[9, 13:23]).se
    assert se.max() > 3 * se.iloc[0]
