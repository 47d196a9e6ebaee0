"""Where a column's zero lies changes no fitted mean, error or interval."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semivc
from tests.likelihoods.samples import responses

pytestmark = pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")
SURVEY = {"groups": "g", "weights": "w", "weight_type": "sampling"}


def frame(formula, d, options, fit):
    return semivc.model(formula, d, **options).fit(**fit).get_prediction().summary_frame()


@pytest.fixture(scope="module")
def d():
    d, rng = responses(3), np.random.default_rng(0)
    d["v"], d["w"] = rng.uniform(0.5, 2, (2, len(d)))
    return d.assign(y=np.log(d.cost) + d.z / 2, q=d.x + rng.normal(size=len(d)))


@pytest.mark.parametrize(
    ("formula", "options", "fit", "column", "shift"),
    [
        ("y ~ s(u) + z", {}, {}, "z", 2000),
        ("y ~ s(u) + z", SURVEY, {}, "z", 2000),
        ("y ~ x * z", {}, {}, "z", 2000),
        ("y ~ x * z + (1|g)", {}, {"cov_type": "model"}, "z", 2000),
        ("y ~ x + z", {"groups": ["g", "h"]}, {}, "z", 200),
        ("y ~ vc(C(top % 2), u) + z", {}, {}, "z", 2000),
        ("score ~ x + z", {"family": "ordinal"}, {"cov_type": "bootstrap", "n_boot": 99}, "z", 20),
        ("score ~ vc(1 + x, u)", {"family": "ordinal"}, {"bandwidth": 0.4}, "x", 200),
        ("count ~ vc(1 + x, u) + fe(g)", {"family": "poisson"}, {"bandwidth": 0.4}, "x", 6),
    ],
)
def test_a_covariates_origin(d, formula, options, fit, column, shift):
    near = frame(formula, d, options, fit)
    far = frame(formula, d.assign(**{column: d[column] + shift}), options, fit)
    kept = ["mean"] if "bandwidth" in fit else list(near)
    assert ((far - near)[kept].abs().max(axis=1) < 0.01 * near.mean_se).all()


@pytest.mark.parametrize(
    ("formula", "options", "fit"),
    [
        ("y ~ s(u, v) + x", {}, {}),
        ("y ~ s(u, v) + x", {"event": "seen"}, {}),
        ("y ~ vc(1 + x, u)", {"instruments": "x ~ q"}, {}),
        ("y ~ vc(1 + x, u) + (1|g)", {"event": "seen"}, {"bandwidth": 0.4}),
    ],
)
def test_the_responses_origin(d, formula, options, fit):
    near, far = (frame(formula, d.assign(y=d.y + k), options, fit) for k in (0, 1e6))
    assert ((far["mean"] - 1e6 - near["mean"]).abs() < 0.01 * near.mean_se).all()


def test_a_kernel_links_bandwidth_follows_the_index(d):
    one, other = (
        frame("y ~ si(z + x)", d.assign(z=k * d.z), {}, {"method": "kernel"}) for k in (1, 50)
    )
    assert_allclose(one["mean"], other["mean"], atol=0.02 * one.mean_se.mean())


@pytest.mark.parametrize("method", ["spline", "kernel"])
def test_a_links_band(d, method):
    near, far = (semivc.model("y ~ si(z + x)", d.assign(z=d.z + k)).fit(method) for k in (0, 273))
    for deriv in (0, 1):
        one, other = (res.band("link", deriv=deriv) for res in (near, far))
        assert_allclose(one, other, atol=0.01 * one.se.min())


def test_an_index_is_signed_by_the_first_variable_written(d):
    d = d.assign(side=np.where(d.v > 1, "p", "q"))
    d["y"] += 2 * d.z - (d.side == "q")
    res = semivc.model("y ~ si(z + x + side)", d).fit()
    assert res.params["z"] > 0 > res.params["side[T.q]"]
    assert "that of z positive" in " ".join(res.summary().notes)
    assert_allclose(semivc.model("y ~ si(side + z + x)", d).fit().params, -res.params, atol=1e-4)


def test_a_baseline_that_bends_only_at_zero_says_so(d):
    x = d.x - d.x.mean()
    d = d.assign(y=np.sin(6 * d.u) * x + 0.1 * np.random.default_rng(1).normal(size=len(d)))
    for shift, noted in ((0.5, True), (0, False)):
        res = semivc.model("y ~ vc(1 + x, u)", d.assign(x=x + shift)).fit()
        assert ("The edf of Intercept" in " ".join(res.summary().notes)) == noted
