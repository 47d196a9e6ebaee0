"""What every covariance must do. An entry in STRUCTURES is enough to put it through these."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from statsmodels.tools.numdiff import approx_fprime

import semivc
from semivc.core.rows import Columns
from semivc.covariance import STRUCTURES, initial_covariance
from semivc.covariance.base import Residuals
from semivc.covariance.mixed.effects import RandomEffects
from semivc.covariance.reml import Deviance, Parametric
from semivc.smoothing.matrix import ModelMatrix
from tests.helpers import sample

BARS = ["(1|g)", "(x + z|g)", "(x||g)", "(s(u, k=5)|g)", "(x|g) + (1|g:f)"]
pytestmark = pytest.mark.filterwarnings("ignore:The unstructured covariance is estimated by")
CASES = [(name, "") for name in STRUCTURES] + [("independence", bars) for bars in BARS]
CASES += [(name, "(x|g)") for name, kind in STRUCTURES.items() if kind.serial]


def fitted(name, bars, ties=False):
    d = sample(1, 25)
    d["t"] = d.t.round() if ties else d.groupby("g").cumcount() * 0.7
    options = {"cov_struct": name, "time": "t" if STRUCTURES[name].timed else None}
    model = semivc.model(" + ".join(filter(None, ["y ~ u + x", bars])), d, groups="g", **options)
    res = model.fit()
    covariance = initial_covariance(model._design).restored(res._fit.variances.cov_state)
    return res, model._design, covariance


def dense(covariance):
    return block_diag(*(m for b in covariance.clusters.blocks() for m in covariance.dense(b)))


def deviance(design, covariance):
    """At the GLS fit under this covariance."""
    x, y, precision = design.x.constant, design.endog, np.linalg.inv(dense(covariance))
    cov = np.linalg.inv(x.T @ precision @ x)
    coef = cov @ x.T @ precision @ y
    matrix = ModelMatrix(x, design.x.varying, design.x.index, (), [])
    products = covariance.cross_products(Columns(matrix, design.root_weights, y))
    return Deviance.of(covariance, Residuals(y - x @ coef, len(cov), None, coef, cov), products)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(("name", "bars"), CASES)
def test_every_operation_agrees_with_the_dense_matrix(name, bars, ties):
    _, design, covariance = fitted(name, bars, ties)
    eye, v = np.eye(design.nobs), dense(covariance)
    white = design.clusters.apply(covariance.whiten, eye)
    assert np.linalg.eigvalsh(v)[0] > 0
    assert (np.abs(v - np.diag(np.diag(v))).max() < 0.01) == covariance.independent
    assert_allclose(white @ v @ white.T, eye, atol=1e-9)
    assert_allclose(covariance.whitened(eye), white, atol=1e-9)
    assert_allclose(covariance.solved(v), eye, atol=1e-9)
    errors = covariance.errors
    assert_allclose(errors.correlated(eye), np.linalg.cholesky(dense(errors)), atol=1e-9)
    assert_allclose(design.clusters.apply(covariance.color, eye).T @ white, eye, atol=1e-9)
    assert_allclose(covariance.inverse_diagonal(), np.diag(np.linalg.inv(v)), rtol=1e-8)
    assert covariance.logdet() == pytest.approx(np.linalg.slogdet(v)[1])


@pytest.mark.parametrize(("name", "bars"), CASES)
def test_reml_and_its_derivatives_agree_with_the_dense_formulas(name, bars):
    _, design, covariance = fitted(name, bars)
    if not isinstance(covariance, Parametric):
        pytest.skip("It has no likelihood.")
    x, y, theta = design.x.constant, design.endog, covariance.theta + 0.1

    def restricted(theta):
        precision = np.linalg.inv(v := dense(covariance.at(theta)))
        gram = x.T @ precision @ x
        projector = precision - precision @ x @ np.linalg.solve(gram, x.T @ precision)
        value = np.linalg.slogdet(v)[1] + np.linalg.slogdet(gram)[1]
        return value + (len(y) - len(gram)) * np.log(y @ projector @ y), projector, v

    here = deviance(design, covariance.at(theta))
    (value, projector, _), (gradient, hessian) = restricted(theta), here.derivatives
    assert here.at(theta + 0.1).value - here.value == pytest.approx(
        restricted(theta + 0.1)[0] - value
    )
    want = approx_fprime(theta, lambda t: restricted(t)[0], 1e-4, centered=True)
    assert_allclose(gradient, want.ravel(), rtol=1e-4, atol=1e-3)
    # The average information, with the scale profiled out.
    pulled, steps = projector @ y, 1e-5 * np.eye(len(theta))
    moves = np.array([(restricted(theta + h)[2] - restricted(theta - h)[2]) / 2e-5 for h in steps])
    variates, rss = moves @ pulled, y @ pulled
    average = variates @ projector @ variates.T - np.outer(*[variates @ pulled] * 2) / rss
    average *= (len(y) - x.shape[1]) / rss
    assert_allclose(hessian - here.parts.bend, average, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("bars", BARS[:4])
def test_one_factor_is_only_a_faster_factorisation(bars, monkeypatch):
    fast, _, covariance = fitted("independence", bars)
    monkeypatch.setattr("semivc.covariance.OneFactor", RandomEffects)
    general, _, other = fitted("independence", bars)
    assert type(covariance) is not type(other)
    assert fast.mle_retvals["iterations"] == general.mle_retvals["iterations"]
    for part in ("params", "bse", "df_params", "variance_components"):
        assert_allclose(getattr(fast, part), getattr(general, part), rtol=1e-4, atol=1e-7)
