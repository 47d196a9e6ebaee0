"""Families and links that a user has made, changed or used before."""

import io

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import semivc
from semivc import likelihoods
from tests.helpers import sample

links = sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")


@pytest.fixture
def d():
    d = sample().assign(n=10)
    return d.assign(p=np.clip((d.y + 4).round(), 1, 9) / 10)


@pytest.mark.parametrize("kind", ["Binomial", "Poisson", "Gaussian", "Gamma"])
def test_a_replaced_variance_is_honoured_or_refused(d, kind):
    family = getattr(sm.families, kind)(links.Log(), check_link=False)
    family.link = {"Binomial": links.Logit(), "Gaussian": links.Identity()}.get(kind, links.Log())
    family.variance = sm.families.varfuncs.Power(1.5)
    res = semivc.model("p ~ w", d, family=family, groups="g").fit()
    assert_allclose(res.params, sm.GLM.from_formula("p ~ w", d, family=family).fit().params, 1e-3)
    for call in (res.simulate, lambda: res.save(io.BytesIO())):
        with pytest.raises(semivc.SemivcError, match="variance function of its own"):
            call()
    barred = semivc.model("p ~ s(u) + w + (1|g)", d, family=family)
    for method in ("spline", "kernel"):
        with pytest.raises(semivc.SemivcError, match="integration='pql'"):
            barred.fit(method)
    assert barred.fit(integration="pql").converged


def test_the_trials_of_an_earlier_glm_are_forgotten(d):
    family = sm.families.Binomial(links.LogLog())
    want = semivc.model("p ~ z + (1|g)", d, family=family, weights="n").fit()
    family.initialize(np.full((7, 2), 3), np.ones(7))
    got = semivc.model("p ~ z + (1|g)", d, family=family, weights="n").fit()
    assert got.llf == want.llf and len(family.n) == 7


def test_a_users_link_does_not_pass_for_a_built_in_one():
    for name, shown in [("Log", "custom log"), ("identity", "custom identity"), ("Odd", "odd")]:
        link = type(name, (links.Sqrt,), {})()
        family = sm.families.Gaussian(link, check_link=False)
        assert likelihoods.family_for(family).link_name == shown


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("alias", "name"),
    [("log", "Log"), ("inverse_power", "InversePower"), ("nbinom", "NegativeBinomial")],
)
def test_deprecated_aliases_are_stored_as_their_parents(alias, name):
    link = getattr(links, alias, getattr(links, name))()
    state = likelihoods.family_for(sm.families.Poisson(link, check_link=False)).state()
    assert state["link"] == name
    assert type(likelihoods.from_state(state | {"link": alias}).link) is getattr(links, name)
