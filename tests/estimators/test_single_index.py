import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semivc
from semivc import datasets
from semivc.smoothing.kernel.kernels import kernel_named
from semivc.smoothing.kernel.plugin import plugin_bandwidth
from tests.helpers import HUGE, fit_design, sample
from tests.reference import dense

METHODS = ["spline", "kernel", "published"]
Z = ["z1", "z2", "z3"]


@pytest.mark.parametrize("method", METHODS)
def test_recovers_the_papers_design(method):
    d = datasets.simulate_cai_jin_wang(seed=1)
    res = fit_design(d, method=method)
    assert res.converged and list(res.params.index) == list(d.attrs["params"])
    assert (np.abs(res.params - pd.Series(d.attrs["params"])) < 4 * res.bse).all()
    assert (res.bse < 0.025).all()
    assert np.linalg.norm(res.params[Z]) == pytest.approx(1)
    assert_allclose(res.cov_params().loc[Z, Z] @ res.params[Z], 0, atol=1e-12)
    assert res.test_linear("link").pvalue < 1e-3


@pytest.mark.parametrize(
    "link", [np.square, np.abs, lambda u: np.cos(2 * u), lambda u: np.sin(2.5 * u)]
)
@pytest.mark.parametrize("seed", range(3))
def test_direction_is_found_for_non_monotone_links(link, seed):
    rng = np.random.default_rng(seed)
    z, theta = rng.standard_normal((400, 4)), np.array([0.2, -0.8, 0.4, 0.4])
    res = semivc.SingleIndex(link(z @ theta) + rng.normal(0, 0.3, 400), None, z).fit()
    assert abs(res.params @ theta) > 0.995


@pytest.mark.parametrize("method", ["spline", "published"])
def test_direction_ignores_column_order_and_units(method):
    d = datasets.simulate_cai_jin_wang(40, seed=2, link="sin")
    base = semivc.model("y ~ x1 + x2 + si(z1 + z2 + z3)", d, groups="g").fit(method)
    moved = d.assign(z1=d.z1 * 1000 + 5000, z3=-d.z3 / 10)
    other = semivc.model("y ~ x1 + x2 + si(z3 + z1 + z2)", moved, groups="g").fit(method)
    theta = other.params[Z] * [1000, 1, -0.1]
    assert other.params["z3"] > 0
    assert_allclose(theta / theta.iloc[0], base.params[Z] / base.params["z1"], atol=2e-3)
    assert_allclose(other.bse[["x1", "x2"]], base.bse[["x1", "x2"]], rtol=5e-3)
    if method == "spline":
        assert_allclose(
            other.get_prediction().summary_frame(), base.get_prediction().summary_frame(), atol=1e-3
        )


@pytest.mark.parametrize(
    "options",
    [{"penalty": np.inf}, {"bandwidth": HUGE}, {"method": "published", "bandwidth": HUGE}],
)
def test_a_straight_link_is_least_squares(options):
    d = sample(3).assign(y=lambda d: d.y + 3 * d.u + d.w)
    res = semivc.model("y ~ z + si(u + w)", d).fit(cov_type="CR0", **options)
    want = smf.ols("y ~ z + u + w", d).fit(cov_type="HC0")
    assert_allclose(res.fittedvalues, want.fittedvalues, atol=1e-3)
    assert_allclose(res.bse["z"], want.bse["z"], rtol=1e-4)
    assert_allclose(res.get_prediction().se_mean, want.get_prediction().se_mean, rtol=1e-3)
    slopes = want.params[["u", "w"]].to_numpy()
    length = np.linalg.norm(slopes)
    jacobian = (np.eye(2) - np.outer(slopes, slopes) / length**2) / length
    cov = jacobian @ want.cov_params().loc[["u", "w"], ["u", "w"]].to_numpy() @ jacobian.T
    assert_allclose(res.bse[["u", "w"]], np.sqrt(np.diag(cov)), rtol=1e-3)
    # At a distance a from the mean index, the link is Intercept + means'slopes + a * |slopes|.
    means, theta = d[["u", "w"]].mean().to_numpy(), slopes / length
    gradient = np.array([1, 0, *(means + (0.5 - means @ theta) * theta)])
    assert_allclose(
        res.band("link", at=[0.5]).se, np.sqrt(gradient @ want.cov_params() @ gradient), rtol=1e-3
    )


