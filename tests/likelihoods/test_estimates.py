import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import semivc
from semivc.datasets import load
from semivc.engine.marginal import integrators, modes
from tests.likelihoods.samples import OPTIONS, cluster_loglikes, own_parameters, responses

R = json.loads((Path(__file__).parents[1] / "reference" / "likelihoods.json").read_text())
PROBIT = sm.families.Binomial(sm.families.links.Probit())
TICKS = "TICKS ~ C(YEAR) + (1|BROOD) + (1|LOCATION)"
CASES = {
    "logit": ("contraception", "use ~ I(age) + U + (1|district)", "binomial", "auto"),
    "probit": ("contraception", "use ~ I(age) + U + (1|district)", PROBIT, "auto"),
    "slopes": ("contraception", "use ~ I(age) + U + (U|district)", "binomial", "laplace"),
    "nested": ("ticks", TICKS, "poisson", "auto"),
    "negbin": ("ticks", TICKS, "negbin", "auto"),
    "gamma": ("milk", "protein ~ Time + (1|Cow)", "gamma", 1),
    "ordinal": ("carrots", "score ~ Sweetness + Bitter + (1|Consumer)", "ordinal", 21),
    "crossed": ("carrots", "score ~ sens1 + (1|Consumer) + (1|Product)", "ordinal", "auto"),
}


def data(name):
    d = load(name).dropna()
    if name == "carrots":
        d = d[d.Consumer <= np.unique(d.Consumer)[39]]
        return d.assign(score=d.Preference.clip(lower=3))
    return d.assign(U=(d.urban == "Y") * 1) if name == "contraception" else d


@pytest.mark.filterwarnings("ignore:The response is overdispersed")
@pytest.mark.parametrize("name", CASES)
def test_against_r(name):
    (source, formula, family, integration), want = CASES[name], R[name]
    model = semivc.model(formula, data(source), family=family)
    res = model.fit(integration=integration, cov_type="model")
    assert_allclose((res.params - want["coef"]) / want["se"], 0, atol=0.005)
    assert_allclose(res.bse, want["se"], rtol=0.005)
    assert_allclose(np.diag(res._fit.variances.cov_re), want["variances"], rtol=0.003)
    assert res.llf == pytest.approx(want["llf"], abs=0.005)
    assert res.scale == pytest.approx(want.get("scale", 1), rel=1e-3)
    assert_allclose(res.family_params, want.get("family", []), rtol=1e-3, atol=1e-3)
    if "family_se" in want:
        assert_allclose(
            [p.se for p in res._fit.variances.family_params], want["family_se"], rtol=0.005
        )
    if "effects" in want:
        effects = res.random_effects["BROOD"] if name == "nested" else res.random_effects
        assert_allclose(effects.iloc[:5, 0], want["effects"], atol=2e-3)
        assert res.aic == pytest.approx(want["aic"], abs=0.01)


def test_tobit_against_survreg():
    want, options = R["tobit"], {"event": "inlf", "censored": "left", "groups": "age"}
    model = semivc.model("hours ~ educ + kidslt6", load("mroz"), **options)
    res, robust = model.fit(cov_type="model"), model.fit(cov_type="CR0")
    assert_allclose(
        [*res.params, res.scale, res.llf], [*want["coef"], want["scale"], want["llf"]], rtol=1e-5
    )
    assert_allclose([res.bse, robust.bse], [want["se"], want["clustered"]], rtol=1e-3)
    se = robust.variance_components.se.iloc[0] / robust.scale / 2
    assert se == pytest.approx(want["clustered_log_sd"], rel=1e-3)


