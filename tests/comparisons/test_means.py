import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semivc
from semivc.inference.multiplicity import Maximum
from tests.comparisons.tools import R, assert_columns, data, fit, full, holed, without_rows
from tests.helpers import sample


def doses():
    return full().marginal_means("dose", by="arm")


CASES = {
    "means": doses,
    "pairs": lambda: doses().pairwise(),
    "holm": lambda: doses().pairwise("holm"),
    "control": lambda: doses().contrast("control", reference="1"),
    "trend": lambda: doses().contrast("trend"),
    "at": lambda: full().marginal_means("arm", at={"x": [0, 2]}),
    "cells": lambda: fit("y ~ arm * dose + x").marginal_means(["arm", "dose"]),
    "rates": lambda: fit("count ~ arm * x", family="poisson").marginal_means("arm"),
    "rate_differences": lambda: CASES["rates"]().pairwise(),
}


@pytest.mark.parametrize("name", CASES)
def test_the_figures_are_emmeans(name):
    found, expected = CASES[name]().summary_frame(), dict(R[name])
    if name.startswith("rate"):
        assert np.isinf(found.pop("df")).all()
    assert_columns(found, expected, 5e-3, 6e-3 if name == "control" else 1e-3)


def test_ratios_are_emmeans():
    pairs = (
        fit("count ~ arm * x", family="poisson").marginal_means("arm", which="linear").pairwise()
    )
    assert_columns(pairs.summary_frame(exponentiate=True).drop(columns="df"), R["rate_ratios"])
    assert "Rate ratio" in pairs.summary(exponentiate=True).as_text()
    with pytest.raises(semivc.SemivcError, match="which='linear'"):
        CASES["rate_differences"]().summary_frame(exponentiate=True)


def test_errors_follow_cov_type():
    res = fit("y ~ arm * dose + x", model={"groups": "a"}, cov_type="robust")
    assert_allclose(res.marginal_means("arm").summary_frame().se, R["robust"], rtol=1e-5)


def test_the_bootstrap_adjusts_by_its_own_largest_statistic():
    res = fit("y ~ dose + x", model={"groups": "a"}, cov_type="bootstrap")
    one, tukey, most = (
        res.marginal_means("dose").pairwise(adjust).summary_frame()
        for adjust in ("none", "tukey", "bonferroni")
    )
    assert_allclose(one.pvalue.iloc[0], res.pvalues["dose[T.1]"])
    assert (one.upper < tukey.upper).all() and (tukey.upper - most.upper).mean() < 0
    assert ((tukey.pvalue < 0.05) == (tukey.lower * tukey.upper > 0)).all()


@pytest.mark.parametrize("df", [2, 7.5, 400])
def test_tukeys_tail_is_the_studentised_range(df):
    sizes, maximum = np.array([0.3, 2, 3.5, 5]), Maximum.of_pairs(5)
    expected = stats.studentized_range.sf(sizes * np.sqrt(2), 5, df)
    assert_allclose(maximum.t_tail(sizes, np.full(4, df)), expected, rtol=2e-3)
    critical = stats.studentized_range.ppf(0.95, 5, df) / np.sqrt(2)
    assert_allclose(maximum.t_quantile(0.05, np.array([df])), critical, rtol=2e-4)


def test_an_empty_cell_is_nan_but_what_cancels_it_is_not():
    with pytest.warns(semivc.SemivcWarning, match="Some means are NaN: no fitted row"):
        arms, highs = holed().marginal_means("arm"), holed().marginal_means("high")
    assert_allclose(arms.summary_frame().estimate, np.array(R["holed"], float), rtol=1e-6)
    assert arms.pairwise().summary_frame().pvalue.isna().tolist() == [False, True, True]
    assert highs.summary_frame().isna().all(axis=None)
    assert_allclose(highs.pairwise().summary_frame().estimate, -holed().params["high[T.True]"])
    assert "Warning: Some means are NaN" in arms.as_text()


