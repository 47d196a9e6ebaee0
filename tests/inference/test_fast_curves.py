"""Curves with more detail than the usual grid or the usual test would show."""

import numpy as np
import pandas as pd
import pytest

import semivc
from semivc.smoothing.evidence import WiggleEvidence


def cycles(count, n, seed=0):
    rng = np.random.default_rng(seed)
    t = rng.random(n)
    return pd.DataFrame({"t": t, "y": np.sin(2 * np.pi * count * t) + rng.normal(0, 0.3, n)})


def test_fifty_cycles_are_reported_and_drawn_at_their_height(tmp_path):
    res = semivc.model("y ~ s(t)", cycles(50, 3000)).fit()
    res.save(tmp_path / "fit")
    for table in (res.curves(), semivc.load(tmp_path / "fit").curves()):
        assert table.Intercept.std() == pytest.approx(np.sqrt(0.5), rel=0.1)
    for figure in (res.plot(), res.plot_predictions("t")):
        assert max(np.ptp(line.get_ydata()) for line in figure.axes[0].lines) > 1.9


def test_a_peak_in_the_bulk_of_a_skewed_index_keeps_its_height():
    rng = np.random.default_rng(0)
    t = rng.lognormal(0, 1.5, 2000)
    y = 2 * np.exp(-2 * np.log(t) ** 2) + rng.normal(0, 0.3, 2000)
    res = semivc.model("y ~ s(t)", {"t": t, "y": y}).fit()
    assert res.tidy("tests")["max"].iloc[0] == pytest.approx(2, abs=0.1)
    assert res.band("Intercept").index.is_monotonic_increasing


def test_an_ordinary_curve_has_its_even_grid():
    points = semivc.model("y ~ s(t)", cycles(2, 400)).fit().curves().index
    assert len(points) == 101 and np.ptp(np.diff(points)) < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_plain_fast_cycles_are_not_constant(seed):
    res = semivc.model("y ~ s(t)", cycles(20, 600, seed)).fit()
    assert max(res.test_constant("Intercept").pvalue, res.test_linear("Intercept").pvalue) < 1e-20


def test_serial_errors_do_not_pass_for_a_small_basis():
    for seed in range(8):
        noise = np.random.default_rng(seed).standard_normal(400)
        y = np.convolve(noise, 0.7 ** np.arange(200), "valid")
        built = semivc.model(
            "y ~ s(t)", {"t": np.arange(len(y)), "y": y}, cov_struct="ar1", time="t"
        )
        assert not any("too small" in note for note in built.fit().summary().notes)


def test_leverage_does_not_pass_for_uneven_noise():
    """Twelve short curves that rise fast and level off."""
    rng, u = np.random.default_rng(0), np.tile([1, 2, 3, 4, 5.5, 7, 10], 12)
    g = np.repeat(list("abcdefghijkl"), 7)
    y = np.repeat(rng.uniform(20, 45, 12), 7) * (1 - np.exp(-u / 2)) + rng.normal(0, 1.5, 84)
    assert semivc.model("y ~ vc(0 + g, u, k=5)", {"y": y, "u": u, "g": g}).fit().scale < 4


def test_the_kernel_says_when_a_constant_rests_on_its_bandwidth():
    d = cycles(1, 300).assign(x=lambda d: 1 * (d.t > 0.5), z=lambda d: d.t + d.index % 2)
    semivc.model("y ~ s(t) + z", d).fit(method="kernel")
    with pytest.warns(semivc.SemivcWarning, match="'x' depends on the bandwidth"):
        semivc.model("y ~ s(t) + x", d.assign(y=d.y * 0.2 + d.index % 3)).fit(method="kernel")


def test_a_jagged_published_curve_keeps_its_even_grid():
    rng = np.random.default_rng(0)
    d = {"u": rng.random(300), "x": rng.standard_normal(300), "y": rng.standard_normal(300)}
    model = semivc.model("y ~ vc(1 + x, u) + (1|g)", d | {"g": np.arange(300) // 6})
    assert len(model.fit(method="published", bandwidth=0.06).curves()) == 101


def test_a_prediction_at_a_sparse_edge_has_the_pointwise_band():
    rng = np.random.default_rng(0)
    u = rng.exponential(size=150)
    res = semivc.model("y ~ s(u)", {"u": u, "y": np.sin(2 * u) + rng.normal(0, 0.3, 150)}).fit()
    band = res.band("Intercept", at=[1, u.max()], kind="pointwise")
    limits = res.get_prediction({"u": [1, u.max()]}).conf_int()
    np.testing.assert_allclose(limits, band[["lower", "upper"]], rtol=1e-6)
    drawn = res.plot_predictions("u").axes[0].collections[-1].get_paths()[0].vertices
    ends = drawn[np.isclose(drawn[:, 0], u.max()), 1]
    np.testing.assert_allclose([ends.min(), ends.max()], limits[1], rtol=1e-6)


def test_a_band_between_few_visits_is_not_blown_up_by_unlikely_priors():
    rng = np.random.default_rng(0)
    u = np.tile([0, 1, 2, 4, 8, 12, 26, 52.0], 100)
    y = 20 * np.exp(-u / 8) + 5 * rng.standard_normal(800)
    band = semivc.model("y ~ s(u)", {"u": u, "y": y}).fit().band("Intercept", at=[26, 40, 52])
    widths = (band.upper - band.lower).to_numpy()
    assert widths[1] < 3 * widths[[0, 2]].mean()


def test_a_straight_fit_keeps_the_information_on_its_roughest_wiggles():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((60, 12)) * np.append([1, 1], np.logspace(0, -7, 10))
    own, gram = np.arange(12) > 1, x.T @ x
    ridge = 1e5 * own
    found = WiggleEvidence.of(
        np.linalg.inv(gram + np.diag(ridge)), gram, np.zeros(12), ridge, own, 1
    )
    rest = x[:, 2:] - x[:, :2] @ np.linalg.lstsq(x[:, :2], x[:, 2:], None)[0]
    np.testing.assert_allclose(found.information, rest.T @ rest, rtol=1e-6)