def test_published_estimates_solve_the_sgee_and_give_its_sandwich():
    d = datasets.simulate_cai_jin_wang(30, seed=4, link="sin")

    def covariance(rows):
        return 0.75 ** np.abs(np.subtract.outer(*[rows.t.to_numpy()] * 2))

    model = semivc.model(d.attrs["formula"], d, groups="g", cov_struct=covariance)
    res = model.fit("published", bandwidth=1.2, cov_type="CR0")
    x, z, g, ones = (
        d[["x1", "x2"]].to_numpy(),
        d[Z].to_numpy(),
        d.g.to_numpy(),
        np.ones((len(d), 1)),
    )
    u, partial = z @ res.params[Z].to_numpy(), d.y.to_numpy() - x @ res.params[:2].to_numpy()
    rest = np.eye(len(d)) - dense.smoother(ones, u, 1.2, name="quartic")
    slope = [
        np.polyfit(u - a, partial, 1, w=np.sqrt(dense.kernel(u - a, 1.2, "quartic")))[0] for a in u
    ]
    tangent = np.linalg.svd(res.params[Z].to_numpy()[None])[2][1:].T
    columns = np.column_stack([rest @ x, np.array(slope)[:, None] * (rest @ z @ tangent)])
    weighted = np.linalg.solve(covariance(d) * np.equal.outer(g, g), columns)
    bread = np.linalg.inv(weighted.T @ columns)
    assert np.abs(bread @ weighted.T @ rest @ partial).max() < 0.01 * res.bse.min()
    cov = bread @ dense.cluster_meat(weighted * (rest @ partial)[:, None], g) @ bread
    assert_allclose(
        res.bse,
        np.sqrt([*np.diag(cov)[:2], *np.diag(tangent @ cov[2:, 2:] @ tangent.T)]),
        rtol=1e-3,
    )


def test_gumbel_band_and_its_test():
    d = datasets.simulate_cai_jin_wang(50, seed=5, link="sin")
    d["y"] += d[Z] @ [2 / 3, 1 / 3, 2 / 3] - 1.7 * np.sin(d[Z] @ [2 / 3, 1 / 3, 2 / 3])
    res = fit_design(d, method="published", bandwidth=0.7)
    u, partial = (
        (d[Z] @ res.params[Z]).to_numpy(),
        (d.y - d[["x1", "x2"]] @ res.params[:2]).to_numpy(),
    )
    grid, link, half, pvalue = dense.gumbel_band(partial, u, d.g.to_numpy(), 0.7, 0.05)
    band = res.band("link", at=grid)
    assert_allclose(
        band[["lower", "upper"]], np.column_stack([link - half, link + half]), atol=1e-8
    )
    assert res.test_linear("link").pvalue == pytest.approx(pvalue, rel=1e-6)


@pytest.mark.parametrize(("column", "response"), [("cars", "no2"), ("no2", "cars")])
def test_plugin_bandwidth_is_close_to_kernsmooths(frozen, column, response):
    d, quartic = datasets.load("no2"), kernel_named("quartic")
    ours = plugin_bandwidth(d[column].to_numpy(), d[response].to_numpy(), quartic, 490)
    assert ours * kernel_named("gaussian").canonical / quartic.canonical == pytest.approx(
        frozen["dpill"][column], rel=0.05
    )


def test_binary_response():
    d = datasets.simulate_cai_jin_wang(200, seed=6, link="sin")
    eta = 0.5 * d.x1 + 2 * np.sin(d[Z] @ [2 / 3, 1 / 3, 2 / 3])
    d["y"] = np.random.default_rng(6).logistic(size=len(d)) < eta
    res = semivc.model("y ~ x1 + si(z1 + z2 + z3)", d, family="binomial", groups="g").fit()
    assert (np.abs(res.params - [0.5, 2 / 3, 1 / 3, 2 / 3]) < 3.5 * res.bse).all()


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_searching_for_a_direction_does_not_make_noise_significant():
    pvalues = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        model = semivc.SingleIndex(rng.standard_normal(150), None, rng.standard_normal((150, 4)))
        pvalues.append(model.fit(maxiter=10).test_constant("link").pvalue)
    assert np.mean(pvalues) == pytest.approx(0.5, abs=3 * np.sqrt(1 / 12 / 40))