def test_many_factors_are_averaged_without_being_crossed():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({f"f{i}": rng.choice(list("abcde"), 600) for i in range(16)})
    res = fit(f"y ~ {' + '.join(d)} + f1:f2", d.assign(y=rng.standard_normal(600)))
    coded = fit(
        res.model.formula.replace("f", "C(f").replace(" +", ", Sum) +").replace(":", ", Sum):")
        + ", Sum)",
        d.assign(y=res.model.endog),
    )
    assert_allclose(
        res.marginal_means("f0").summary_frame().estimate.mean(), coded.params["Intercept"]
    )


def test_given_weights_may_be_a_list_or_by_level():
    means = fit("y ~ dose + x").marginal_means("dose")
    expected = means.summary_frame().estimate @ np.array([-1, 0.5, 0.5, 0])
    forms = [[-1, 0.5, 0.5, 0], {"0": -1, "1": 0.5, "2": 0.5}, {"mine": [-1, 0.5, 0.5, 0]}]
    for weights in forms:
        assert_allclose(means.contrast(weights).summary_frame().estimate, expected)


def test_a_trend_goes_by_the_levels_values():
    d = data().assign(level=lambda d: d.dose.astype(int).replace(3, 10))
    trend = (
        fit("y ~ C(level)", d.assign(y=d.level + 1e-3 * d.z1))
        .marginal_means("level")
        .contrast("trend")
    )
    assert (
        abs(trend.summary_frame().estimate["quadratic"])
        < 1e-2 * trend.summary_frame().estimate["linear"]
    )


def test_ordinal_means_are_probabilities():
    d = data().assign(grade=lambda d: pd.qcut(d.y, 3, labels=False))
    res = fit("grade ~ arm + x + (1|a)", d, family="ordinal")
    new = pd.DataFrame({"arm": list("012"), "x": d.x.mean()})
    for effects in (False, "average"):
        found = (
            res.marginal_means("arm", random_effects=effects)
            .summary_frame()
            .swaplevel()
            .sort_index()
        )
        expected = res.get_prediction(new, random_effects=effects).summary_frame()
        assert_allclose(found[["estimate", "se", "lower", "upper"]], expected, rtol=1e-6)


@pytest.fixture(scope="module")
def arms():
    d = sample(6, 60).assign(arm=lambda d: np.array(list("abc"))[d.g % 3])
    d["y"] = np.sin(3 * d.u) + 3 * np.maximum(d.u - 0.5, 0) * (d.arm == "b") + 0.3 * d.z
    return fit("y ~ vc(arm, u) + x + (1|g)", d, cov_type="robust")


def test_means_at_an_index_value_are_predictions(arms):
    found = arms.marginal_means("arm", by="u", at={"u": [0.2, 0.8], "x": 1}).summary_frame()
    expected = arms.get_prediction(found.index.to_frame().assign(x=1)).summary_frame()
    assert_allclose(found[["estimate", "se", "lower", "upper"]], expected.iloc[:, :4], rtol=1e-6)


def test_a_difference_along_the_index_has_the_band_of_its_curves(arms):
    pairs = arms.marginal_means("arm", by="u").pairwise("none")
    found = pairs.summary_frame().xs("a - b", level="contrast").dropna()
    band = arms.band("arm[a] - arm[b]", at=found.index)
    assert_allclose(found[["estimate", "se"]], band[["estimate", "se"]], rtol=1e-6)
    assert_allclose(found.upper - found.lower, band.upper - band.lower, rtol=0.02)
    assert ((found.pvalue < 0.05) == (found.lower * found.upper > 0)).all()


def test_regions_say_when_the_arms_differ(arms):
    means = arms.marginal_means("arm", by="u")
    found = means.pairwise().regions()
    assert found[["contrast", "sign"]].to_numpy().tolist() == [["a - b", -1], ["b - c", 1]]
    assert found.start.between(0.5, 0.75).all() and (found.end > 0.95).all()
    together, alone = (means.pairwise(a).summary_frame().dropna() for a in ("tukey", "none"))
    assert (together.upper > alone.upper).all()


def test_a_level_stops_where_its_rows_do():
    d = sample(7, 60).query("f != 'c' or u < 0.5")
    means = fit("y ~ vc(f, u)", d).marginal_means("f", by="u")
    missing = means.summary_frame().estimate.unstack().isna()
    assert missing.c[0.6:].all() and not missing.c[:0.4].any() and not missing.a.any()
    assert "no data" in means.as_text()


