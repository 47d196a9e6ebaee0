"""Stata's and fixest's errors, HAC errors and a stratified survey's, against R and statsmodels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semivc
from tests.generated.members import reopened

R = json.loads((Path(__file__).parents[1] / "reference/econometrics.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore:There are only", "ignore:The basis")


def load(name):
    if name in ("castle", "ragged"):
        d = semivc.datasets.load("castle")
        d = d.assign(region=d.state % 7, count=np.exp(d.l_homicide).round())
        return d if name == "castle" else d[((d.index + 1) % 7 != 0) & (d.year != 2003)]
    return semivc.datasets.load(name)


MEAN = "l_homicide ~ post + poverty"
FITS = {
    "rows": (MEAN, "castle", {}),
    "clusters": (MEAN, "castle", {"groups": "state"}),
    "nested": (f"{MEAN} + fe(state + year)", "ragged", {}),
    "wider": (f"{MEAN} + fe(state + region:year)", "castle", {"groups": "region"}),
    "across": (f"{MEAN} + fe(state + region:year)", "castle", {}),
    "apart": (f"{MEAN} + fe(year)", "castle", {"groups": "state", "weights": "popwt"}),
    "two_way": ("lwage ~ union + married + fe(nr + year)", "wagepan", {"groups": ["nr", "year"]}),
    "slopes": (f"{MEAN} + fe(state[year]) + fe(year)", "ragged", {}),
    "other_slopes": ("l_homicide ~ post + fe(state) + fe(year[poverty])", "castle", {}),
    "poisson": ("count ~ post + poverty + fe(state + year)", "castle", {"family": "poisson"}),
    "poisson_slopes": (
        "count ~ post + poverty + fe(state[year] + year)",
        "castle",
        {"family": "poisson"},
    ),
    "logit": ("union ~ married + educ", "wagepan", {"family": "binomial", "groups": "nr"}),
    "instruments": (
        "lwage ~ educ + black + fe(region66)",
        "card",
        {"instruments": "educ ~ nearc4"},
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_cr1_is_fixests(name):
    formula, data, options = FITS[name]
    res = semivc.model(formula, load(data), **options).fit(cov_type="CR1")
    for member, expected in R["fits"][name].items():
        assert_allclose(getattr(res, member), expected, rtol=2e-5, atol=1e-8, err_msg=member)


def test_a_two_way_covariance_is_mended_as_fixests():
    model = semivc.model("l_homicide ~ post + C(year)", load("castle"), groups=["state", "year"])
    with pytest.warns(semivc.SemivcWarning, match="negative eigenvalues"):
        assert_allclose(model.fit(cov_type="CR1").bse, R["negative"], rtol=1e-6)


def test_cr1_has_statas_joint_test_and_serves_curves():
    d = load("castle")
    res = semivc.model(MEAN, d, groups="state").fit(cov_type="CR1")
    ols = smf.ols(MEAN, d).fit(cov_type="cluster", cov_kwds={"groups": d.state}, use_t=True)
    assert res.f_test("post, poverty").pvalue == pytest.approx(ols.f_test("post, poverty").pvalue)
    model = semivc.model("l_homicide ~ vc(1 + post, poverty)", d, groups="state")
    plain, scaled = (model.fit(penalty=0, knots=1, cov_type=kind) for kind in ("CR0", "CR1"))
    assert_allclose(scaled.band("post").se / plain.band("post").se, (50 / 49 * 549 / 540) ** 0.5)
    assert "CR1 by state" in str(reopened(scaled).summary())


def test_newey_west_is_statsmodels():
    d = semivc.datasets.load("seatbelts").assign(t=lambda d: d.year + (d.month - 1) / 12)
    d["day"] = pd.to_datetime(d[["year", "month"]].assign(day=1))
    formula, hac = "drivers ~ law + kms", {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}}
    for time in ("t", "day", d.t.round(2), d.day + pd.offsets.BMonthEnd()):
        res = semivc.model(formula, d, time=time).fit(cov_type="HAC")
        assert_allclose(res.bse, smf.ols(formula, d).fit(**hac).bse, rtol=1e-8)
    assert "Newey-West, 4 lags" in str(res.summary())
    counts = semivc.model(formula, d, time="day", family="poisson")
    with pytest.warns(semivc.SemivcWarning, match="overdispersed"):
        res = counts.fit(cov_type="HAC", maxlags=4)
    assert_allclose(res.bse, smf.poisson(formula, d).fit(disp=0, **hac).bse, rtol=1e-5)


def test_driscoll_kraay_is_fixests():
    model = semivc.model(f"{MEAN} + fe(state)", load("castle"), time="year")
    res = model.fit(cov_type="HAC", maxlags=2)
    assert_allclose(res.bse, R["fits"]["driscoll_kraay"]["bse"], rtol=1e-6)


def test_gaps_in_time_are_respected_by_constants_and_curves():
    d = load("ragged").query("year != 2007").sample(frac=1, random_state=1)
    x = np.column_stack([np.ones(len(d)), d.poverty, d.post])
    scores = x * smf.ols(MEAN, d).fit().resid.to_numpy()[:, None] @ np.linalg.inv(x.T @ x)
    near = np.maximum(1 - np.abs(np.subtract.outer(*[d.year.to_numpy()] * 2)) / 3, 0)
    cov = scores.T @ near @ scores
    model = semivc.model("l_homicide ~ s(poverty) + post", d, groups="state", time="year")
    res = model.fit(penalty=np.inf, cov_type="HAC", maxlags=2)
    assert_allclose(res.bse, cov[2, 2] ** 0.5)
    assert_allclose(res.band("Intercept", at=[9]).se, ([1, 9, 0] @ cov @ [1, 9, 0]) ** 0.5)


def test_a_familys_own_parameters_follow_the_errors():
    d = semivc.datasets.load("ticks").assign(t=lambda d: np.arange(len(d)))
    model = semivc.model("TICKS ~ HEIGHT", d, family="negbin", time="t")
    rows, hac = model.fit(cov_type="CR0"), model.fit(cov_type="HAC", maxlags=0)
    assert_allclose(hac.bse, rows.bse)
    assert_allclose(hac.tidy("family").se, rows.tidy("family").se)
    assert (model.fit(cov_type="HAC", maxlags=8).tidy("family").se > rows.tidy("family").se).all()


@pytest.mark.parametrize(
    ("formula", "model", "fit", "words"),
    [
        (MEAN, {}, {"cov_type": "HAC"}, "time="),
        (f"{MEAN} + (1|state)", {"time": "year"}, {"cov_type": "HAC"}, "mixes the periods"),
        (MEAN, {"time": "year", "groups": ["state", "year"]}, {"cov_type": "HAC"}, "groups="),
        (MEAN, {"time": "year"}, {"maxlags": 2}, "belongs to cov_type='HAC'"),
        (MEAN, {"time": "year"}, {"cov_type": "HAC", "maxlags": -1}, "at least 0"),
        (f"{MEAN} + (1|state) + (1|year)", {}, {"cov_type": "CR1"}, "independent clusters"),
        (MEAN, {"survey_strata": "region"}, {}, "weight_type='sampling'"),
    ],
)
def test_refusals(formula, model, fit, words):
    with pytest.raises(semivc.SemivcError, match=words):
        semivc.model(formula, load("castle"), **model).fit(**fit)


def schools():
    d = semivc.datasets.load("schools")
    weight = 1 + d.school % 5 + (d.sx == "Male")
    return d.assign(weight=weight, stratum=d.school // 1000, high=d.mAch > 15)


def survey(formula, subset=None, d=None, **changes):
    d = schools() if d is None else d
    design = {"groups": "school", "survey_strata": "stratum", "weights": "weight"} | changes
    subset = None if subset is None else d.eval(subset)
    return semivc.model(formula, d, subset=subset, weight_type="sampling", **design)


@pytest.mark.parametrize(
    ("name", "formula", "subset", "changes"),
    [
        ("strata", "mAch ~ ses + I(1 * (sx == 'Male'))", None, {}),
        ("part", "high ~ ses", "minrty == 'Yes' and ses > 0.8", {"family": "binomial"}),
        ("rows", "mAch ~ ses", "ses > 1", {"groups": None}),
        ("unstratified", "mAch ~ ses", "ses > 1.4", {"survey_strata": None}),
    ],
)
def test_a_survey_is_svyglms(name, formula, subset, changes):
    res, expected = survey(formula, subset, **changes).fit(), R["surveys"][name]
    assert_allclose([res.params, res.bse], [expected["params"], expected["bse"]], rtol=1e-5)
    assert_allclose(res.df_params, expected["df"][0])


def test_units_are_read_within_strata_and_count_however_they_are_left_out():
    d = schools()
    d["unit"] = d.groupby("stratum").school.rank(method="dense")
    expected = survey("mAch ~ ses", "ses > 1.4").fit().bse
    for model in (
        survey("mAch ~ ses", "ses > 1.4", d, groups="unit"),
        survey("mAch ~ ses", "ses > 1.4", d, groups=d.unit.to_numpy(), survey_strata=d.stratum),
        survey("mAch ~ ses", d=d.assign(weight=d.weight * (d.ses > 1.4))),
        survey("mAch ~ ses", d=d.assign(mAch=d.mAch.where(d.ses > 1.4))),
    ):
        assert_allclose(model.fit().bse, expected)


def test_strata_narrow_a_band_that_they_explain():
    d = schools().assign(mAch=lambda d: d.mAch + 5 * (d.stratum % 2))
    fits = [survey("mAch ~ s(ses)", d=d, survey_strata=s).fit() for s in ("stratum", None)]
    with_strata, without = (reopened(res).band("Intercept", at=[0]).se.iloc[0] for res in fits)
    assert with_strata < 0.8 * without
    assert "Strata" in str(semivc.table(fits))


def test_a_stratum_with_one_unit_and_errors_that_ignore_strata_are_refused():
    d = schools()
    with pytest.raises(semivc.DataError, match=r"stratum 99 .*only one sampling unit.*Merge"):
        survey("mAch ~ ses", d=d.assign(stratum=d.stratum.mask(d.school == 1224, 99)))
    with pytest.raises(semivc.SemivcError, match="would ignore survey_strata"):
        survey("mAch ~ ses").fit(cov_type="CR1")
