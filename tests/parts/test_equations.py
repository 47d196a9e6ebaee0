"""The densities, the sandwich and the predictions, against literal transcriptions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import semivc
from semivc.core.families import Response
from semivc.likelihoods import beta, family_for
from semivc.likelihoods.parts import Distributional
from tests.likelihoods.samples import check_derivatives
from tests.parts.tools import sample

pytestmark = pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")


def count_density(kind, y, eta, z, theta):
    counts, p = stats.nbinom(theta, theta / (theta + np.exp(eta))), special.expit(z)
    if kind == "inflation":
        return np.log(p * (y == 0) + (1 - p) * counts.pmf(y))
    return np.log(np.where(y == 0, p, (1 - p) * counts.pmf(y) / counts.sf(0)))


@pytest.mark.parametrize("kind", ["inflation", "hurdle"])
def test_the_density_of_counts_and_its_derivatives(kind):
    rng = np.random.default_rng(0)
    (eta, z, log), y = rng.normal(size=(3, 40)), np.arange(40.0) % 5
    rows, response = {"dispersion": log, kind: z}, Response(y, 1 + np.arange(40.0) % 3)
    family = Distributional(family_for("negbin"), list(rows)).given(rows)

    def whole(own):
        found = np.array(own.derivatives(response, eta, 2))
        return found + np.eye(3, 1) * own.normaliser(response)

    assert_allclose(
        whole(family)[0] / response.weights, count_density(kind, y, eta, z, np.exp(log))
    )
    check_derivatives(family, response, eta)
    check_derivatives(Distributional(family_for("negbin"), [kind]).given({kind: z}), response, eta)
    for k, (name, values) in enumerate(rows.items()):
        up, down = (whole(family.given({name: values + h})) for h in (1e-5, -1e-5))
        found = np.array(family.in_parameters(response, eta, 2))[:, k]
        assert_allclose(found, (up - down) / 2e-5, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("kind", ["inflation", "hurdle"])
def test_draws_means_and_information_follow_the_density(kind):
    n, rng, y = 20_000, np.random.default_rng(0), np.arange(200)
    family = Distributional(family_for("negbin"), [kind]).given({kind: np.full(n, -0.4)})
    eta, chances = np.full(n, 0.7), np.exp(count_density(kind, y, 0.7, -0.4, 1.0))
    response = Response(family.draw(rng, Response(0 * eta, 1 + 0 * eta), eta, 1), np.ones(n))
    assert_allclose(np.bincount(response.y.astype(int))[:5] / n, chances[:5], atol=0.012)
    assert_allclose(family.mean(eta), chances @ y)
    scores = family.derivatives(response, eta, 1)[1], family.in_parameters(response, eta, 0)[0][1]
    weights = family.working_weights(response, eta, eta), *family.part_weights(response, eta)
    assert_allclose(np.mean(np.square(scores), axis=1), np.mean(weights, axis=1), rtol=0.06)


@pytest.mark.parametrize("link", ["probit", "cloglog", "loglog"])
@pytest.mark.parametrize("key", ["ordinal", "beta"])
def test_derivatives_under_other_links(key, link):
    family, eta = family_for(key, link=link).with_levels(range(4)), np.linspace(-1.5, 1.2, 24)
    y = np.arange(24.0) % 4 if key == "ordinal" else np.linspace(0.9, 0.05, 24)
    check_derivatives(family, Response(y, 1 + np.arange(24.0) % 3), eta)


def test_an_ordinal_probability_is_accurate_in_both_tails():
    family = family_for("ordinal", link="probit").with_levels(range(3)).at(np.array([0.0, 1.0]))
    found = family.derivatives(Response(np.ones(2), np.ones(2)), np.array([-30.0, 31.0]), 1)
    assert_allclose(found[0], stats.norm.logsf(30), rtol=1e-10)
    assert_allclose(found[1], [30.033, -30.033], atol=1e-3)


def test_polygamma_is_scipys():
    x = np.logspace(-6, 9, 200)
    assert_allclose(beta._polygamma(x, 2), [special.polygamma(k, x) for k in (1, 2)], rtol=1e-10)


def sandwich(by_cluster, estimate):
    scores = approx_fprime(estimate, by_cluster, centered=True)
    bread = np.linalg.inv(-approx_hess(estimate, lambda at: by_cluster(at).sum()))
    assert scores.sum(axis=0) @ bread @ scores.sum(axis=0) < 1e-4
    return bread, bread @ scores.T @ scores @ bread


def test_the_sandwich_covers_all_the_predictors():
    d, t = sample(1, 30, 10), np.linspace(-6, 6, 41)[:, None]
    d["count"] *= np.random.default_rng(0).integers(1, 4, len(d))
    options = {"family": "negbin", "inflation": "~ z", "dispersion": "~ x"}
    model = semivc.model("count ~ x + (1|g)", d, **options)
    y, x, z = d[["count", "x", "z"]].to_numpy().T

    def by_cluster(b):
        eta, theta = b[0] + b[1] * x + b[6] * t, np.exp(b[2] + b[3] * x)
        sums = count_density("inflation", y, eta, b[4] + b[5] * z, theta).reshape(-1, 30, 10).sum(2)
        return special.logsumexp(sums - t**2 / 2, axis=0)

    def overall(b):
        return special.expit(-b[4] - b[5] * z) * np.exp(b[0] + b[1] * x + b[6] ** 2 / 2)

    fits = [model.fit(cov_type=kind) for kind in ("model", "CR0")]
    every = [[res, *res.parts.values()] for res in fits]
    estimate = np.concatenate([own.params for own in every[0]] + [fits[0].cov_re.iloc[0] ** 0.5])
    slopes = approx_fprime(estimate, overall, centered=True)
    for res, parts, cov in zip(fits, every, sandwich(by_cluster, estimate)):
        assert_allclose(
            np.concatenate([own.bse for own in parts]), np.diag(cov)[:6] ** 0.5, rtol=0.01
        )
        found = res.get_prediction(d, random_effects="average")
        assert_allclose(found.predicted_mean, overall(estimate), rtol=1e-3)
        assert_allclose(found.se_mean**2, np.einsum("na,ab,nb->n", slopes, cov, slopes), rtol=0.02)


@pytest.mark.parametrize("bars", ["", " + (1|g)"])
def test_a_variances_sandwich_allows_for_the_covariances_parameters(bars):
    d, rng = sample(2, 400, 4), np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(*[np.arange(4)] * 2))
    noise = rng.standard_t(7, (400, 4)) @ np.linalg.cholesky(0.6**lags).T
    z, x = (d[name].to_numpy().reshape(400, 4) for name in "zx")
    y = x + noise * np.exp(z / 4) + rng.normal(size=(400, 1)) * bool(bars)
    options = {"groups": "g", "cov_struct": "ar1", "time": "t", "dispersion": "~ z"}
    res = semivc.model(f"y ~ x{bars}", d.assign(y=y.ravel()), **options).fit(
        reml=False, cov_type="CR0"
    )
    resid, part = y - res.params["Intercept"] - res.params["x"] * x, res.parts["dispersion"]

    def by_cluster(b):
        sd = np.exp((b[0] + b[1] * z) / 2)
        cov = sd[:, :, None] * b[2] ** lags * sd[:, None] + b[3:].sum()
        squares = (resid * np.linalg.solve(cov, resid[:, :, None])[:, :, 0]).sum(axis=1)
        return -(np.linalg.slogdet(cov)[1] + squares) / 2

    estimate = np.r_[part.params, res.cov_struct_params["rho"], np.ravel(res.cov_re)]
    # The average information stands in for the observed one.
    assert_allclose(part.bse, np.diag(sandwich(by_cluster, estimate)[1])[:2] ** 0.5, rtol=0.05)


def test_two_variances_give_welchs_test():
    rng = np.random.default_rng(0)
    a, b = rng.normal(0, 1, 20), rng.normal(1, 3, 7)
    d = pd.DataFrame({"y": np.r_[a, b], "f": ["a"] * 20 + ["b"] * 7})
    res = semivc.model("y ~ f", d, dispersion="~ f").fit(cov_type="model")
    assert_allclose(
        res.parts["dispersion"].predict({"f": ["a", "b"]}),
        [a.var(ddof=1), b.var(ddof=1)],
        rtol=1e-3,
    )
    welch = stats.ttest_ind(b, a, equal_var=False)
    assert_allclose([res.tvalues.iloc[1], res.pvalues.iloc[1]], tuple(welch), rtol=5e-3)


def test_marginal_effects_are_those_of_the_overall_mean():
    d = sample()
    res = semivc.model("count ~ x + f", d, family="negbin", hurdle="~ x + z", groups="g").fit()
    effects, counts = (
        res.get_margeff(which=w).summary_frame().iloc[:, 0] for w in ("mean", "count")
    )

    def slope(predict, name, **options):
        up, down = (predict(d.assign(**{name: d[name] + h}), **options) for h in (1e-4, -1e-4))
        return (up - down).mean() / 2e-4

    assert_allclose(effects[["x", "z"]], [slope(res.predict, name) for name in "xz"], rtol=1e-5)
    assert "z" not in counts and counts["x"] == pytest.approx(
        slope(res.predict, "x", which="count")
    )
    mu, p = res.predict(d, which="count"), res.parts["hurdle"].predict(d)
    theta = res.family_params["theta"]
    assert_allclose(
        res.fittedvalues, (1 - p) * mu / (1 - (theta / (theta + mu)) ** theta), rtol=1e-6
    )
    row = pd.DataFrame({"f": ["a", "b", "c"], "x": d.x.mean(), "z": d.z.mean()})
    means, found = res.marginal_means("f").summary_frame(), res.get_prediction(row)
    assert_allclose(means[["estimate", "se"]].T, [found.predicted_mean, found.se_mean], rtol=1e-6)
