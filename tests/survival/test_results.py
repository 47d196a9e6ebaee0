"""What a Cox fit reports, and what it refuses."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc
from tests.survival.tools import sample

D = sample()


@pytest.fixture(scope="module")
def res():
    return semivc.model("Surv(time, event) ~ vc(x + z, time) + s(u) + strata(f) + (1|g)", D).fit()


def test_the_fading_effect_is_found_and_the_proportional_one_is_not(res):
    assert res.test_constant("x").pvalue < 0.001 and res.test_constant("z").pvalue > 0.05
    assert res.test_constant(["x", "z"]).pvalue < 0.01
    chosen = res.model.select()
    assert "x" in chosen.varying and "z" not in chosen.varying and "strata(f)" in chosen.formula
    width = res.band("x").eval("upper - lower")
    assert width.iloc[-1] > 3 * width.min()


def test_a_factor_has_contrasts_over_follow_up():
    fit = semivc.model("Surv(time, event) ~ vc(1 + f, time)", D).fit()
    assert fit.curves().columns.tolist() == ["f[T.b]", "f[T.c]"]
    assert fit.anova().index.tolist() == ["vc(f, time)"]


def test_a_levels_survival_needs_its_own_rows_alone():
    d = D.assign(event=D.event * ((D.f != "a") | (D.time < 0.5)))
    d["time"] = d.time.where(d.f != "a", d.time.clip(upper=0.5))
    fit = semivc.model("Surv(time, event) ~ vc(f, time)", d).fit()
    assert fit.band("f[T.b]").index.max() <= 0.5
    assert fit.predict_survival({"f": ["b"]}, 1.5).notna().all(axis=None)
    with pytest.warns(semivc.SemivcWarning, match="after the last time at which it has data"):
        fit.predict_survival({"f": ["a"]}, 1.5)


def test_survival_has_a_row_for_each_row_and_time(res):
    new = pd.DataFrame({"x": [0, np.nan, 1], "z": 0, "u": 0.5, "f": ["b", "a", "a"]}, [7, 8, 7])
    with pytest.warns(semivc.SemivcWarning, match="nobody was followed"):
        found = res.predict_survival(new, [1, 0, 99])
    assert found.index.tolist() == [(row, t) for row in (7, 8, 7) for t in (1, 0, 99)]
    assert found.estimate.isna().tolist() == [0, 0, 1, 1, 1, 1, 0, 0, 1]
    assert found.iloc[1].tolist() == [1, 0, 1, 1]
    assert_allclose(found.iloc[6], res.predict_survival(new[2:], 1).iloc[0])


def test_the_average_is_over_the_frailties(res):
    own, average = (
        res.predict_survival(D[:1], 1, random_effects=how).estimate.iloc[0]
        for how in (False, "average")
    )
    draws = np.random.default_rng(0).normal(0, res.cov_re.iloc[0, 0] ** 0.5, 200_000)
    assert average == pytest.approx(np.mean(own ** np.exp(draws)), abs=0.002)


def test_it_is_saved(res):
    found = []
    for remove in (False, True):
        res.save(file := io.BytesIO(), remove)
        found.append(semivc.load(file.getvalue()))
    pd.testing.assert_frame_equal(
        found[0].predict_survival(D[:2], 1), res.predict_survival(D[:2], 1)
    )
    with pytest.warns(semivc.SemivcWarning, match="data was removed"):
        bare = found[1].predict_survival(D[:2], 1)
    assert_allclose(bare.estimate, res.predict_survival(D[:2], 1).estimate)
    assert found[1].concordance == res.concordance and str(found[1].summary()) == str(res.summary())


def test_the_figures_say_what_they_show(res):
    assert res.plot("x", exponentiate=True, residuals=True).axes[0].get_ylabel() == "Hazard ratio"
    names = [text.get_text() for text in res.plot_survival().axes[0].get_legend().get_texts()]
    assert names == ["f = a", "f = b", "f = c"]
    (line,) = res.plot_survival(D[:1]).axes[0].lines
    time, chance = line.get_xydata()[20]
    assert chance == pytest.approx(res.predict_survival(D[:1], time).estimate.iloc[0])


@pytest.mark.parametrize(
    "left",
    [
        "Surv(time, event + 1)",
        "Surv(time, event == 1)",
        "Surv(event=event, time=time)",
        "Surv(span, event)",
    ],
)
def test_other_spellings_of_the_response(left):
    d = D.assign(span=pd.to_timedelta(D.time, unit="D"))
    plain, fit = (semivc.model(f"{own} ~ x", d).fit() for own in ("Surv(time, event)", left))
    assert_allclose(fit.params, plain.params)
    assert ("as R reads it" in str(fit.summary())) == ("+" in left)


def test_the_dot_and_a_callers_own_functions():
    fit = semivc.model("Surv(time, event) ~ . + strata(f)", D[["time", "event", "x", "f"]]).fit()
    assert fit.params.index.tolist() == ["x"]
    own = semivc.model("Surv(time, event) ~ x", D, eval_env={"Surv": np.add}).fit()
    assert "Intercept" in own.params


def test_frequency_weights_are_repeated_rows():
    d = D.assign(k=1 + D.g % 3)
    listed = semivc.model("Surv(time, event) ~ x", d.loc[d.index.repeat(d.k)]).fit()
    counted = semivc.model("Surv(time, event) ~ x", d, weights="k", weight_type="frequency").fit()
    assert_allclose(
        counted.tidy().iloc[0, 1:].astype(float), listed.tidy().iloc[0, 1:].astype(float)
    )


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("Surv(time, 0 * event) ~ x", {}, "no events"),
        ("Surv(time, event * (f != 'b')) ~ f", {}, "No row in which f is 'b' has an event"),
        ("Surv(time, start, event) ~ x", {}, "'start' is before 'time'"),
        ("Surv(time - 1, event) ~ x", {}, "is negative in"),
        ("Surv(time, event * (1 + g % 2)) ~ x", {}, "has the values 0.*Say which is the event"),
        ("Surv(time, f) ~ x", {}, "f == 'c'"),
        ("Surv(time, event, type='left') ~ x", {}, "Only right censoring"),
        ("Surv(time, event) ~ x + x:time", {}, "from its future"),
        ("Surv(time, event) ~ x + s(time)", {}, "baseline hazard is a curve in time"),
        ("Surv(time, event) ~ s(u, time)", {}, "its only index"),
        ("Surv(time, event) ~ f + strata(f)", {}, "baseline hazards absorb"),
        ("Surv(time, event) ~ vc(f, time) + strata(f)", {}, "baseline hazards absorb"),
        ("Surv(time, event) ~ x + strata(g) + (1|g)", {}, "baseline hazards absorb"),
        ("Surv(time, event) ~ x + fe(g)", {}, r"strata\(g\)"),
        ("Surv(time, event) ~ x + tt(x)", {}, r"vc\(x, time\)"),
        ("Surv(time, event) ~ ranked", {}, "Separation"),
        ("Surv(g, g + 1, event) ~ x + I(g > 9)", {}, "events say nothing of"),
        ("Surv(time, event) ~ x", {"event": "event"}, "takes no event="),
        ("Surv(time, event) ~ x", {"family": "poisson"}, "takes no family="),
        ("Surv(time, event) ~ x", {"groups": "g", "cov_struct": "exchangeable"}, "for a frailty"),
        ("time ~ x + strata(f)", {}, "beside a Surv response"),
    ],
)
def test_what_cannot_be_fitted(formula, options, words):
    with pytest.raises(semivc.SemivcError, match=words):
        semivc.model(formula, D.assign(ranked=-(D.time // 0.2)), **options).fit()


@pytest.mark.parametrize(
    "options", [{"method": "kernel"}, {"scale": 2}, {"reml": True}, {"integration": 9}]
)
def test_options_without_meaning(res, options):
    with pytest.raises(semivc.SemivcError, match="Cox's model"):
        res.model.fit(**options)


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.simulate(),
        lambda res: res.get_margeff(),
        lambda res: res.marginal_means("x"),
        lambda res: res.plot_predictions("u"),
        lambda res: res.plot_centiles("u"),
        lambda res: res.get_prediction(random_effects=True),
    ],
)
def test_members_without_meaning(res, call):
    with pytest.raises(semivc.SemivcError, match="only ratios of hazards"):
        call(res)


def test_likelihoods_of_other_risk_sets_do_not_compare():
    plain, stratified = (
        semivc.model(f"Surv(time, event) ~ x + {own}", D).fit() for own in ("z", "strata(f)")
    )
    with pytest.raises(semivc.DataError, match="strata"):
        semivc.anova(stratified, plain)
    with pytest.warns(semivc.SemivcWarning, match="a partial and a full likelihood"):
        semivc.compare([plain, semivc.model("time ~ x", D).fit()])


def test_matched_pairs_are_their_own_clusters():
    pairs = sample(clusters=150, size=2)
    default, named = (
        semivc.model("Surv(time, event) ~ z + strata(g)", pairs, groups=own).fit()
        for own in (None, "g")
    )
    assert default.bse["z"] == named.bse["z"] and default.anova(test="lr").pvalue.notna().all()
    with pytest.warns(semivc.SemivcWarning, match="cut across the clusters"):
        semivc.model("Surv(time, event) ~ z + strata(g)", pairs, groups=pairs.index % 50).fit()


@pytest.mark.parametrize("count", [1, 2, 4, 7, 10])
def test_the_first_events_alone_give_no_finite_ratio(count):
    d = D.assign(first=1 * D.index.isin(D.time[D.event == 1].nsmallest(count, "all").index))
    with pytest.raises(semivc.EstimationError, match="Separation: 'first'"):
        semivc.model("Surv(time, event) ~ first + z", d).fit()


def test_the_time_is_known_under_another_name():
    d = D.assign(logged=np.log(D.time), end=D.start + D.time)
    named, written = (
        semivc.model(f"Surv(time, event) ~ vc(x, {own})", d).fit()
        for own in ("logged", "log(time)")
    )
    assert_allclose(named.band("x"), written.band("x"))
    for formula in ("Surv(time, event) ~ x:logged", "Surv(start, start + time, event) ~ s(time)"):
        with pytest.raises(semivc.FormulaError, match=r"future|only index"):
            semivc.model(formula, d)


def test_the_size_of_case_weights_is_not_taken_for_evidence():
    model = semivc.model("Surv(time, event) ~ vc(z, time)", D, weights=np.full(len(D), 9))
    assert model.fit().edf < 4
    fits = [semivc.model(f"Surv(time, event) ~ {own}", D, weights="w").fit() for own in ("1", "z")]
    assert semivc.anova(*fits).pvalue.iloc[1] == pytest.approx(fits[1].pvalues["z"])


def test_a_curved_effect_can_fade_too():
    fit = semivc.model("Surv(time, event) ~ s(x) + vc(x, time)", D).fit()
    assert fit.test_constant("x").pvalue < 0.001


def test_nothing_is_said_of_times_before_the_first_entry():
    fit = semivc.model("Surv(start + 50, time + 50, event) ~ x", D).fit()
    with pytest.warns(semivc.SemivcWarning, match="the data run from 50"):
        assert fit.predict_survival(D[:1], [10, 51]).estimate.isna().tolist() == [True, False]
    days = np.array([51], "m8[D]").astype("m8[ns]")
    assert_allclose(fit.predict_survival(D[:1], days), fit.predict_survival(D[:1], 51))


def test_hausmans_test_leaves_out_the_time(res):
    assert set(res.test_hausman().names) == {"x", "z", "u"}


def test_a_few_events_draw_a_warning():
    with pytest.warns(semivc.SemivcWarning, match="only [3-9] events"):
        semivc.model("Surv(time, event * (g == 0)) ~ x", D).fit()
