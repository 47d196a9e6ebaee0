import numpy as np
import pytest
from numpy.testing import assert_allclose

import semivc
from tests.parts.tools import R, real

pytestmark = pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")
SERIAL = {"cov_struct": "ar1", "time": "Time"}


def agrees(res, coef, se, errors=0.01):
    assert_allclose((res.params - coef) / se, 0, atol=0.02)
    assert_allclose(res.bse, se, rtol=errors)


@pytest.mark.parametrize(
    ("name", "bars", "options"),
    [
        ("alone", "", {}),
        ("slopes", " + (Time|Cow)", {}),
        ("serial", "", {"groups": "Cow", **SERIAL}),
        ("both", " + (1|Diet/Cow)", SERIAL),
    ],
)
def test_a_variance_is_nlmes(name, bars, options):
    r = R[name]
    model = semivc.model(f"protein ~ Time{bars}", real("milk"), dispersion="~ Time", **options)
    res, ml = (model.fit(cov_type="model", reml=reml) for reml in (True, False))
    agrees(res, r["coef"], r["se"])
    for own, key in ((res, "dispersion"), (ml, "by_ml")):
        part = own.parts["dispersion"]
        assert_allclose((part.params - r[key]) / part.bse, 0, atol=0.02)
    assert ml.llf == pytest.approx(r["llf"], abs=1e-3)
    constant = semivc.model(model.formula, real("milk"), dispersion="~ 1", **options)
    table = semivc.anova(constant.fit(cov_type="model"), res, reml=True)
    assert table.llf.iloc[1] == pytest.approx(r["reml"], abs=1e-3) and table.df_diff.iloc[1] == 1


COUNTS, SCORE, ORDINAL = "TICKS ~ high + (1|BROOD)", "score ~ Sweetness", {"family": "ordinal"}


@pytest.mark.parametrize(
    ("name", "data", "formula", "options"),
    [
        ("inflated", "ticks", COUNTS, {"family": "poisson", "inflation": "~ high"}),
        ("nested", "ticks", COUNTS + " + (1|LOCATION)", {"family": "poisson", "inflation": "high"}),
        ("hurdle", "ticks", COUNTS, {"family": "negbin", "hurdle": "~ high"}),
        ("theta", "ticks", COUNTS, {"family": "negbin", "dispersion": "~ high"}),
        ("gamma", "milk", "protein ~ Time + (1|Cow)", {"family": "gamma", "dispersion": "~ Time"}),
        (
            "beta",
            "cd4",
            "share ~ visit + (1|id)",
            {"family": "beta", "link": "probit", "dispersion": "~ visit"},
        ),
    ],
)
def test_several_predictors_are_glmmtmbs(name, data, formula, options):
    r, d = R[name], real(data)
    res = semivc.model(formula, d, **options).fit(integration="laplace", cov_type="model")
    (part,) = res.parts.values()
    agrees(res, r["coef"], r["se"])
    agrees(part, r["part"], r["part_se"])
    assert res.llf == pytest.approx(r["llf"], abs=2e-3)
    assert res.aic == pytest.approx(
        2 * (5 + (name in ("nested", "hurdle")) - (name == "gamma") - res.llf)
    )
    if "mean" in r:
        found = res.get_prediction(d.iloc[[0, 199, 399]])
        assert_allclose(found.predicted_mean, r["mean"], rtol=2e-3)
        assert_allclose(found.se_mean, r["mean_se"], rtol=0.01)


@pytest.mark.parametrize(
    ("name", "data", "formula", "options", "nodes"),
    [
        ("probit", "carrots", SCORE + " + (1|Consumer)", {**ORDINAL, "link": "probit"}, 15),
        ("cloglog", "carrots", SCORE, {**ORDINAL, "link": "cloglog"}, "auto"),
        ("loglog", "carrots", SCORE, {**ORDINAL, "link": "loglog"}, "auto"),
        ("shares", "cd4", "share ~ visit + (1|id)", {"family": "beta"}, 1),
        ("root", "ticks", "TICKS ~ C(YEAR)", {"family": "negbin", "link": "sqrt"}, "auto"),
        ("limits", "mroz", "hours ~ educ + kidslt6", {"limits": (0, 2000)}, "auto"),
    ],
)
def test_shares_links_and_limits_are_rs(name, data, formula, options, nodes):
    r = R[name]
    d = semivc.datasets.load(data) if data == "mroz" else real(data)
    res = semivc.model(formula, d, **options).fit(integration=nodes, cov_type="model")
    agrees(res, r["coef"], r["se"])
    assert res.llf == pytest.approx(r["llf"], abs=2e-3)
    assert_allclose(res.family_params, r.get("family", np.zeros(0)), rtol=2e-3, atol=2e-3)
    assert res.scale == pytest.approx(r.get("scale", 1), rel=1e-4)
