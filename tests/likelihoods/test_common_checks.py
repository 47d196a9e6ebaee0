"""What every family must do. Registering one is enough to put it through these."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semivc
from semivc.core.families import Response
from semivc.likelihoods import FAMILIES, NAMED, family_for
from tests.likelihoods.samples import check_derivatives, responses

pytestmark = pytest.mark.parametrize("key", [*NAMED, *FAMILIES])


def drawn(key, eta, seed=0):
    """The family at its starting parameters, and responses that it draws."""
    family = family_for(key).with_levels(range(4))
    if family.known_scale is None:
        family = family.at(np.log([0.5]))
    blank = Response(np.zeros(len(eta)), np.ones(len(eta)))
    y = family.draw(np.random.default_rng(seed), blank, eta, family.scale)
    return family, Response(y, blank.weights)


def test_derivatives_agree_with_differences(key):
    family, response = drawn(key, eta := np.linspace(-1.5, 1.5, 40))
    check_derivatives(family, Response(response.y, 1 + np.arange(40.0) % 3), eta)


def test_derivatives_take_a_row_of_predictors_for_each_node(key):
    family, response = drawn(key, eta := np.linspace(-1, 1, 12))
    nodes = np.stack([eta, eta + 0.5])
    for method in [family.derivatives] + [family.in_parameters] * bool(len(family.parameters)):
        for both, one in zip(method(response, nodes, 2), method(response, nodes[1], 2)):
            assert_allclose(both[..., 1, :], one, atol=1e-9)


def test_draws_come_from_the_density(key):
    family, response = drawn(key, eta := np.full(20_000, 0.4))
    family.check(response.y, "y")
    _, score, second = family.derivatives(response, eta, 2)
    # Bartlett's identities, and the mean. The first for the parameters checks the normaliser.
    zeros = [score, score**2 + second, family.values(response.y) - family.mean(eta)]
    for j in range(len(family.parameters)):
        own = family.in_parameters(response, eta, 0)[0] * (family.slots(response) == j)
        zeros.append(own.sum(axis=0))
    for values in zeros:
        assert abs(values.mean()) <= 4 * stats.sem(values) + 1e-9


@pytest.mark.parametrize("rest", ["", " + (1|g)", " + (1|g) + (1|h)"])
def test_a_whole_analysis(key, rest):
    d, rng = responses(clusters=150), np.random.default_rng(1)
    effects = rng.normal(0, 0.5, 150)[d.g] if rest else 0
    d["y"] = drawn(key, (np.sin(4 * d.u) + 0.4 * d.x + effects).to_numpy())[1].y
    res = semivc.model(f"y ~ s(u) + x{rest}", d, family=key).fit()
    assert res.converged and abs(res.params["x"] - 0.4) < 4 * res.bse["x"]
    assert res.test_constant(res.curves().columns[0]).pvalue < 0.05
    assert abs(res.resid_standardized.std() - 1) < 0.2
    assert res.simulate(2).shape == (len(d), 2) and np.isfinite(res.get_margeff().margeff_se).all()
    frame = res.get_prediction().summary_frame()
    assert ((frame.mean_ci_lower <= frame["mean"]) & (frame["mean"] <= frame.mean_ci_upper)).all()
    own = res.tidy("family")
    assert ((own.lower <= own.estimate) & (own.estimate <= own.upper)).all()
    back = pickle.loads(pickle.dumps(res))
    assert back.summary().as_text() == res.summary().as_text()
    assert_allclose(back.predict(d), res.predict())
