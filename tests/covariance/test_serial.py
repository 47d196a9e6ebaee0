"""Moving averages of either sign, and dates as the times of serial errors."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from statsmodels.tsa.arima_process import arma_acf

import semivc
from semivc.covariance import initial_covariance
from tests.covariance.test_common_checks import dense
from tests.reference import levels

R = json.loads((levels.HERE / "moving.json").read_text())
D = pd.DataFrame(R["data"])
ARMA = {"cov_struct": "arma11", "time": "t"}


def coefficients(res):
    return (
        res.tidy("variance")
        .set_index("term")
        .loc[["AR(1) correlation at lag 1", "MA(1) coefficient"]]
    )


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("series", "y ~ x"),
        ("gaps", "y ~ x"),
        ("turning", "turning ~ x"),
        ("barred", "shifted ~ x + (1|g)"),
    ],
)
def test_a_positive_moving_average_agrees_with_nlme(name, formula):
    d = D[D.t % 7 > 1] if name == "gaps" else D
    res = semivc.model(formula, d, **ARMA).fit(cov_type="model")
    assert_allclose(coefficients(res).estimate, R[name]["own"], atol=2e-3)
    assert_allclose(res.params, R[name]["coef"], atol=1e-3)
    assert_allclose(res.bse, R[name]["se"], rtol=2e-3)


def test_one_series_is_near_arima_which_maximises_the_full_likelihood():
    res = semivc.model("y ~ x", D, **ARMA).fit()
    assert_allclose(coefficients(res).estimate, R["arima"]["own"], atol=0.02)
    assert_allclose(coefficients(res).se, R["arima"]["se"], rtol=0.15)
    assert 0 < R["arima"]["llf"] - res.llf < 0.05


def test_clusters_are_near_nlme_whose_variance_has_no_trend():
    res = semivc.model("y ~ x", D, groups="g", **ARMA).fit()
    assert_allclose(coefficients(res).estimate, R["clusters"]["own"], atol=0.03)


@pytest.mark.parametrize("response", ["y", "turning"])
def test_the_matrix_is_that_of_the_reported_coefficients(response):
    d = D[D.t % 7 > 1]
    res = semivc.model(f"{response} ~ x", d, **ARMA).fit()
    covariance = initial_covariance(res.model._design).restored(res._fit.variances.cov_state)
    (ar, ma), (rho, nugget) = coefficients(res).estimate, res.cov_struct_params
    acf = arma_acf([1, -ar], [1, ma], 241)
    v = toeplitz(acf)[np.ix_(d.t, d.t)]
    assert_allclose(dense(covariance), v, atol=1e-9)
    assert_allclose(covariance.inverse_diagonal(), np.diag(np.linalg.inv(v)))
    assert_allclose((1 - nugget) * rho ** np.arange(1, 4), acf[1:4])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("step", "days", "zone"),
    [
        (pd.offsets.MonthBegin(), 365.25 / 12, None),
        (pd.offsets.QuarterEnd(), 365.25 / 4, None),
        (pd.offsets.YearBegin(), 365.25, None),
        (pd.offsets.Week(), 7, "Europe/London"),
    ],
)
def test_dates_are_as_evenly_spaced_as_the_calendar(step, days, zone, sign):
    dates = pd.date_range("1975-01-01", periods=len(D), freq=step, tz=zone)
    d = D.assign(date=dates, y=(D.y - D.x) * sign**D.t)[D.t % 7 > 0]
    counted, dated = (
        semivc.model("y ~ x", d, cov_struct="ar1", time=t).fit() for t in ("t", "date")
    )
    rho = counted.cov_struct_params["rho"]
    assert sign * rho > 0.5 and dated.llf == pytest.approx(counted.llf)
    assert dated.cov_struct_params["rho"] == pytest.approx(rho ** (1 / days) if sign > 0 else rho)


def test_months_written_as_rounded_years_are_still_evenly_spaced():
    whole = semivc.model("turning ~ x", D, **ARMA).fit()
    years = semivc.model("turning ~ x", D.assign(t=(1990 + D.t / 12).round(3)), **ARMA).fit()
    assert_allclose([years.llf, *years.bse], [whole.llf, *whole.bse], rtol=1e-5)


def test_a_unit_root_in_one_series_draws_a_warning():
    walk = np.random.default_rng(0).normal(size=300).cumsum().cumsum()
    with pytest.warns(semivc.SemivcWarning) as said:
        semivc.model("y ~ 1", pd.DataFrame({"y": walk, "t": range(300)}), **ARMA).fit()
    assert any("is held at" in str(warning.message) for warning in said)
