"""Knots at chosen places, penalties for some curves, the Gaussian kernel and local constants."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semivc
from semivc.smoothing.kernel.kernels import kernel_named
from semivc.smoothing.kernel.local import LocalSmoother
from tests.helpers import assert_same, sample
from tests.reference import dense


@pytest.mark.parametrize("knots", ["[2, 3.5]", "c(3.5, 2)", "(2, 3.5)"])
def test_knots_give_the_regression_spline(knots):
    d = sample()
    res = semivc.model(f"y ~ vc(1 + x, t, knots={knots}) + z", d).fit(penalty=0, cov_type="model")
    ols = smf.ols("y ~ bs(t, knots=[2, 3.5]) * x + z", d).fit()
    assert_allclose(res.fittedvalues, ols.fittedvalues, atol=1e-8)
    assert res.bse["z"] == pytest.approx(ols.bse["z"])


def test_knots_may_be_dates_and_survive_selection_and_storage():
    d = sample().assign(day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * d.u, "D"))
    model = semivc.model("y ~ vc(1 + x + z, day, knots=['2020-02-01', '2020-03-01'])", d)
    res = model.select().results
    assert "knots=['2020-02-01', '2020-03-01']" in res.model.formula
    inner = d.day.min() + pd.to_timedelta(res._fit.curves[0].basis.breaks[1:-1], "D")
    assert list(inner.round("s")) == [pd.Timestamp("2020-02-01"), pd.Timestamp("2020-03-01")]
    res.save(file := io.BytesIO())
    assert_same(semivc.load(file.getvalue()), res)
    with pytest.raises(semivc.SemivcError, match="knots= in a term"):
        model.fit("kernel")


def test_cyclic_knots_are_patsys():
    d = sample().assign(t=lambda d: d.t - d.t.min())
    res = semivc.model("y ~ s(t, period=5, knots=[1, 2, 4])", d).fit(penalty=0)
    ols = smf.ols("y ~ 0 + cc(t, knots=[1, 2, 4], lower_bound=0, upper_bound=5)", d).fit()
    assert_allclose(res.fittedvalues, ols.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("penalty", [0, 0.01, np.inf])
def test_naming_every_curve_is_the_common_penalty(penalty):
    model = semivc.model("y ~ vc(1 + x, u) + z + (1|g)", sample())
    named, common = model.fit(penalty={"s(u)": penalty, "x": penalty}), model.fit(penalty=penalty)
    assert_allclose(named.curves(), common.curves(), atol=1e-5)
    assert_allclose(named.band("x"), common.band("x"), atol=1e-3)


def test_the_other_curves_are_still_chosen():
    d = sample()
    res = semivc.model("y ~ s(u) + vc(x, t)", d).fit(penalty={"x": np.inf})
    same = semivc.model("y ~ s(u) + x + x:t", d).fit()
    assert_allclose(res.fittedvalues, same.fittedvalues, atol=1e-4)
    assert "Fixed penalties: x at inf." in res.summary().notes
    model = semivc.model("y ~ s(u) + vc(x, t)", d)
    edf = [model.fit(penalty={"x": p}).tidy("tests").edf.to_numpy() for p in (1e-7, 10)]
    assert edf[0][1] > 8 > 2.1 > edf[1][1]
    assert edf[0][0] == pytest.approx(edf[1][0], abs=0.3)
    res.save(file := io.BytesIO())
    assert_same(semivc.load(file.getvalue()), res)


def test_a_factor_names_its_levels_penalties():
    res = semivc.model("y ~ vc(1 + C(f), u)", sample()).fit(penalty={"f": np.inf})
    assert_allclose(res.tidy("tests").edf[1:], 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": {"z": 1}}, "not a curve"),
        ({"penalty": {"x": -1}}, "from 0"),
        ({"penalty": {"x": 1, "vc(x, u)": 2}}, "twice"),
        ({"penalty": {"x": 1}, "method": "kernel"}, "no meaning"),
        ({"degree": 2}, "0 or 1"),
        ({"degree": 0, "method": "spline"}, "no meaning"),
        ({"degree": 0, "method": "published"}, "Chen and Jin"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(semivc.SemivcError, match=message):
        semivc.model("y ~ vc(x, u) + z", sample()).fit(**options)


def local(d, x, at, bandwidth, kernel, degree):
    """Weighted least squares at each point."""
    found = []
    for point in at:
        root = np.sqrt(dense.kernel(d.u - point, bandwidth, kernel))
        columns = np.hstack([x * (d[["u"]].to_numpy() - point) ** k for k in range(degree + 1)])
        coef = np.linalg.lstsq(columns * np.c_[root], d.y * root, rcond=None)[0]
        found.append(coef[: x.shape[1]])
    return np.array(found)


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("bandwidth", [0.02, 0.3, 50])
def test_the_gauss_transform_is_exact(bandwidth, degree):
    d, at = sample(), np.linspace(0, 1, 40)
    x, ones = np.column_stack([np.ones(len(d)), d.x]), np.ones(len(d))
    smoother = LocalSmoother(
        d.u.to_numpy(), x, ones, d[["y"]].to_numpy(), kernel_named("gaussian"), degree
    )
    exact = local(d, x, at, bandwidth, "gaussian", degree)
    assert_allclose(smoother.fit(at, bandwidth)[0][:, :, 0], exact, atol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "degree"), [("gaussian", 1), ("gaussian", 0), ("epanechnikov", 0), ("triweight", 0)]
)
def test_independent_rows_get_the_textbook_local_fit(kernel, degree):
    d = sample()
    res = semivc.model("y ~ vc(1 + x, u)", d).fit(bandwidth=0.15, kernel=kernel, degree=degree)
    at = d.u.sort_values().to_numpy()[::12]
    exact = local(d, np.column_stack([np.ones(len(d)), d.x]), at, 0.15, kernel, degree)
    assert_allclose(res.curves(at), exact, atol=1e-6)


def test_chosen_bandwidths_follow_the_kernels_spread():
    model = semivc.model("y ~ vc(1 + x, u) + z + (1|g)", sample(clusters=100))
    usual, gaussian = model.fit("kernel"), model.fit(kernel="gaussian")
    assert usual.bandwidth / gaussian.bandwidth == pytest.approx(5**0.5, rel=0.35)
    constant = model.fit(degree=0)
    assert constant.bandwidth < usual.bandwidth
    assert "Local constant" in str(constant.summary())
    band = constant.band("x")
    assert ((band.lower < np.cos(2 * band.index)) & (np.cos(2 * band.index) < band.upper)).all()
