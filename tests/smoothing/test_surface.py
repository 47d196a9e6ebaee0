import csv

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.interpolate import BSpline

import semivc
from semivc.smoothing.penalty import RidgeProblem


def truth(u, v):
    return np.sin(4 * u) * (1 + v) + v**2


@pytest.fixture(scope="module")
def d():
    """Rows in the triangle below the diagonal of the unit square."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(50), 8)
    (v, u), x = np.sort(rng.random((2, len(g))), axis=0), rng.standard_normal(len(g))
    y = truth(u, v) + x + rng.normal(0, 0.3, 50)[g] + rng.normal(0, 0.3, len(g))
    return pd.DataFrame({"y": y, "u": u, "v": v, "x": x, "g": g})


@pytest.fixture(scope="module")
def res(d):
    return semivc.model("y ~ s(u, v) + x + (1|g)", d).fit()


def test_unpenalised_is_least_squares_on_products_of_b_splines(d):
    d = d.assign(v=d.v / d.u)
    a, b = (
        BSpline.design_matrix(u, np.pad(np.linspace(u.min(), u.max(), 3), 3, "edge"), 3).toarray()
        for u in (d.u, d.v)
    )
    x = np.einsum("ni,nj,n->nij", a, b, d.x).reshape(len(d), -1)
    res = semivc.model("y ~ 0 + vc(x, u, v)", d).fit(knots=1, penalty=0)
    assert_allclose(res.fittedvalues, x @ np.linalg.lstsq(x, d.y, rcond=None)[0], atol=1e-6)


def test_stiffest_surface_is_a_plane(d):
    res = semivc.model("y ~ s(u, v)", d).fit(penalty=np.inf)
    assert_allclose(res.fittedvalues, smf.ols("y ~ u + v", d).fit().fittedvalues, atol=1e-9)


def test_overlapping_penalties_maximise_the_dense_restricted_likelihood():
    rng = np.random.default_rng(1)
    x, rough = rng.standard_normal((60, 17)), np.arange(4.0) ** 3
    groups = np.pad([np.repeat(rough, 4), np.tile(rough, 4)], ((0, 0), (1, 0)))
    y = x[:, 2:] @ (rng.standard_normal(15) / np.sqrt(groups.sum(axis=0)[2:])) + rng.normal(size=60)
    problem = RidgeProblem(x.T @ x, x.T @ y, y @ y, 60, groups, None)

    def deviance(log_penalty):
        v = np.eye(60) + x[:, 2:] / (np.exp(log_penalty) @ groups)[2:] @ x[:, 2:].T
        weighted = np.linalg.solve(v, x[:, :2]).T
        resid = y - x[:, :2] @ np.linalg.solve(weighted @ x[:, :2], weighted @ y)
        logdets = np.linalg.slogdet(v)[1] + np.linalg.slogdet(weighted @ x[:, :2])[1]
        return 58 * np.log(y @ np.linalg.solve(v, resid)) + logdets

    best = optimize.minimize(deviance, [0, 0], method="Nelder-Mead", tol=1e-7).x
    assert_allclose(problem.diagonal(problem.tune()), np.exp(best) @ groups, rtol=1e-3)


def test_band_holds_the_truth_where_the_data_are(res):
    band = res.band("Intercept")
    u, v = band.index.to_frame().to_numpy().T
    assert (v < u + 0.15).all() and len(band) > 0.45 * 51**2
    assert ((band.lower < truth(u, v)) & (truth(u, v) < band.upper)).all()
    width, narrow = (b.upper - b.lower for b in (band, res.band("Intercept", kind="pointwise")))
    assert (width > 1.3 * narrow).all() and width.median() < 0.7 and width.max() < 4


def test_units_and_order_of_the_indices_do_not_matter(d, res):
    moved = d.assign(u=2000 + 1e3 * d.u, v=d.v / 1e4)
    other = semivc.model("y ~ s(u, v) + x + (1|g)", moved).fit()
    assert_allclose(other.band("Intercept"), res.band("Intercept"), atol=1e-3)
    swapped = semivc.model("y ~ te(v, u) + x + (1|g)", d).fit()
    assert_allclose(swapped.fittedvalues, res.fittedvalues, atol=1e-3)


def test_each_direction_has_its_own_smoothness(d):
    d = d.assign(v=d.v / d.u, y=np.sin(9 * d.u) + 0.3 * d.x)
    grid = semivc.model("y ~ s(u, v)", d).fit().curves().Intercept.unstack()
    assert grid.std(axis=1).mean() < 0.04 and grid.std(axis=0).mean() > 0.6


def test_points_are_read_by_name_and_far_ones_warn(d, res):
    at = d[["x", "v", "u"]].assign(x=0.0)
    assert_allclose(res.curves(at).Intercept, res.predict(at))
    assert res.band("Intercept", at=at[:3]).index.names == ["u", "v"]
    assert "0.5, 0.25" in str(res.curve_table(at={"u": [0.5], "v": [0.25]}))
    with pytest.warns(semivc.SemivcWarning, match="region that holds data"):
        res.predict({"u": [0.1], "v": [0.8], "x": [0]})
    with pytest.raises(semivc.DataError, match="columns 'u'"):
        res.curves([0.5, 0.25])


def test_a_surface_beside_a_curve(d):
    res = semivc.model("y ~ s(u, v, k=25) + s(x)", d).fit()
    assert list(res.curves([0, 1])) == ["s(x)"]
    assert res.curves().count().tolist() == [len(res.curves(index="u, v")), 101]
    assert_allclose(res.curves(d).sum(axis=1), res.fittedvalues)


def test_gridded_indices_leave_no_holes(d):
    d = d.assign(u=d.g % 5, v=d.index % 2)
    assert len(semivc.model("y ~ s(u, v)", d).fit().curves()) == 51**2


def test_refusals(d, res):
    with pytest.raises(semivc.DataError, match="lie on a line"):
        semivc.model("y ~ s(u, v)", d.assign(v=3 - 2 * d.u)).fit()
    with pytest.raises(semivc.SemivcError, match="k=25"):
        semivc.model("y ~ s(u, v, k=5)", d).fit()
    with pytest.raises(semivc.SemivcError, match="no one derivative"):
        res.band("Intercept", deriv=1)


def test_a_table_shows_points_near_the_data(res):
    header, estimates = res.curve_table(digits=6).as_csv().splitlines()[:2]
    at = np.array([cell.split(", ") for cell in next(csv.reader([header]))[1:]], float)
    assert len(at) == 5 and (at[:, 1] < at[:, 0] + 0.1).all()
    shown = np.array(estimates.split(",")[1:], float)
    assert_allclose(shown, truth(*at.T), atol=0.4)
