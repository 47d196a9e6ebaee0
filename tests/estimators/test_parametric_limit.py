"""With straight-line curves, the model must be lme4's, clubSandwich's and statsmodels'."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semivc
from semivc import datasets
from tests.helpers import CD4, HUGE, sample

LIMITS = [{"bandwidth": HUGE}, {"penalty": np.inf}]


def assert_robust(res, want, rtol):
    assert_allclose(res.params, want["coef"], rtol=rtol)
    assert_allclose(res.bse, want["se"], rtol=rtol)
    assert_allclose(res.df_params, want["df"], rtol=rtol)
    joint = res.wald_test(np.eye(len(res.params)))
    assert_allclose([joint.statistic, joint.df_denom], [want["f"], want["f_df"]], rtol=10 * rtol)


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize(
    ("key", "bar"),
    [("lmer", "(visit|id)"), ("lmer_uncorrelated", "(visit||id)"), ("lmer_weighted", "(1|id)")],
)
def test_lme4(cd4, frozen, limit, key, bar):
    weights = 1 + cd4.visit if key == "lmer_weighted" else None
    model = semivc.model(CD4.replace("(visit|id)", bar), cd4, weights=weights)
    res, want = model.fit(cov_type="model", **limit), frozen[key]
    assert_allclose(res.params, [want["coef"][n] for n in ("smoke", "age")], rtol=1e-4)
    assert_allclose(res.bse, [want["se"][n] for n in ("smoke", "age")], rtol=1e-4)
    assert_allclose(res.cov_re, want["cov_re"], rtol=1e-4)
    assert_allclose(res.scale, want["scale"], rtol=1e-5)
    assert_allclose(res.random_effects[:5], want["effects"], atol=1e-3)
    line = want["coef"]["precd4"] + 2 * want["coef"]["precd4:visit"]
    assert_allclose(res.curves([2.0])["precd4"], line, rtol=1e-5)


@pytest.mark.parametrize("limit", LIMITS)
def test_clubsandwich(cd4, frozen, limit):
    assert_robust(semivc.model(CD4, cd4).fit(**limit), frozen["lmer"]["robust"], 1e-4)
    plain = semivc.model(CD4.removesuffix(" + (visit|id)"), cd4, groups="id")
    assert_robust(plain.fit(**limit), frozen["lm"], 1e-7)
    women = datasets.load("contraception")
    logit = semivc.model(
        "use ~ vc(1 + urban, age) + livch", women, family="binomial", groups="district"
    )
    assert_robust(logit.fit(**limit), frozen["glm"], 1e-5)


@pytest.mark.parametrize("limit", LIMITS)
def test_within_estimator(frozen, limit):
    few = datasets.load("wagepan").query("nr < 1000")
    res = semivc.model("lwage ~ vc(1 + hours, exper) + union + married + fe(nr)", few).fit(**limit)
    assert_robust(res, frozen["within"], 1e-6)
    dummies = smf.ols("lwage ~ union + married + hours * exper + C(nr)", few).fit()
    assert_allclose(res.predict(few, random_effects=True), dummies.fittedvalues, rtol=1e-7)
    assert_allclose([res.scale, res.llf], [dummies.scale, dummies.llf], rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The response is overdispersed")
def test_mixed_fits_are_close_to_glmer_and_mgcv(frozen):
    women = datasets.load("contraception")
    model = semivc.model(
        "use ~ vc(1 + urban, age) + livch + (1|district)", women, family="binomial"
    )
    lines, want = model.fit(penalty=np.inf, integration="laplace"), frozen["glmer"]
    assert_allclose(lines.params, [want["coef"][f"livch{k}"] for k in ("1", "2", "3+")], rtol=0.02)
    assert_allclose(lines.cov_re, want["cov_re"], rtol=0.06)
    assert lines.llf == pytest.approx(want["llf"], abs=0.1)
    res, want = model.fit(), frozen["gam"]
    assert_allclose(res.params, want["livch"], atol=0.03)
    assert_allclose(res.cov_re, want["variance"], rtol=0.06)
    assert (
        np.abs(res.curves(want["at"])["Intercept"] - want["baseline"]) < 0.3 * np.array(want["se"])
    ).all()

    counts = semivc.model(
        "deaths ~ uvb + offset(np.log(expected)) + (1|region)",
        datasets.load("melanoma"),
        family="poisson",
    )
    res, want = counts.fit(), frozen["glmer_poisson"]
    assert_allclose(res.params, list(want["coef"].values()), atol=0.01)
    assert_allclose(res.cov_re, want["cov_re"], rtol=0.05)


def glm_sample(family):
    d, rng = sample(1), np.random.default_rng(1)
    d["n"], d["o"] = rng.integers(1, 6, len(d)), rng.uniform(0, 0.1, len(d))
    mean = np.exp(0.5 + 0.2 * d.x * d.u + 0.1 * d.z)
    if isinstance(family, sm.families.Binomial):
        d["y"] = rng.binomial(d.n, mean / (1 + mean)) / d.n
    elif isinstance(family, (sm.families.Poisson, sm.families.NegativeBinomial)):
        d["y"] = rng.poisson(mean)
    else:
        d["y"] = rng.gamma(20, mean / 20)
    return d


@pytest.mark.parametrize("options", [*LIMITS, {"method": "published", "bandwidth": HUGE}])
@pytest.mark.parametrize(
    "family",
    [
        sm.families.Binomial(),
        sm.families.Binomial(sm.families.links.Probit()),
        sm.families.Binomial(sm.families.links.CLogLog()),
        sm.families.Poisson(),
        sm.families.NegativeBinomial(alpha=0.5),
        sm.families.Gamma(sm.families.links.Log()),
        sm.families.Gamma(),
        sm.families.Gaussian(sm.families.links.Log()),
    ],
    ids=lambda f: f"{type(f).__name__}-{type(f.link).__name__}",
)
@pytest.mark.filterwarnings("ignore:The InversePower link", "ignore:The response is overdisp")
def test_glm(family, options):
    d = glm_sample(family)
    res = semivc.model("y ~ vc(1 + x, u) + z + offset(o)", d, family=family, weights="n").fit(
        cov_type="model", **options
    )
    want = smf.glm("y ~ x * u + z", d, family=family, offset=d.o, var_weights=d.n).fit(tol=1e-12)
    assert_allclose(res.params, want.params[["z"]], rtol=1e-5)
    assert_allclose(res.bse, want.bse[["z"]], rtol=1e-5)
    assert_allclose(res.fittedvalues, want.fittedvalues, rtol=1e-5)
    assert_allclose(res.scale, want.scale, rtol=1e-5)


def test_overdispersion_on_request():
    d = datasets.load("melanoma")
    res = semivc.model("deaths ~ uvb + offset(np.log(expected))", d, family="poisson").fit(
        scale="X2", cov_type="model"
    )
    want = smf.glm("deaths ~ uvb", d, family=sm.families.Poisson(), exposure=d.expected).fit(
        scale="X2"
    )
    assert_allclose([res.scale, *res.bse], [want.scale, *want.bse], rtol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("model", "nonrobust"), ("CR0", "HC0"), ("robust", "HC2")]
)
@pytest.mark.parametrize("clusters", [40, 300])
def test_weighted_least_squares(ours, theirs, clusters):
    d = sample(2, clusters)
    res = semivc.model("y ~ x * f + z", d, weights="w").fit(cov_type=ours)
    want = smf.wls("y ~ x * f + z", d, weights=d.w).fit(cov_type=theirs)
    assert list(res.params.index) == list(want.params.index)
    assert_allclose(res.params, want.params, rtol=1e-9)
    # Above 1,000 clusters, low leverages are corrected to first order.
    assert_allclose(res.bse, want.bse, rtol=1e-9 if clusters == 40 else 1e-3)
    assert_allclose([res.llf, res.aic, res.bic], [want.llf, want.aic, want.bic], rtol=1e-9)


def test_exchangeable_gee():
    d = datasets.load("wagepan")
    res = semivc.model(
        "union ~ vc(married, exper) + educ",
        d,
        family="binomial",
        groups="nr",
        cov_struct="exchangeable",
    ).fit(penalty=np.inf, cov_type="CR0")
    want = smf.gee(
        "union ~ married + married:exper + educ",
        "nr",
        d,
        family=sm.families.Binomial(),
        cov_struct=sm.cov_struct.Exchangeable(),
    ).fit(ctol=1e-10)
    assert_allclose(res.params, want.params[res.params.index], rtol=1e-3)
    assert_allclose(res.bse, want.bse[res.params.index], rtol=1e-3)
    assert_allclose(res.tidy("variance").estimate[0], want.cov_struct.dep_params, rtol=1e-3)
