import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families as sm
from statsmodels.tools.numdiff import approx_fprime

import semivc
from semivc.core.families import Response
from semivc.core.options import Options
from semivc.engine.marginal import starting
from semivc.engine.marginal.predictors import Predictors
from semivc.estimators import spline
from semivc.likelihoods import family_for
from tests.likelihoods.samples import OPTIONS, check_derivatives, log_density, responses

links = sm.links
FAMILIES = {
    "logit": ("binary", "binomial", []),
    "probit": ("binary", sm.Binomial(links.Probit()), []),
    "cloglog": ("binary", sm.Binomial(links.CLogLog()), []),
    "cauchit": ("binary", sm.Binomial(links.Cauchy()), []),
    "poisson": ("count", "poisson", []),
    "root": ("count", sm.Poisson(links.Sqrt()), []),
    "fixed alpha": ("spread", sm.NegativeBinomial(alpha=0.4), []),
    "negbin": ("spread", "negbin", [0.7]),
    "nearly Poisson": ("spread", "negbin", [0.02]),
    "gamma": ("cost", "gamma", [-1.0]),
    "inverse Gaussian": ("cost", sm.InverseGaussian(links.Log()), [-1.0]),
    "log normal mean": ("cost", sm.Gaussian(links.Log()), [0.3]),
    "Tweedie": ("level", sm.Tweedie(var_power=1.4), [0.2]),
    "ordinal": ("score", "ordinal", [-1.0, 0.2, 1.5]),
    "left": ("level", "gaussian", [0.4]),
    "right": ("level", "gaussian", [0.4]),
}


def case(name, weighted=True):
    d, (column, family, parameters) = responses(clusters=8), FAMILIES[name]
    family = family_for(family, name if name in ("left", "right") else None)
    family = family.with_levels(range(4)) if name == "ordinal" else family
    y, weights = (
        d[column].to_numpy(float) - (name == "ordinal"),
        1.0 + weighted * (d.g.to_numpy() % 3),
    )
    eta = 0.3 + d.u.to_numpy() if name == "root" else 1.5 * d.x.to_numpy()
    return d, family.at(np.array(parameters)), Response(y, weights, d.seen.to_numpy()), eta


@pytest.mark.parametrize("name", FAMILIES)
def test_a_familys_derivatives_are_those_of_its_density(name):
    check_derivatives(*case(name)[1:])


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("logit", None),
        ("poisson", None),
        ("negbin", [0.7**-2]),
        ("nearly Poisson", [2500]),
        ("gamma", [np.exp(-1)]),
        ("ordinal", [-1.0, 0.2, 1.5]),
        ("left", [np.exp(0.4)]),
    ],
)
def test_densities_against_scipy(name, own):
    d, family, response, eta = case(name, weighted=False)
    found = family.derivatives(response, eta, 0)[0] + family.normaliser(response)
    assert_allclose(found, log_density(FAMILIES[name][0], d, eta, own), rtol=1e-8)


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog", "negbin", "ordinal", "left"])
def test_far_tails_stay_finite_and_concave(name):
    _, family, response, eta = case(name)
    found = family.derivatives(response, 40 * eta, 3)
    assert np.isfinite(found).all() and (found[2] <= 0).all()


def test_a_search_can_restart_from_a_point_whose_curvature_was_never_measured():
    design = semivc.model("binary ~ x + u + (1|g)", responses(1, 24), **OPTIONS["binary"])._design
    x = Predictors(spline.prepare(design, Options(), 5)[0], False)
    first = starting.cold(design, Options(), x, 1.0)
    assert np.allclose(starting.warm(design, x, first).coef, first.coef)


def position(response, bars, integration):
    design = semivc.model(
        f"{response} ~ x + u + {bars}", responses(1, 24), **OPTIONS[response]
    )._design
    options = Options(integration=integration)
    x = Predictors(spline.prepare(design, options, 5)[0], design.family.carries_level)
    found = starting.cold(design, options, x, design.family.known_scale)
    return found.integrator, x, found.point.eta, found.point.parameters + 0.2


@pytest.mark.parametrize(
    ("response", "bars", "integration"),
    [
        ("binary", "(1|g)", 1),
        ("binary", "(1|g)", 2),
        ("spread", "(x|g)", 3),
        ("score", "(x + z||g)", 2),
        ("level", "(1|g)", 5),
        ("score", "(x|g) + (1|h)", 1),
        ("cost", "(1|top/g)", 1),
        ("count", "(s(u, k=5)|top)", 1),
    ],
)
def test_the_gradient_is_exact_with_any_number_of_nodes(response, bars, integration):
    integrator, x, eta, parameters = position(response, bars, integration)
    point, k = integrator(eta, parameters), x.width
    want = approx_fprime(
        np.r_[np.zeros(k), parameters],
        lambda v: integrator(eta + x @ v[:k], v[k:], point).value,
        1e-4,
        centered=True,
    )
    own = integrator.parameter_gradient(point)
    assert_allclose(np.r_[x.project(point.gradient), own], want, rtol=1e-5, atol=1e-5)
    assert_allclose(integrator.parameter_scores(point).sum(axis=0), own, atol=1e-10)


@pytest.mark.parametrize(
    ("response", "bars", "integration", "tolerance"),
    [
        ("binary", "(1|g)", 1, 1e-4),
        ("score", "(x|g)", 1, 1e-4),
        ("binary", "(1|g)", 25, 1e-4),
        ("spread", "(x|top)", 11, 1e-3),
        ("binary", "(1|g) + (1|h)", 1, 0.01),
    ],
)
def test_the_information_is_minus_the_hessian(response, bars, integration, tolerance):
    integrator, x, eta, parameters = position(response, bars, integration)
    point = integrator(eta, parameters)
    want = -approx_fprime(
        np.zeros(x.width),
        lambda v: x.project(integrator(eta + x @ v, parameters, point).gradient),
        1e-4,
        centered=True,
    )
    scale = np.sqrt(np.outer(np.diag(want), np.diag(want)))
    assert_allclose(integrator.information(point, x)[0] / scale, want / scale, atol=tolerance)
