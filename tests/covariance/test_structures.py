import numpy as np
import pytest
from numpy.testing import assert_allclose

import semivc
from semivc import datasets
from tests.covariance.test_common_checks import fitted
from tests.helpers import CLASSES, assert_same, sample

NAMED = ["exchangeable", "ar1", "arma11", "unstructured"]


def test_serial_matrix_is_the_stated_one():
    res, design, covariance = fitted("ar1", "", ties=True)
    block = list(design.clusters.blocks())[-1]
    v, t = covariance.dense(block)[0], block.take(design.time)[0]
    table = res.tidy("variance").set_index("term").estimate
    want = (1 - table["Nugget share"]) * table["AR(1) correlation at lag 1"] ** np.abs(t - t.T)
    np.fill_diagonal(want, 1)
    assert_allclose(v / np.sqrt(np.outer(np.diag(v), np.diag(v))), want, atol=1e-10)
    assert "share a time" in " ".join(res.summary().notes)


@pytest.mark.parametrize("rho", [1.0, 0.85])
def test_serial_parameters_are_recovered(rho):
    d = datasets.simulate_cai_jin_wang(1000, seed=2, link="sin", rho=rho)
    table = (
        semivc.model(d.attrs["formula"], d, **d.attrs["options"])
        .fit()
        .tidy("variance")
        .set_index("term")
        .estimate
    )
    assert table["AR(1) correlation at lag 1"] == pytest.approx(0.75, abs=0.03)
    assert table.get("Nugget share", 0) == pytest.approx(1 - rho, abs=0.03)
    assert_allclose(
        table[["Variance at first time", "Variance at last time"]],
        [0.5, 0.5 * np.exp(13 / 12)],
        rtol=0.15,
    )


def test_unstructured_is_recovered_from_incomplete_clusters():
    d = datasets.simulate_chen_jin(3000, seed=3)
    res = semivc.model(
        d.attrs["formula"], d.sample(frac=0.8, random_state=3), **d.attrs["options"]
    ).fit()
    truth = np.array(d.attrs["covariance"])
    assert_allclose(
        res.tidy("variance").estimate[:6],
        [*np.diag(truth), *truth[np.triu_indices(3, 1)]],
        rtol=0.12,
    )


@pytest.mark.filterwarnings("ignore:The unstructured covariance is estimated by")
@pytest.mark.parametrize("method", ["spline", "kernel", "published"])
@pytest.mark.parametrize("kind", NAMED)
@pytest.mark.parametrize("formula", CLASSES.values())
def test_every_class_with_tied_times_in_any_order(formula, kind, method):
    d = sample(4).assign(t=lambda d: d.t.round())
    options = {} if method == "spline" else {"bandwidth": 0.45}
    a, b = (
        semivc.model(
            formula.removesuffix(" + (1|g)"), rows, groups="g", cov_struct=kind, time="t"
        ).fit(method, **options)
        for rows in (d, d.sample(frac=1, random_state=4))
    )
    assert_same(a, b, rtol=1e-4)
    assert abs(a.params["z"] - 1) < 4 * a.bse["z"]


def test_unstructured_on_irregular_real_times(cd4):
    options = {"groups": "id", "cov_struct": "unstructured", "time": "visit"}
    with pytest.warns(semivc.SemivcWarning, match="by moments"):
        res = semivc.model("cd4 ~ s(visit) + precd4", cd4, **options).fit()
    assert res.converged and 0.3 < res.params["precd4"] < 0.6
    assert "shrunk" in " ".join(res.summary().notes)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rows: np.eye(2), "has shape"),
        (lambda rows: np.ones((len(rows), len(rows))), "not positive definite"),
        (lambda rows: np.tri(len(rows)), "symmetric"),
    ],
)
def test_bad_known_matrices(function, message):
    with pytest.raises(semivc.DataError, match=message):
        semivc.model("y ~ s(u)", sample(), groups="g", cov_struct=function)


def test_unstructured_over_named_occasions():
    d = datasets.simulate_chen_jin(seed=5)
    named = d.assign(visit=d.visit.map({1: "pre", 2: "mid", 3: "post"}))
    a, b = (
        semivc.model(d.attrs["formula"], rows, **d.attrs["options"]).fit() for rows in (d, named)
    )
    assert_same(a, b)
    # REML takes another path to the same maximum, as the occasions come in another order.
    frames = b.get_prediction(named[:3]).summary_frame(), a.get_prediction(d[:3]).summary_frame()
    assert_allclose(*frames, atol=1e-6)