def test_negbin_and_ordinal_against_statsmodels():
    d = responses(2)
    res = semivc.model("spread ~ x + u", d, family="negbin", offset=d.z / 9).fit(cov_type="model")
    want = smf.negativebinomial("spread ~ x + u", d, offset=d.z / 9).fit(
        disp=0, method="newton", start_params=[*res.params, 1]
    )
    assert_allclose([*res.params, 1 / res.family_params["theta"]], want.params, rtol=1e-5)
    assert_allclose([*res.bse, res.aic], [*want.bse[:-1], want.aic], rtol=1e-3)
    res = semivc.model("score ~ x + u", d, family="ordinal").fit(cov_type="model")
    want = OrderedModel(d.score, d[["x", "u"]], distr="logit").fit(disp=0, method="newton")
    assert_allclose(res.predict(d), want.predict(d[["x", "u"]]), atol=1e-5)
    assert_allclose([*res.bse, res.aic], [*want.bse[:2], want.aic], rtol=1e-3)
    assert list(res.family_params.index) == ["1|2", "2|3", "3|4"]


@pytest.mark.parametrize("response", OPTIONS)
def test_the_maximum_and_its_sandwich_against_direct_integration(response):
    d = responses(3, 48, sd=2.0 if response in ("binary", "score") else 1.0)
    model = semivc.model(f"{response} ~ x + u + (1|g)", d, groups="top", **OPTIONS[response])
    res, plain = model.fit(cov_type="CR0"), model.fit(cov_type="model")
    x, k = d.assign(Intercept=1)[res.params.index].to_numpy(), len(res.params)
    best = np.r_[res.params, res.cov_re.iloc[0, 0], own_parameters(res, response)]

    def loglikes(v):
        return cluster_loglikes(response, d, x @ v[:k], v[k], v[k + 1 :])

    scores = approx_fprime(best, loglikes, centered=True).reshape(-1, 4, len(best)).sum(axis=1)
    bread = -np.linalg.inv(approx_hess(best, lambda v: loglikes(v).sum()))
    errors, robust = np.sqrt(np.diag(bread)), np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert res.llf == pytest.approx(loglikes(best).sum(), abs=0.01)
    assert_allclose(bread @ scores.sum(axis=0) / errors, 0, atol=0.01)
    assert_allclose([*plain.bse, plain.variance_components.se.iloc[0]], errors[: k + 1], rtol=0.01)
    own = [p.se for p in res._fit.variances.family_params]
    assert_allclose([*res.bse, *own], [*robust[:k], *robust[k + 1 :][: len(own)]], rtol=0.01)
    assert (model.fit().bse > res.bse).all()


def test_two_effects_against_direct_integration():
    d = responses(4, 40, sd=2)
    d["binary"] = (np.random.default_rng(4).logistic(d.x * (d.g % 3) + d.g % 4) > 1.5) * 1
    res = semivc.model("binary ~ x + (x|g)", d, family="binomial").fit()
    t = np.stack(np.meshgrid(*[np.linspace(-6, 6, 49)] * 2)).reshape(2, -1)
    values, vectors = np.linalg.eigh(res.cov_re)
    a, b = (vectors * np.sqrt(np.abs(values))) @ t + res.params.to_numpy()[:, None]
    rows = special.log_expit((2 * d.binary.to_numpy() - 1) * (a[:, None] + np.outer(b, d.x)))
    sums = pd.DataFrame(rows.T).groupby(d.g).sum() + stats.norm.logpdf(t).sum(axis=0)
    assert res.llf == pytest.approx(
        (special.logsumexp(sums, axis=1) + np.log(1 / 16)).sum(), abs=0.01
    )


def test_auto_takes_more_nodes_for_a_larger_variance():
    nodes = []
    for sd in (0.5, 4):
        model = semivc.model("binary ~ s(u) + x + (1|g)", responses(5, 150, sd), family="binomial")
        res, exact = model.fit(), model.fit(integration=101)
        assert_allclose((res.params - exact.params) / exact.bse, 0, atol=0.01)
        table = exact.variance_components.iloc[0]
        assert abs(res.cov_re.iloc[0, 0] - table.variance) < 0.01 * table.se
        nodes.append(res._fit.variances.nuisance.nodes)
    assert nodes[0] == 7 < nodes[1]
    assert model.fit(integration="pql").cov_re.iloc[0, 0] < table.variance / 2


