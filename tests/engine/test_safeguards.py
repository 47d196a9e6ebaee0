"""Each safeguard of the searches, with data on which the fit goes wrong once it is switched off."""

import numpy as np
import pytest
from statsmodels.genmod import families as sm

import semivc
from semivc.core import maximiser
from semivc.covariance.mixed.terms import RandomTerm
from semivc.engine import iteration
from semivc.engine.marginal import ascent
from tests.engine.samples import awkward

pytestmark = pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")
CAUCHY = {"family": sm.Binomial(sm.links.Cauchy())}


def stopped(formula, seed, options, **fit):
    return semivc.model(formula, awkward(seed), **options).fit(**fit).mle_retvals


@pytest.mark.parametrize(
    ("formula", "seed", "options"),
    [
        ("cost ~ vc(1 + x, u) + z", 26, {"family": "gamma"}),
        ("single ~ si(u + v) + z + (1|g)", 9, {}),
    ],
)
def test_steps_that_undo_each_other_are_shortened(formula, seed, options, monkeypatch):
    assert stopped(formula, seed, options)["converged"]
    monkeypatch.setattr(maximiser, "_relaxed", lambda *_: 1.0)
    assert stopped(formula, seed, options)["reason"] == maximiser.MAXITER


def test_a_search_does_not_creep_up_to_a_kink(monkeypatch):
    case = "binary ~ s(u) + x + (1|g)", 21, CAUCHY
    found = stopped(*case, integration="laplace", maxiter=30)
    assert found["converged"] and found["reason"] == maximiser.ROUGH and found["gradient"] < 0.1
    monkeypatch.setattr(maximiser, "_IN_A_ROW", 1000)
    assert not stopped(*case, integration="laplace", maxiter=30)["converged"]


def test_moment_estimates_that_cycle_are_held(monkeypatch):
    case = "y ~ vc(1 + x, u) + z", 30, {"groups": "g", "cov_struct": "ar1", "time": "t"}
    assert stopped(*case)["converged"]
    monkeypatch.setattr(iteration, "MOMENT_UPDATES", 1000)
    assert stopped(*case)["reason"] == maximiser.MAXITER


def test_reml_leaves_a_zero_variance_that_maximum_likelihood_found(monkeypatch):
    g, noise = np.repeat(np.arange(10), 5), np.random.default_rng(0).normal(size=(10, 5))
    means, within = noise.mean(axis=1, keepdims=True), noise.var(axis=1, ddof=1).mean()
    # A ratio of mean squares of 1.05 puts the variance at 0.05 / 5 of the noise by REML, and at
    # zero by maximum likelihood.
    y = noise - means + means * np.sqrt(1.05 * within / (5 * means.var(ddof=1)))
    model = semivc.model("y ~ 1 + (1|g)", {"y": y.ravel(), "g": g})
    assert model.fit().cov_re.iloc[0, 0] == pytest.approx(within / 100, rel=1e-3)
    monkeypatch.setattr(RandomTerm, "positive_part", lambda self, slope: slope)
    assert model.fit().cov_re.iloc[0, 0] == 0


def test_an_information_that_is_too_small_does_not_make_reml_oscillate():
    serial = {"cov_struct": "ar1", "time": "wave"}
    # Armijo's rule. Accepting any gain takes 27 steps here.
    assert stopped("y ~ s(u) + x + (1|g)", 17, serial, maxiter=12)["converged"]


def test_a_hessian_that_is_not_definite_is_made_so(monkeypatch):
    model = semivc.model("binary ~ x + (x|g)", awkward(11), family="binomial")
    best = model.fit()
    assert best.converged
    monkeypatch.setattr(ascent, "_positive", lambda matrix, _: (matrix + matrix.T) / 2)
    assert model.fit().llf < best.llf - 0.1


def test_a_step_out_of_the_links_range_is_cut(monkeypatch):
    model = semivc.model("count ~ x + u", awkward(1), family=sm.Poisson(sm.links.Identity()))
    assert model.fit().converged
    monkeypatch.setattr(maximiser, "_CUTS", 1)
    with pytest.raises(semivc.EstimationError, match="outside"):
        model.fit()


def test_a_rougher_prior_that_runs_to_infinity_is_given_up():
    """The runs of an autocorrelated binary series, the last but one of them very long."""
    text = (
        "11010000111111111110110111111110000000111111111000001100001111110000101111000010110001100"
        "00011111111100000011000000001110001100100001110010001110010111111001" + "1" * 41 + "00"
    )
    data = {"t": np.arange(len(text)), "hit": list(map(int, text))}
    res = semivc.model("hit ~ s(t)", data, family="binomial").fit()
    assert res.converged
    assert res.fittedvalues[165:190].min() > 0.8
