import numpy as np
import pytest
from numpy.testing import assert_allclose

import semivc
from semivc import datasets
from tests.reference import dense

AT = [0.05, 0.3333, 0.9]


def known(d):
    covariance = np.array(d.attrs["covariance"])
    return lambda rows: covariance[np.ix_(rows.visit - 1, rows.visit - 1)]


def compare(d, width, bandwidth, degree, at=AT):
    model = semivc.model(
        "y ~ x1 + x2 + s(t)", d.sample(frac=1, random_state=0), groups="g", cov_struct=known(d)
    )
    res = model.fit(
        "published", bandwidth=bandwidth, pilot_bandwidth=width, degree=degree, cov_type="CR0"
    )
    blocks = [known(d)(rows) for _, rows in d.groupby("g")]
    arrays = d.y.to_numpy(), d[["x1", "x2"]].to_numpy(), d.t.to_numpy(), d.g.to_numpy()
    beta, cov, curve = dense.chen_jin(*arrays, blocks, width, bandwidth, degree, at)
    assert_allclose(res.params, beta, atol=1e-8)
    assert_allclose(res.cov_params(), cov, rtol=1e-6)
    assert_allclose(res.curves(at)["Intercept"], curve, atol=1e-8)
    return res


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_equations_on_unbalanced_shuffled_clusters(degree):
    compare(datasets.simulate_chen_jin(40, seed=1).drop([1, 5, 6, 7, 40]), 0.3, 0.35, degree)


def test_cluster_level_index():
    d = datasets.simulate_chen_jin(50, seed=2)
    d["t"] = d.groupby("g").t.transform("first")
    compare(d, 0.24, 0.3, 1)


def test_empty_and_thin_bins():
    d = datasets.simulate_chen_jin(40, seed=3)
    d["t"] = np.where(d.t < 0.5, 0.6 * d.t, 0.4 + 0.6 * d.t)
    d.loc[0, "t"] = 0.45
    notes = " ".join(compare(d, 0.1, 0.45, 1).summary().notes)
    assert "empty or too thin" in notes and "The bandwidth spans that gap" in notes


@pytest.mark.parametrize(
    ("key", "response", "family"),
    [("gee", "lwage", "gaussian"), ("gee_binary", "union", "binomial")],
)
def test_geepack(frozen, key, response, family):
    def serial(rows):
        return 0.5 ** np.abs(np.subtract.outer(*[rows.year.to_numpy()] * 2))

    model = semivc.model(
        f"{response} ~ married + educ + s(exper)",
        datasets.load("wagepan"),
        family=family,
        groups="nr",
        cov_struct=serial,
    )
    res = model.fit("published", bandwidth=6, cov_type="CR0")
    assert_allclose(res.params, frozen[key]["coef"], rtol=1e-6)
    assert_allclose(res.bse, frozen[key]["se"], rtol=1e-6)


def test_deletion_algebra_equals_refitting():
    d = datasets.simulate_chen_jin(30, seed=4)
    search = (
        semivc.model("y ~ x1 + x2 + s(t)", d, groups="g", cov_struct=known(d))
        .fit("published")
        ._fit.procedure.tuning
    )
    precision, y = np.linalg.inv(d.attrs["covariance"]), d.y.to_numpy().reshape(30, 3)
    for width, score in zip(search.bandwidths[-3:], search.scores[-3:]):
        x = np.column_stack(
            [d.x1, d.x2, dense.pieces(d.t.to_numpy(), width * (1 - 1e-12), 1)]
        ).reshape(30, 3, -1)
        total = 0
        for i in range(30):
            others = np.arange(30) != i
            weighted = precision @ x[others]
            coef = np.linalg.solve(
                np.einsum("mja,mjb->ab", weighted, x[others]),
                np.einsum("mja,mj->a", weighted, y[others]),
            )
            total += (y[i] - x[i] @ coef) @ precision @ (y[i] - x[i] @ coef)
        assert score == pytest.approx(total / 90, rel=1e-6)
