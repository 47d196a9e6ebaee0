"""Event studies against fixest and dummies made by hand, and how a table shows them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import semivc
from tests.curves.tools import words
from tests.generated.members import reopened
from tests.panels.test_conventions import R

EFFECTS = " + fe(state) + fe(year)"
SUNAB = "l_homicide ~ sunab(adopted, year)" + EFFECTS


def castle():
    d = semivc.datasets.load("castle")
    return d.assign(since=(d.year - d.adopted).fillna(-1).clip(-3, 2), ever=d.adopted.notna())


def fit(formula, d=None, cov_type="CR1", **options):
    return semivc.model(formula, castle() if d is None else d, **options).fit(cov_type=cov_type)


@pytest.fixture(scope="module")
def res():
    return fit(SUNAB, weights="popwt")


def test_sunab_is_fixests(res):
    study, expected = res.event_study(), R["events"]
    assert study.index.tolist() == list(range(-10, 5)) and not study.loc[-1].any()
    assert_allclose(study.drop(-1).estimate, expected["periods"]["params"], rtol=1e-6)
    assert_allclose(study.drop(-1).se, expected["periods"]["bse"], rtol=1e-6)
    average = res.average_effect()
    assert_allclose([*average.effect, *average.sd], expected["average"], rtol=1e-6)
    pd.testing.assert_frame_equal(reopened(res, remove_data=True).event_study(), study)


@pytest.mark.parametrize("never", [np.nan, pd.NA, None, 2011, np.inf])
def test_any_way_to_write_never(res, never):
    d = castle()
    d["adopted"] = pd.Series([never if np.isnan(a) else int(a) for a in d.adopted], dtype=object)
    other = fit(SUNAB, d.astype({"adopted": "Int64"}) if never is pd.NA else d, weights="popwt")
    assert_allclose(other.event_study(), res.event_study())
    assert_allclose(
        reopened(other).predict(d, random_effects=True), res.predict(random_effects=True)
    )


@pytest.mark.parametrize("treated", ["ever", "I(1 * ever)", "adopted > 0"])
def test_i_is_the_interaction_less_its_reference(treated):
    d = castle().fillna({"adopted": 0})
    years = [year for year in range(2000, 2011) if year != 2004]
    dummies = " + ".join(f"I(1.0 * ever * (year == {year}))" for year in years)
    ols = smf.ols(f"l_homicide ~ C(state) + C(year) + {dummies}", d).fit()
    own = fit(f"l_homicide ~ i(year, {treated}, ref=2004)" + EFFECTS, d, "model")
    study = own.event_study().drop(2004)
    assert study.index.tolist() == years
    assert_allclose(study[["estimate", "se"]].T, [ols.params[-10:], ols.bse[-10:]])
    before = ols.f_test(np.eye(len(ols.params))[-10:-6])
    assert own.test_pretrends().pvalue == pytest.approx(before.pvalue)
    assert_allclose(own.average_effect().effect, ols.params[-6:].mean())
    assert not any("different times" in note for note in own.summary().notes)


def test_periods_that_rest_on_one_state_are_named_and_can_be_left_out(res):
    for shown in (res.summary(), semivc.table([res]), words(res.plot_event_study())):
        assert "too small in period -10, 4" in " ".join(str(shown).split())
    assert "too small" not in words(res.plot_event_study(at=(-5, 3)))
    assert res.test_pretrends(at=(-4, 0)).df_num == 3
    assert_allclose(res.average_effect(at=(2, 2)).effect, res.event_study().estimate[2])


def test_a_further_reference_marks_the_untreated():
    d = castle().assign(since=lambda d: d.since.where(d.ever, -1000))
    plain = fit("l_homicide ~ i(since, ref=-1)" + EFFECTS).event_study()
    marked = fit("l_homicide ~ i(since, ref=c(-1, -1000))" + EFFECTS, d).event_study()
    pd.testing.assert_frame_equal(marked, plain)


def test_the_order_of_references_does_not_matter():
    first, second = (
        fit(f"l_homicide ~ i(year, ever, {ref})" + EFFECTS)
        for ref in ("[2000, 2005]", "[2005, 2000]")
    )
    pd.testing.assert_frame_equal(first.event_study(), second.event_study())
    assert_allclose(first.average_effect().effect, first.event_study().estimate.loc[2006:].mean())


def test_text_is_not_taken_for_time():
    d = castle().assign(since=lambda d: d.since.astype(int).astype(str))
    with pytest.raises(semivc.SemivcError, match="numbers, dates or a pandas Categorical"):
        fit("l_homicide ~ i(since, ref='-1')" + EFFECTS, d).event_study()
    d["since"] = pd.Categorical(d.since, list(map(str, range(-3, 3))))
    found = fit("l_homicide ~ i(since, ref='-1')" + EFFECTS, d).average_effect().effect
    assert_allclose(found, fit("l_homicide ~ i(since, ref=-1)" + EFFECTS).average_effect().effect)


def test_lost_controls_and_lost_periods_are_warned_of():
    d = castle().assign(since=lambda d: d.since.where(d.ever))
    with pytest.warns(semivc.SemivcWarning, match="319 rows were dropped.*no control group"):
        fit("l_homicide ~ i(since, ref=-1)" + EFFECTS, d)
    with pytest.warns(semivc.SemivcWarning, match="further reference"):
        own = fit("l_homicide ~ post + i(since, ref=-1)" + EFFECTS, collinear="drop")
    assert own.event_study().loc[2].isna().all()
    assert "dropped as collinear" in words(own.plot_event_study())
    assert "further reference" in " ".join(str(semivc.table([own])).split())


@pytest.mark.filterwarnings("ignore:There are only")
def test_effects_of_single_periods_have_no_hac_errors():
    with pytest.warns(semivc.SemivcWarning, match="HAC errors do not exist"):
        own = fit(SUNAB + " + poverty", cov_type="HAC", time="year")
    assert own.event_study().se.drop(-1).isna().all() and own.bse["poverty"] > 0
    with pytest.raises(semivc.SemivcError, match="no errors"):
        own.test_pretrends()


def test_the_band_is_the_maximum_of_the_correlated_periods():
    own = fit("l_homicide ~ i(since, ref=-1)" + EFFECTS, cov_type="CR0")
    band = own.event_study(kind="simultaneous").drop(-1)
    critical, corr = ((band.upper - band.estimate) / band.se).to_numpy(), own.cov_params()
    normal = stats.multivariate_normal(cov=corr / np.outer(own.bse, own.bse), seed=0)
    assert normal.cdf(critical, lower_limit=-critical) == pytest.approx(0.95, abs=0.005)


@pytest.mark.parametrize(
    ("term", "noted"),
    [
        ("post", True),
        ("vc(post, poverty)", True),
        ("i(since, ref=-1)", True),
        ("I(ever * (year > 2005))", False),
        ("I(1 * (poverty > 12))", False),
        ("sunab(adopted, year)", False),
    ],
)
def test_staggered_adoption_draws_a_note(term, noted):
    notes = fit(f"l_homicide ~ {term} + fe(year) + fe(state)", groups="state").summary().notes
    assert any("at different times" in note for note in notes) == noted


@pytest.mark.parametrize(
    ("formula", "change", "words"),
    [
        ("i(since)", None, "needs its reference period"),
        ("i(since, ref=-7)", None, "no reference period: no row has -7"),
        ("i(year, C(ever), ref=2004)", None, "takes 0 and 1"),
        ("sunab(adopted, year)", lambda d: d[d.year > 2005], "'2006' has no reference period"),
        ("sunab(adopted, year)", lambda d: d.fillna(0), "stands for never, make it missing"),
        ("sunab(adopted, year)", lambda d: d[d.ever], "no untreated group"),
        ("sunab(adopted, year)", lambda d: d[d.year < 2004], "No cohort is treated"),
        (
            "sunab(adopted, year)",
            lambda d: d.assign(adopted=d.adopted.where(d.year > 2002)),
            "changes within state 1",
        ),
        (
            "i(since, ref=-1)",
            lambda d: d[d.ever].assign(since=lambda d: d.year - d.adopted),
            "no untreated group",
        ),
        ("sunab(adopted, year, ref=-2)", None, r"Write sunab\(cohort, t\)"),
        (
            "sunab(adopted, year)",
            lambda d: d.assign(year=pd.to_datetime(d.year.astype(str))),
            "must be numbers",
        ),
    ],
)
def test_refusals(formula, change, words):
    with pytest.raises(semivc.SemivcError, match=words):
        fit(f"l_homicide ~ {formula}" + EFFECTS, (change or pd.DataFrame)(castle()))


def test_a_callers_own_function_wins():
    own = fit("l_homicide ~ i(poverty, 2)", eval_env={"i": lambda x, power: x**power})
    assert_allclose(own.params, fit("l_homicide ~ I(poverty**2)").params)
    with pytest.raises(semivc.SemivcError, match="no event study"):
        own.event_study()
    assert len(fit("l_homicide ~ i(since, ref=-1)", eval_env={"i": 3}).event_study()) == 6


def test_a_moderators_curve_leaves_its_level_to_the_event_study():
    d = castle().assign(wave=lambda d: d.post * (d.poverty - d.poverty[d.post == 1].mean()))
    curved = semivc.model(SUNAB + " + vc(post, poverty)", d).fit(penalty=np.inf, cov_type="CR1")
    assert_allclose(curved.event_study(), fit(SUNAB + " + wave", d).event_study(), atol=1e-8)


def test_the_figure_shows_the_table(res):
    panel = res.plot_event_study(at=(-3, 2)).axes[0]
    assert_allclose(panel.lines[0].get_xydata(), res.event_study().estimate.loc[-3:2].reset_index())
    for bars, kind in zip(panel.collections, ("simultaneous", "pointwise")):
        expected = res.event_study(kind=kind).loc[-3:2, ["lower", "upper"]]
        assert_allclose(np.array(bars.get_segments())[:, :, 1], expected)
    panel = plt.subplots()[1]
    res.plot_event_study(ax=panel, label="$cohorts$")
    fit("l_homicide ~ i(since, ref=-1)" + EFFECTS).plot_event_study(ax=panel, label="_pooled")
    assert [text.get_text() for text in panel.get_legend().get_texts()] == [
        r"\$cohorts\$",
        "_pooled",
    ]


def test_a_table_has_the_periods_and_a_curve_beside_its_constant(res):
    plain = fit("l_homicide ~ post + fe(state[year] + year)")
    curved = fit("l_homicide ~ vc(post, poverty)" + EFFECTS)
    keep = ["post", "Period 0", "Average effect"]
    lines = [
        line.split() for line in str(semivc.table([plain, curved, res], keep=keep)).splitlines()
    ]
    rows = {" ".join(w for w in line if w[-1].isalpha()): line for line in lines if line}

    def numbers(label):
        return [float(cell.strip("*")) for cell in rows[label] if "." in cell]

    average = curved.curve_average("post").effect[0]
    assert_allclose(numbers("post curve"), plain.params["post"], atol=5e-4)
    assert_allclose(float(rows["mean"][2].strip("*")), average, atol=5e-4)
    assert_allclose(numbers("Period"), res.event_study().estimate[0], atol=5e-4)
    assert_allclose(numbers("Average effect"), res.average_effect().effect, atol=5e-4)
    within = [own.rsquared_within for own in (plain, curved, res)]
    assert_allclose(numbers("Within R-squared"), within, atol=5e-4)
    assert "Period -1 reference" in " ".join(
        str(semivc.table([res], keep="sunab(adopted,year)")).split()
    )
    assert "Pre-trend P" in rows and "state slopes in year Yes No No" in rows
