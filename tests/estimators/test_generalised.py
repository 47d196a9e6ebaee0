import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import semivc
from semivc import datasets
from tests.helpers import assert_same, fit_design, sample
from tests.reference import dense


def test_zhang_equations():
    d = datasets.simulate_zhang(400, seed=1)
    d["u"] = d.u.round(2)
    res = fit_design(d, method="published", bandwidth=0.44)
    at, blocks = [0.013, 0.4, 0.8765], (d[["x3", "x4"]].to_numpy(), d[["x1", "x2"]].to_numpy())
    b, curves = dense.zhang(
        d.y.to_numpy(), *blocks, d.u.to_numpy(), 0.4, 0.44, sm.families.Binomial(), at
    )
    assert_allclose(res.params, b, rtol=1e-8)
    assert_allclose(res.curves(at), curves, atol=1e-8)


def test_grid_for_many_index_values_moves_estimates_little(monkeypatch):
    d = datasets.simulate_zhang(2600, seed=2)
    fast = fit_design(d, method="published", bandwidth=0.1)
    for module in ("published.zhang", "estimators.windows"):
        monkeypatch.setattr(f"semivc.{module}.EXACT_POINTS", 10_000)
    exact = fit_design(d, method="published", bandwidth=0.1)
    assert (np.abs(fast.params - exact.params) < 0.01 * exact.bse).all()
    moved = np.abs(fast.fittedvalues - exact.fittedvalues)
    assert 0 < (moved / exact.get_prediction().se_mean).max() < 0.01


@pytest.mark.parametrize("recode", [bool, lambda v: "NY"[v], lambda v: ["failure", "success"][v]])
def test_binary_codings(recode):
    d = datasets.simulate_zhang(300, seed=3)
    coded = d.copy()
    coded["y"] = d.y.map(recode)
    assert_same(fit_design(coded), fit_design(d))


def test_proportions_equal_their_trials():
    d, rng = sample(4), np.random.default_rng(4)
    long = d.loc[d.index.repeat(4)].reset_index()
    long["y"] = (rng.logistic(size=len(long)) < long.x * long.u + long.z).astype(float)
    d["y"], d["n"] = long.groupby("index").y.mean(), 4
    a = semivc.model("y ~ vc(x, u) + z", d, family="binomial", groups="g", weights="n").fit(
        bandwidth=0.4
    )
    b = semivc.model("y ~ vc(x, u) + z", long, family="binomial", groups="g").fit(bandwidth=0.4)
    assert_allclose(a.curves(), b.curves(), atol=1e-6)
    assert_allclose(a.bse, b.bse, rtol=1e-3)


def test_gamma_dispersion():
    d = sample(5, 300)
    d["y"] = np.random.default_rng(5).gamma(4, np.exp(0.3 * d.x * np.sin(3 * d.u)) / 4)
    assert semivc.model("y ~ vc(x, u)", d, family="gamma").fit().scale == pytest.approx(
        0.25, rel=0.12
    )


@pytest.mark.parametrize(
    "options", [{}, {"bandwidth": 0.5}, {"method": "published", "bandwidth": 0.5}]
)
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_by_a_term_is_refused(options, family):
    d = sample(6)
    d["y"] = (d.z > 0) * (d.f != "c") * 1
    with pytest.raises(semivc.EstimationError, match=r"Separation.*f\[T.c\].*Drop"):
        semivc.model("y ~ vc(x, u) + f", d, family=family).fit(**options)


def test_separation_in_a_window_gets_the_stated_remedy():
    d = datasets.simulate_zhang(500, seed=7)
    with pytest.warns(semivc.SemivcWarning, match="separation"):
        res = fit_design(d, method="published", bandwidth=0.04)
    assert "pseudo-observations" in " ".join(res.summary().notes)
    assert np.abs(res.curves()).max().max() < 15 and abs(res.params["x3"]) < 6


def test_default_copes_with_a_stretch_of_zeros():
    d = datasets.simulate_zhang(600, seed=8)
    d.loc[d.u > 0.75, "y"] = 0
    res = semivc.model("y ~ s(u) + x3", d, family="binomial").fit()
    assert res.converged and res.fittedvalues[d.u > 0.85].max() < 0.1


def test_no_convergence_is_reported():
    with pytest.warns(semivc.SemivcWarning, match="did not converge"):
        res = fit_design(datasets.simulate_zhang(300, seed=9), maxiter=2)
    assert not res.converged and "NO" in res.summary().as_text()


@pytest.mark.parametrize(("family", "value"), [("binomial", 2), ("poisson", -1), ("gamma", 0)])
def test_response_out_of_range(family, value):
    d = sample(10).assign(y=lambda d: d.u)
    d.loc[3, "y"] = value
    with pytest.raises(
        semivc.DataError, match=rf"'y' is out of range in 1 rows \(such as {value}\)"
    ):
        semivc.model("y ~ vc(x, u)", d, family=family)


def test_separation_by_the_index_is_never_silent():
    d = sample().assign(y=lambda d: abs(d.u - 0.5) < 0.2)
    with pytest.raises(semivc.EstimationError, match=r"Separation: 'u'"):
        semivc.model("y ~ s(u)", d, family="binomial").fit()
    d.loc[(d.u - 0.32).abs().idxmin(), "y"] = False
    with pytest.warns(semivc.SemivcWarning, match="near separation"):
        semivc.model("y ~ s(u)", d, family="binomial").fit()


def test_link_that_leaves_the_range():
    d, family = (
        sample().assign(y=lambda d: d.y > 1.5),
        sm.families.Binomial(sm.families.links.Log()),
    )
    with pytest.raises(semivc.EstimationError, match="Use the logit link"):
        semivc.model("y ~ s(u) + z", d, family=family).fit()


def test_interval_that_leaves_the_links_domain_is_unbounded():
    d = sample().assign(y=lambda d: np.exp(d.y / 3))
    res = semivc.model("y ~ s(u) + z", d, family=sm.families.InverseGaussian()).fit()
    frame = res.get_prediction().summary_frame()
    assert frame["mean"].between(frame.mean_ci_lower, frame.mean_ci_upper).all()
    assert np.isinf(frame.mean_ci_upper).any()


def test_zhangs_bandwidth_search_tracks_true_deletion():
    d = datasets.simulate_zhang(300, seed=3).assign(u=lambda d: d.u.round(1))
    d["y"] = np.random.default_rng(0).poisson(np.exp(d.x1 * np.sin(4 * d.u) / 2))
    search = (
        semivc.model("y ~ 0 + vc(x1, u)", d, family="poisson")
        .fit("published")
        ._fit.procedure.tuning
    )
    y, x, u, family = d.y.to_numpy(), d[["x1"]].to_numpy(), d.u.to_numpy(), sm.families.Poisson()
    losses = []
    for i in range(len(d)):
        rest = np.arange(len(d)) != i
        own = dense.local_glm(y[rest], x[rest, :0], x[rest], u[rest], u[i], search.chosen, family)
        losses.append(-family.loglike_obs(y[i], np.exp(x[i, 0] * own[0])))
    assert search.scores.min() == pytest.approx(np.mean(losses), rel=1e-3)