def test_plots_show_the_rows(arms):
    means = arms.marginal_means("arm", by="u")
    assert len(means.plot().axes[0].lines) == 3
    assert [ax.get_title() for ax in means.pairwise().plot().axes] == ["a - b", "a - c", "b - c"]
    points = doses().plot().axes[0]
    assert_allclose(points.lines[0].get_xdata(), doses().summary_frame().estimate)
    assert points.get_yticklabels()[1].get_text() == "arm = 0, dose = 1"


def test_a_stored_fit_needs_no_rows(arms):
    for res, arguments in ((full(), ("dose", "arm")), (arms, ("arm", "u"))):
        tables = [own.marginal_means(*arguments).pairwise() for own in (res, without_rows(res))]
        pd.testing.assert_frame_equal(*(table.summary_frame() for table in tables))


def test_levels_that_fixed_effects_absorb_are_not_compared():
    res = fit("y ~ x:arm + fe(a)")
    with pytest.raises(semivc.SemivcError, match="absorb 'arm'"):
        res.marginal_means("arm")
    with pytest.warns(semivc.SemivcWarning, match="only within"):
        res.marginal_means("x", by="arm", at={"x": [0, 1]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: full().marginal_means("dosage"), "Did you mean 'dose'"),
        (lambda: full().marginal_means("dose", by="dose"), "only once"),
        (lambda: full().marginal_means("dose", at={"arm": "9"}), "no level '9'"),
        (lambda: full().marginal_means("x").pairwise(), "values in at="),
        (lambda: doses().contrast("trend", "tukey"), "is for pairwise"),
        (lambda: doses().contrast([1, -1]), "each of the 4 means"),
        (lambda: doses().contrast(reference="7"), "not a level"),
        (lambda: doses().regions(), "curve's index"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(semivc.SemivcError, match=message):
        call()


def test_ordinal_log_odds_do_not_depend_on_the_reference():
    d = data().assign(grade=lambda d: pd.qcut(d.y, 3, labels=False))
    fits = [fit(f"grade ~ C(arm, Treatment('{level}')) + dose", d, "ordinal") for level in "02"]
    found = [res.marginal_means("arm", which="linear").summary_frame() for res in fits]
    assert_allclose(*found, rtol=1e-4)
    odds = fits[0].predict({"arm": ["1"] * 4, "dose": list("0123")}, which="cumprob").iloc[:, :2]
    assert_allclose(found[0].estimate["1"], np.log(1 / odds - 1).to_numpy().mean())


def test_contrasts_take_tuples_frames_and_dates():
    d = data().assign(day=lambda d: pd.to_datetime(d.dose.astype(int) ** 2, unit="D"))
    cells = fit("y ~ arm * dose").marginal_means(["arm", "dose"])
    assert cells.contrast(reference=("1", "2")).summary_frame().index[0] == "0 0 - 1 2"
    means = fit("y ~ C(day)", d).marginal_means("day")
    scores, own = np.array([0, 1, 4, 9]) - 3.5, means.summary_frame().estimate
    columns = pd.DataFrame({"slope": scores / np.linalg.norm(scores)})
    for table in (means.contrast("trend"), means.contrast(columns)):
        assert_allclose(table.summary_frame().estimate.iloc[0], columns.slope @ own.to_numpy())


def test_under_a_sandwich_each_pair_has_its_own_t():
    res = fit("y ~ dose + x", model={"groups": "a"}, cov_type="robust")
    found = res.marginal_means("dose").pairwise().summary_frame()
    scores = stats.norm.isf(stats.t.sf(found.statistic.abs(), found.df))
    assert_allclose(found.pvalue, stats.studentized_range.sf(scores * 2**0.5, 4, np.inf), 2e-3)
    critical = (found.upper - found.estimate) / found.se
    normal = stats.studentized_range.ppf(0.95, 4, np.inf) / 2**0.5
    assert_allclose(stats.t.sf(critical, found.df), stats.norm.sf(normal), 2e-3)
