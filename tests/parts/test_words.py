"""What is said of models and data that do not go together."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod import families as sm

import semivc
from tests.parts.tools import fitted, sample

POISSON = {"family": "poisson"}


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("I(count + 1) ~ x", {**POISSON, "inflation": "~ 1"}, "has no zeros"),
        ("pmin(count, 1) ~ x", {**POISSON, "hurdle": "~ 1"}, "never above 1.*binomial"),
        ("I(count / 2) ~ x", {**POISSON, "inflation": "~ 1"}, "is for counts"),
        ("y ~ x", {"inflation": "~ 1"}, "Add family='poisson'"),
        ("count ~ x", {**POISSON, "inflation": "~ 1", "hurdle": "~ 1"}, "Keep one"),
        ("count ~ x", {**POISSON, "inflation": "~ 1", "link": "sqrt"}, "log link"),
        ("count ~ x", {**POISSON, "dispersion": "~ 1"}, "Use family='negbin'"),
        ("count ~ x + fe(g)", {**POISSON, "hurdle": "~ 1"}, r"fe\(...\) cannot"),
        ("count ~ x + I(count == 0)", {**POISSON, "hurdle": "~ 1"}, "positive counts alone"),
        (
            "count ~ x",
            {**POISSON, "hurdle": "~ 1", "groups": "g", "cov_struct": "exchangeable"},
            "likelihood",
        ),
        ("y ~ x", {"dispersion": "y ~ z"}, "nothing on its left"),
        ("count ~ x + I(count == 0)", {**POISSON, "inflation": "~ 1"}, "positive counts alone"),
        ("log(cost) ~ x", {"dispersion": "~ s(cost)"}, "cannot explain its own"),
        ("y ~ x", {"dispersion": True}, "give a formula"),
        ("y ~ x", {"dispersion": "~ (1|g)"}, "belong to the mean"),
        ("y ~ x", {"dispersion": "~ 0 + z"}, "Keep the intercept"),
        ("y ~ x", {"dispersion": "~ z + I(2 * z)"}, "In dispersion=.*collinear"),
        ("y ~ x + fe(g)", {"dispersion": "~ z"}, r"fe\(...\) cannot"),
        ("y ~ si(u + z)", {"dispersion": "~ z"}, "si term"),
        ("y ~ x", {"dispersion": "~ z", "instruments": "x ~ u"}, "instruments="),
        ("I(y * (f != 'a')) ~ f", {"dispersion": "~ f"}, "collapses to zero.*f is 'a'"),
        ("I(cost ^ (f != 'a')) ~ f", {"family": "gamma", "dispersion": "~ f"}, "collapses.*'a'"),
        ("pmin(2 * share, 1) ~ x", {"family": "beta"}, "exactly 0 or 1.*binomial"),
        ("I(100 * share) ~ x", {"family": "beta"}, "not percentages"),
        ("share ~ x", {"family": "beta", "link": "log"}, "does not suit.*'probit'"),
        ("cost ~ x", {"family": sm.Gamma(sm.links.Log()), "link": "identity"}, "log link already"),
        ("y ~ x", {"limits": (1, 0)}, "lower one first"),
        ("y ~ x", {"limits": 0}, "two numbers"),
        ("y ~ x", {"limits": (50, None)}, "all the rows are censored"),
        ("y ~ x", {"limits": (0, 1), "event": "t"}, "Leave out event="),
        ("y ~ x + fe(g)", {"limits": (0, 1)}, "second limit"),
        ("count ~ x", {**POISSON, "limits": (0, 9)}, "limits= is for a Gaussian"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(semivc.SemivcError, match=words):
        semivc.model(formula, sample(), **options).fit()


@pytest.mark.parametrize("options", [{"method": "kernel"}, {"scale": 2.0}])
def test_options_of_the_fit_that_parts_rule_out(options):
    with pytest.raises(semivc.SemivcError, match="dispersion="):
        semivc.model("y ~ s(u)", sample(), dispersion="~ z").fit(**options)


def test_a_part_that_is_not_there():
    with pytest.raises(KeyError, match="Choose from 'hurdle'"):
        fitted("hurdle").parts["inflation"]
    with pytest.raises(semivc.SemivcError, match="inflation= or hurdle="):
        fitted("variance").predict(which="count")


def test_collinear_columns_of_a_part_can_be_dropped():
    res = semivc.model("y ~ x", sample(), dispersion="~ z + I(2 * z)", collinear="drop").fit()
    assert res.parts["dispersion"].params.index.tolist() == ["Intercept", "z"]
    assert "Dropped from dispersion=" in str(res.summary())


def test_excess_zeros_are_noticed():
    d = sample()
    with pytest.warns(
        semivc.SemivcWarning, match=f"excess zeros: {(d['count'] == 0).sum()},.*inflation="
    ):
        semivc.model("count ~ s(u) + x + (1|g)", d, **POISSON).fit()
    d["count"] = np.random.default_rng(0).poisson(np.exp(d.x / 2))
    assert semivc.model("count ~ x + (1|g)", d, **POISSON).fit().converged


def test_parts_that_run_to_their_boundary():
    d = sample()
    d["few"] = np.random.default_rng(0).binomial(4, 0.5, len(d))
    with pytest.warns(semivc.SemivcWarning, match=r"runs to nothing in every row.*Leave out infl"):
        res = semivc.model("few ~ x", d, **POISSON, inflation="~ 1").fit()
    assert res.llf == pytest.approx(semivc.model("few ~ x", d, **POISSON).fit().llf, abs=1e-3)
    assert "runs to nothing" in str(semivc.table([res.parts["inflation"]]))
    with pytest.warns(semivc.SemivcWarning, match="theta runs to infinity"):
        semivc.model("few ~ x", d, family="negbin", dispersion="~ z").fit()
    with pytest.warns(semivc.SemivcWarning, match="runs to one"):
        semivc.model("I(count * (f != 'a')) ~ x", d, **POISSON, hurdle="~ f").fit()


def test_a_variance_that_rests_on_few_rows():
    d = sample().assign(rare=lambda d: d.index < 3)
    d.loc[:2, "y"] = [1, 1.001, 0.999]
    with pytest.warns(semivc.SemivcWarning, match="collapses on 3 rows"):
        semivc.model("y ~ rare", d, dispersion="~ rare").fit()
    with pytest.raises(semivc.EstimationError, match=r"cannot tell.*dispersion="):
        semivc.model("y ~ rare", d[2:], dispersion="~ rare").fit()


def test_a_plain_gamma_fit_is_compared_at_its_best_dispersion():
    d = sample()
    plain, same = (
        semivc.model("cost ~ x", d, family="gamma", **own).fit()
        for own in ({}, {"dispersion": "~ 1"})
    )
    large = semivc.model("cost ~ x", d, family="gamma", dispersion="~ f").fit()
    theirs = smf.glm("cost ~ x", d, family=sm.Gamma(sm.links.Log())).fit()
    assert plain.llf == pytest.approx(theirs.llf) and same.llf > plain.llf + 1
    assert semivc.compare([plain, theirs, same]).llf.tolist() == pytest.approx([same.llf] * 3)
    table = semivc.anova(plain, large)
    assert table.llf.tolist() == pytest.approx([same.llf, large.llf])
    assert table.statistic.iloc[1] == pytest.approx(2 * (large.llf - same.llf), abs=1e-5)


def test_a_coefficient_that_runs_away_is_not_significant():
    d = sample().assign(count=lambda d: np.where(d.f == "b", d["count"] + 1, d["count"]))
    with pytest.warns(semivc.SemivcWarning, match=r"runs to nothing.*those of f\[T.b\]"):
        res = semivc.model("count ~ x", d, groups="g", family="poisson", hurdle="~ f").fit()
    part = res.parts["hurdle"]
    assert part.pvalues["f[T.b]"] > 0.5 and part.bse["f[T.c]"] < 0.5


def test_past_a_hurdle_a_curve_ends_with_the_positive_counts():
    d = sample().assign(count=lambda d: d["count"] * (d.u < 0.7))
    res = semivc.model("count ~ s(u)", d, family="poisson", hurdle="~ 1").fit()
    assert res.band("Intercept").index.max() <= 0.7
    with pytest.warns(semivc.SemivcWarning, match="rows with count other than 0 cover u"):
        res.predict({"u": [0.9]}, which="count")


def test_weights_that_would_change_no_interval_are_refused():
    with pytest.raises(semivc.SemivcError, match="Leave out weights"):
        fitted("hurdle").get_prediction(sample()[:2], weights=2)


def test_the_average_variance_has_the_error_of_a_mean_of_squares():
    d = sample(clusters=400)
    res = semivc.model("y ~ cos(3 * u) + x", d, dispersion="~ I(z > 0) * I(u > 0.5)").fit()
    cells = (res.resid**2).groupby([d.z > 0, d.u > 0.5])
    expected = np.sqrt((cells.var() * cells.size()).sum()) / len(d)
    assert res.tidy("variance").se.iloc[-1] == pytest.approx(expected, rel=0.02)
