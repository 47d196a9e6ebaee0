import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import semivc


@pytest.fixture(scope="module")
def d():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(40), 8)
    u, x = rng.uniform(0, 36, len(g)), rng.standard_normal(len(g))
    y = np.exp(np.sin(np.pi * u / 6)) + x * np.cos(np.pi * u / 6) + rng.normal(0, 0.5, 40)[g]
    return pd.DataFrame({"y": y + rng.normal(0, 0.4, len(g)), "u": u, "x": x, "g": g})


@pytest.fixture(scope="module")
def res(d):
    return semivc.model("y ~ vc(1 + x, u, period=12) + (1|g)", d).fit()


@pytest.mark.parametrize("period", [2, 3, 4, 12])
def test_unpenalised_curve_is_the_periodic_spline_through_the_means(d, period):
    d = d.assign(u=d.u.round())
    res = semivc.model(f"y ~ s(u, period={period})", d).fit(penalty=0)
    means = d.y.groupby(d.u % period).mean().to_numpy()
    spline = CubicSpline(np.arange(period + 1), np.append(means, means[0]), bc_type="periodic")
    at = np.linspace(-20, 50, 83)
    assert_allclose(res.curves(at).Intercept, spline(at), atol=1e-8)


@pytest.mark.parametrize("deriv", [0, 1, 2])
def test_value_and_two_derivatives_join(res, deriv):
    seam = res._fit.curves[0].basis.breaks[0]
    band = res.band("Intercept", at=[seam - 1e-8, seam + 1e-8, seam + 120], deriv=deriv)
    assert_allclose(band, np.tile(band.iloc[0], (3, 1)), atol=1e-5)


def test_bands_hold_the_truth_and_prediction_repeats(res):
    band = res.band("x")
    truth = np.cos(np.pi * band.index / 6)
    assert np.ptp(band.index) == pytest.approx(12)
    assert ((band.lower < truth) & (truth < band.upper) & (band.upper - band.lower < 1)).all()
    assert np.ptp(res.predict({"u": [3, 1203, -57], "x": [1, 1, 1]})) < 1e-10


@pytest.mark.parametrize(
    ("change", "period"),
    [(lambda u: u % 12, 12), (lambda u: u + 1999.3, 12), (lambda u: 1e3 * u, 12e3)],
)
def test_origin_and_unit_do_not_matter(d, res, change, period):
    other = semivc.model(f"y ~ vc(1 + x, u, period={period}) + (1|g)", d.assign(u=change(d.u)))
    assert_allclose(other.fit().fittedvalues, res.fittedvalues, atol=1e-5)


def test_dates_have_their_period_in_days(d, res):
    start = pd.Timestamp("2020-03-01")
    dated = d.assign(u=start + pd.to_timedelta(d.u, unit="D"))
    other = semivc.model("y ~ vc(1 + x, u, period=12) + (1|g)", dated).fit()
    assert_allclose(other.curves([start + pd.Timedelta(days=365)]), res.curves([5]), atol=1e-5)


def test_a_trend_and_a_season_in_one_index_add_up(d):
    res = semivc.model("y ~ s(u) + s(u, period=12)", d.assign(y=d.y + d.u / 10)).fit()
    at = np.linspace(1, 35, 9)
    curves = res.curves(at)
    total = res.band(dict.fromkeys(curves, 1), at=at)
    assert_allclose(total.estimate, res.predict({"u": at}))
    assert_allclose(curves.sum(axis=1), total.estimate)


def test_refusals(d, res):
    with pytest.raises(semivc.DataError, match="same place in the cycle"):
        semivc.model("y ~ s(u, period=1)", d.assign(u=d.u.round())).fit()
    with pytest.raises(semivc.SemivcError, match="test_constant"):
        res.test_linear("x")