@pytest.mark.parametrize("response", ["spread", "score"])
def test_weights_count_rows(response):
    d = responses(6, 30).assign(w=lambda d: 1 + d.h % 3)
    formula, long = f"{response} ~ x + (1|g)", d.loc[d.index.repeat(d.w)]
    a = semivc.model(formula, d, weights="w", **OPTIONS[response]).fit(cov_type="CR0")
    b = semivc.model(formula, long, **OPTIONS[response]).fit(cov_type="CR0")
    assert_allclose(
        [*a.params, *a.bse, *a.family_params], [*b.params, *b.bse, *b.family_params], rtol=2e-3
    )


def test_censoring_mirrors_and_scales():
    d, formula = responses(7), "level ~ s(u) + x + (1|g)"
    left = semivc.model(formula, d, **OPTIONS["level"]).fit()
    right = semivc.model(formula, d.assign(level=5e7 - 1e6 * d.level), event="seen").fit()
    assert_allclose(right.curves(), 5e7 - 1e6 * left.curves(), rtol=1e-5)
    assert_allclose(
        [right.bse.iloc[0], right.scale**0.5], 1e6 * np.r_[left.bse, left.scale**0.5], rtol=1e-3
    )
    halved = semivc.model(formula, d.assign(w=4.0), weights="w", **OPTIONS["level"]).fit()
    assert_allclose([halved.scale, halved.llf], [4 * left.scale, left.llf], rtol=1e-4)


def test_thresholds_absorb_a_covariates_origin():
    d, formula = responses(8), "score ~ s(u) + x + (1|g)"
    near, far = (
        semivc.model(formula, d.assign(x=d.x + c), family="ordinal").fit() for c in (0, 2e3)
    )
    assert_allclose(
        [*far.params, *far.bse, far.llf], [*near.params, *near.bse, near.llf], rtol=1e-4
    )
    assert_allclose(far.family_params - 2e3 * far.params["x"], near.family_params, atol=1e-4)
    frames = [res.get_prediction().summary_frame() for res in (near, far)]
    assert_allclose(*frames, atol=1e-4)


@pytest.mark.parametrize("response", ["binary", "spread", "score", "level"])
def test_every_method_reaches_the_same_likelihood(response):
    d = responses(9, 50)
    model = semivc.model(f"{response} ~ s(u) + x + (1|g)", d, **OPTIONS[response])
    want = semivc.model(f"{response} ~ u + x + (1|g)", d, **OPTIONS[response]).fit()
    for res in (model.fit(penalty=np.inf), model.fit(bandwidth=1e8)):
        assert_allclose([res.llf, *res.bse], [want.llf, want.bse["x"]], rtol=2e-3)
        assert_allclose(res.predict(d), want.predict(d), rtol=1e-3, atol=1e-3)
    drawn = model.fit(penalty=np.inf, cov_type="bootstrap", n_boot=499)
    assert_allclose(drawn.conf_int(), want.conf_int().loc[["x"]], atol=0.5 * want.bse["x"])


@pytest.mark.parametrize("response", ["spread", "score", "level"])
def test_selection_and_storage(response, tmp_path):
    d = responses(10, 100)
    d[response] = d[response] if response != "score" else d.score.clip(upper=3)
    chosen = semivc.model(f"{response} ~ s(u) + vc(x, u) + (1|g)", d, **OPTIONS[response]).select()
    res = chosen.results
    assert list(res.params.index) == ["x"] and res.test_constant("Intercept").pvalue < 0.01
    res.save(tmp_path / "fit.semivc")
    again = semivc.load(tmp_path / "fit.semivc")
    frames = [r.get_prediction(d, random_effects="average").summary_frame() for r in (res, again)]
    assert frames[0].equals(frames[1]) and res.simulate().equals(again.simulate())
    assert str(again.summary()) == str(res.summary())


def test_overdispersion_is_not_fitted_as_wiggles():
    d = responses(11, 120)
    d["spread"] = np.random.default_rng(11).poisson(
        np.exp(2 + np.sin(3 * d.u)) * stats.expon.ppf(stats.norm.cdf(d.z))
    )
    for formula in ("spread ~ s(u)", "spread ~ s(u) + (1|g)"):
        with pytest.warns(semivc.SemivcWarning, match="overdispersed.*negbin"):
            assert semivc.model(formula, d, family="poisson").fit().edf < 6
    sound = semivc.model("count ~ s(u) + x + (1|g)", d, family="poisson").fit()
    assert 0.8 < sound._fit.statistics.dispersion < 1.15


