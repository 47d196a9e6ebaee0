import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.miscmodels.ordinal_model import OrderedModel

import semivc
from tests.helpers import sample

pytestmark = pytest.mark.filterwarnings("ignore:The response is overdispersed")


@pytest.fixture(scope="module")
def d():
    d, rng = sample(), np.random.default_rng(1)
    d["k"] = rng.negative_binomial(2, 2 / (2 + np.exp(1 + d.x / 2)))
    d["n"] = d.k + rng.integers(1, 9, len(d))
    high = {name + "_high": 1 * (d[name] > d[name].median()) for name in "yw"}
    return d.assign(p=d.k / d.n, cost=np.exp(d.y / 3), iv=d.x + d.w, grade=d.k.clip(0, 3), **high)


def fit(formula, data, options=None, **settings):
    return semivc.model(formula, data, **settings).fit(**options or {})


BINOMIAL = sm.families.Binomial()
SAME = {
    "ols": lambda d: (fit("y ~ x", d), smf.ols("y ~ x + I(2 * x)", d).fit()),
    "arrays": lambda d: (fit("y ~ 0 + x", d), sm.OLS(d.y.to_numpy(), d.x.to_numpy()).fit()),
    "wls": lambda d: (fit("y ~ x", d, weights="t"), smf.wls("y ~ x", d, weights=d.t).fit()),
    "dummies": lambda d: (fit("y ~ x + fe(g)", d), smf.ols("y ~ x + C(g)", d).fit()),
    "mixed": lambda d: (
        fit("y ~ x + (1|g)", d),
        smf.mixedlm("y ~ x", d, groups="g").fit(reml=False),
    ),
    "trials": lambda d: (
        fit("cbind(k, n - k) ~ x", d, family="binomial"),
        smf.glm("p ~ x", d, family=BINOMIAL, var_weights=d.n).fit(),
        smf.glm("k + I(n - k) ~ x", d, family=BINOMIAL).fit(),
    ),
    "logit": lambda d: (
        fit("y_high ~ x", d, family="binomial"),
        smf.logit("y_high ~ x", d).fit(disp=0),
    ),
    "negbin": lambda d: (
        fit("k ~ x", d, family="negbin"),
        smf.negativebinomial("k ~ x", d).fit(disp=0),
    ),
    "ordinal": lambda d: (
        fit("grade ~ x", d, family="ordinal"),
        OrderedModel(d.grade, d[["x"]], distr="logit").fit(method="bfgs", disp=0),
    ),
    "shuffled": lambda d: (fit("y ~ x", d), fit("y ~ x", d[::-1].reset_index(drop=True))),
    "shuffled binary": lambda d: [fit("y_high ~ x", e, family="binomial") for e in (d, d[::-1])],
}


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
@pytest.mark.parametrize("name", SAME)
def test_one_model_has_one_aic(name, d):
    table = semivc.compare(SAME[name](d))
    assert table.delta_aic.max() < (0.1 if name == "mixed" else 1e-3)
    assert np.ptp(table.bic) < 0.1


def test_likelihoods_of_the_same_data_are_ranked(d):
    poisson, negbin = (fit("k ~ x", d, family=name) for name in ("poisson", "negbin"))
    gap = 2 * (negbin.llf - poisson.llf) - 2
    assert semivc.compare([poisson, negbin]).delta_aic.tolist() == pytest.approx([gap, 0])
    densities = [fit("cost ~ x", d, **o) for o in ({}, {"family": "gamma"}, {"weights": "t"})]
    table = semivc.compare(densities)
    assert table.aic.tolist() == pytest.approx([res.aic for res in densities])
    assert table.delta_aic.idxmin() == "(2)"


def test_a_gam_counts_its_effective_df(d):
    splines = BSplines(d[["u"]], df=[12], degree=[3])
    gam = GLMGam.from_formula("y ~ x", d, smoother=splines, alpha=[1.0]).fit()
    row = semivc.compare([gam]).iloc[0]
    assert (row.edf, row.aic) == pytest.approx((gam.edf.sum(), 2 * (gam.edf.sum() - gam.llf)))


def counts(d, options=None, **settings):
    return fit("k ~ x", d, options, family="poisson", **settings)


REFUSED = [
    ("family", lambda d: [fit("k ~ x", d), counts(d)]),
    ("responses", lambda d: [fit(f"{y}_high ~ x", d, family="binomial") for y in "yw"]),
    ("responses", lambda d: [fit(f"{y}.rank() ~ x", d) for y in "yw"]),
    ("responses", lambda d: [fit("y ~ x", d), fit("np.log(cost) ~ x", d)]),
    ("rows", lambda d: [fit("y ~ x", d[1:]), fit("y ~ x", d[:-1])]),
    ("weights", lambda d: [counts(d), counts(d, weights="n")]),
    ("frequency", lambda d: [fit("y ~ x", d), smf.glm("y ~ x", d, freq_weights=d.n).fit()]),
    ("REML", lambda d: [fit("y ~ x + (1|g)", d), smf.mixedlm("y ~ x", d, groups="g").fit()]),
    ("quasi", lambda d: [counts(d), counts(d, {"scale": "X2"})]),
    ("quasi", lambda d: [counts(d), counts(d, groups="g", cov_struct="exchangeable")]),
    ("quasi", lambda d: [fit("k ~ x + (1|g)", d, {"integration": "pql"}, family="poisson")]),
    ("quasi", lambda d: [fit("cost ~ x", d, family="poisson")]),
    ("quasi", lambda d: [fit("y ~ x", d), smf.gee("y ~ x", "g", d).fit()]),
    ("RLM", lambda d: [fit("y ~ x", d), smf.rlm("y ~ x", d).fit()]),
    ("censored", lambda d: [fit("y ~ x", d), fit("y ~ x", d, event=d.w < 0.8)]),
    ("side", lambda d: [fit("y ~ x", d, event=d.w < 0.8, censored=s) for s in ("left", "right")]),
    ("instruments", lambda d: [fit("y ~ x", d), fit("y ~ x", d, instruments="x ~ iv")]),
    ("sampling", lambda d: [fit("y ~ x", d, weights="n", weight_type="sampling")]),
]


@pytest.mark.parametrize(("reason", "make"), REFUSED)
def test_other_likelihoods_are_not_ranked_with_or_without_their_data(reason, make, d):
    with pytest.warns(semivc.SemivcWarning, match=reason):
        fits = make(d)
        assert semivc.compare(fits).delta_aic.isna().all()
    for i, res in enumerate(fits):
        if isinstance(res, semivc.Results):
            res.remove_data()
            fits[i] = pickle.loads(pickle.dumps(res))
    with pytest.warns(semivc.SemivcWarning, match=reason):
        assert semivc.compare(fits).delta_aic.isna().all()


def test_compare_takes_only_results(d):
    with pytest.raises(semivc.SemivcError, match=r"Model \(1\) is a VaryingCoefficient.*fit\(\)"):
        semivc.compare([semivc.model("y ~ x", d)])


def test_a_model_without_curves_is_not_called_a_spline():
    fits = [semivc.model(formula, sample()).fit() for formula in ("y ~ x", "y ~ s(u)")]
    plain, curved = semivc.compare(fits)["method"]
    assert curved == "spline" and plain != "spline" and plain in str(fits[0].summary())