@pytest.mark.parametrize("response", ["binary", "score", "level"])
def test_loglike_is_the_profile_likelihood(response):
    model = semivc.model(
        f"{response} ~ s(u) + x + I(z + 3 * u) + (1|g)", responses(12), **OPTIONS[response]
    )
    res = model.fit(cov_type="model")
    assert model.loglike(res.params) == pytest.approx(res.llf, abs=1e-4)
    assert_allclose(model.score(res.params) * res.bse, 0, atol=1e-3)
    # Beside a penalised curve the errors also allow for its bias.
    formula = f"{response} ~ bs(u, df=4) + x + (1|g)"
    model = semivc.model(formula, responses(12), **OPTIONS[response])
    res = model.fit(cov_type="model")
    assert_allclose(
        np.diag(np.linalg.inv(model.information(res.params))) ** 0.5, res.bse, rtol=0.03
    )


def test_pql_gives_the_first_releases_numbers():
    formula = "use ~ age + livch + (urban|district)"
    res = semivc.model(formula, load("contraception"), family="binomial").fit(integration="pql")
    found = [res.params["age"], res.bse["age"], res.cov_re.iloc[0, 0], res.llf]
    assert_allclose(found, [-0.02487942, 0.007124254, 0.4305587, -1209.5103], rtol=1e-5)


@pytest.mark.parametrize("response", ["binary", "score"])
def test_many_effects_agree_with_the_general_path(response, monkeypatch):
    d = responses(1, 400).assign(g=lambda d: d.g // 8)
    slopes = np.random.default_rng(2).normal(size=(50, 2))[d.g]
    d["x"], d["z"] = d.x + slopes[:, 0] * d.score / 3, d.z + slopes[:, 1] * d.score / 3
    model = semivc.model(f"{response} ~ x + (x + z + u + h|g)", d, **OPTIONS[response])
    quick = model.fit()
    monkeypatch.setattr(integrators, "_FEW_PARAMETERS", 100)
    monkeypatch.setattr(
        modes.ModeFinder,
        "_system",
        lambda self, a, w: modes.EffectSystem(self.layout, a * w[:, None] ** 0.5),
    )
    exact = model.fit()
    assert quick.converged and exact.converged
    assert quick.llf == pytest.approx(exact.llf, abs=1e-3)
    assert 0 < ((quick.params - exact.params) / exact.bse).abs().max() < 0.01
    assert_allclose(quick.bse, exact.bse, rtol=0.01)
    a, b = quick.variance_components, exact.variance_components
    assert ((a - b).abs().max(axis=1) < 0.01 * b.se).all()


def test_a_basis_that_grows_ends_where_a_cold_start_does(monkeypatch):
    rng = np.random.default_rng(0)
    g, u = np.arange(3000) // 10, rng.random(3000)
    d = {"y": rng.poisson(np.exp(1 + np.sin(45 * u) + rng.normal(0, 0.3, 300)[g])), "u": u, "g": g}
    model = semivc.model("y ~ s(u) + (1|g)", d, family="poisson")
    grown = model.fit()
    size = grown._fit.curves[0].basis.size
    assert size > 20
    monkeypatch.setattr("semivc.estimators.spline.starting_size", lambda *_: size)
    band = model.fit().band("Intercept")
    assert ((grown.band("Intercept") - band).abs().max(axis=1) < 0.01 * band.se).all()


def test_pql_with_an_idle_second_factor_is_that_of_one_factor():
    # The two halves of each cluster hold the same rows, so their variance is zero.
    d = pd.concat([responses().assign(half=half) for half in "ab"])
    one, two = (
        semivc.model(f"count ~ x + (1|{groups})", d, family="poisson").fit(integration="pql")
        for groups in ("g", "g/half")
    )
    assert_allclose([two.params, two.bse], [one.params, one.bse], rtol=1e-3)
