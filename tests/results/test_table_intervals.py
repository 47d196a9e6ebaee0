"""Confidence limits in tables, the names that choose their rows, and what centred curves say."""

import copy
import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import semivc
from tests.results.test_table import lines

pytestmark = pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")


@pytest.fixture(scope="module")
def d():
    rng, n = np.random.default_rng(0), 600
    d = pd.DataFrame({"x": rng.integers(0, 2, n), "u": rng.random(n), "v": rng.random(n)})
    d = d.assign(g=np.arange(n) // 10, f=rng.integers(1, 4, n), z=rng.normal(size=n))
    d["week"] = rng.choice([0, 2, 4, 6, 11], n)
    d["y"] = d.x * (1 + d.u) + np.sin(5 * d.v) + rng.normal(size=60)[d.g] + rng.normal(size=n)
    d["b"] = 1 * (rng.random(n) < special.expit(d.x - d.z))
    return d.assign(t=rng.exponential(np.exp(-d.x)))


def brackets(limits):
    return "[{:.3f}, {:.3f}]".format(*np.ravel(limits))


def beneath(report):
    rows = lines(report)
    return {row[0]: below[1:] for row, below in itertools.pairwise(rows) if row}


def test_limits_are_those_of_conf_int_and_the_band(d):
    ours = semivc.model("b ~ z + vc(x, u)", d, family="binomial").fit()
    theirs = smf.logit("b ~ z + x", d).fit(disp=0)
    made = semivc.table([ours, theirs], at=[0.5], exponentiate=True, intervals=True)
    found = beneath(made)
    assert found["z"] == [brackets(np.exp(res.conf_int().loc["z"])) for res in (ours, theirs)]
    assert found["x"][0].endswith(brackets(np.exp(ours.curve_average("x").conf_int())))
    band = ours.band("x", kind="pointwise", at=[0.5], exponentiate=True)[["lower", "upper"]]
    assert found["x at u = 0.5"][0] == brackets(band)
    assert beneath(ours.curve_table("x", [0.5], exponentiate=True, intervals=True))["x"] == [
        brackets(band)
    ]
    assert "95% confidence limits" in str(made) and "Standard errors" not in str(made)
    assert "{[}$-$" in semivc.table([ours], intervals=True).as_latex()


def test_limits_of_parts_variances_and_events(d):
    spread = semivc.model("y ~ x", d, dispersion="z").fit()
    found = beneath(semivc.table(spread, intervals=True))
    assert found["Dispersion: z"] == [brackets(spread.parts["dispersion"].conf_int().loc["z"])]
    mixed = semivc.model("y ~ x + (1|g)", d).fit()
    limits = mixed.tidy("variance")[["lower", "upper"]].iloc[0]
    assert beneath(semivc.table(mixed, intervals=True))["Variance: g"] == [brackets(limits)]
    panel = d.assign(year=np.arange(600) % 10, first=np.where(d.g % 2, 5, 99))
    study = semivc.model("y ~ sunab(first, year) + fe(g) + fe(year)", panel).fit()
    found = beneath(semivc.table(study, intervals=True))
    assert found["Average effect"] == [brackets(study.average_effect().conf_int())]
    assert found["Period 0"][0].startswith("[")


def test_an_estimate_without_limits_keeps_its_error_and_says_so(d):
    visits = d.assign(k=np.arange(600) % 10)
    res = semivc.model("y ~ x + (1|g)", visits, time="k", cov_struct="ar1").fit()
    assert "standard errors in parentheses where" in semivc.table(res, intervals=True).notes[0]


@pytest.mark.parametrize("name", ["f", "C(f)"])
@pytest.mark.parametrize("formula", ["y ~ z + C(f)", "y ~ z + vc(1 + C(f), u)"])
def test_a_factor_stands_for_its_levels(d, name, formula):
    fits = [semivc.model(formula, d).fit(), smf.ols("y ~ C(f) * z", d).fit()]
    assert str(semivc.table(fits, keep=[name])) == str(
        semivc.table(fits, keep=["C(f)[T.2]", "C(f)[T.3]"])
    )


def test_a_covariate_stands_for_its_curves_and_a_list_for_their_index(d):
    res = semivc.model("y ~ vc(x, u) + vc(1 + x, v)", d).fit()
    assert str(semivc.table(res, keep="x")) == str(semivc.table(res, keep=["vc(x, u)", "vc(x, v)"]))
    assert "vc(x, v) at v = 0.5" in beneath(semivc.table(res, keep="vc(x, v)", at=[0.5]))
    with pytest.raises(semivc.SemivcError, match="Theirs are 'u', 'v'"):
        semivc.table(res, keep="x", at=[0.5])


@pytest.mark.parametrize(
    ("left", "family", "label"),
    [
        ("y", "gaussian", "Effect on y"),
        ("b", "binomial", "Odds ratio for b"),
        ("Surv(t, b)", None, "Hazard ratio"),
    ],
)
def test_a_centred_curve_says_so(d, left, family, label):
    options = {"family": family} if family else {}
    res = semivc.model(f"{left} ~ vc(x, u) + vc(1 + x, v)", d, **options).fit()
    names, ratios = ["vc(x, u)", "vc(x, v)"], left != "y"
    labels = [res.plot(n, exponentiate=ratios).axes[0].get_ylabel() for n in names]
    assert labels == [label, f"{label}\nrelative to its average"]
    said = ["Centred" in str(res.curve_table(n, exponentiate=ratios)) for n in names]
    assert said == [False, True]


@pytest.mark.parametrize("x", ["x", "z"])
def test_the_refusal_of_two_indices_leads_to_the_whole_effect(d, x):
    res, at = semivc.model(f"y ~ vc({x}, u) + vc(1 + {x}, v)", d).fit(), {"u": 0.3, "v": 0.6}
    with pytest.raises(semivc.SemivcError, match="marginal_means"):
        res.band(f"vc({x}, u) + vc({x}, v)")
    whole = res.curves(at)[[f"vc({x}, u)", f"vc({x}, v)"]].sum(axis=1).item()
    pairs = res.marginal_means(x, which="linear", at={x: [0, 1], **at}).pairwise()
    assert f"{-whole:.3f}"[:-1] in str(pairs)


def test_a_table_of_few_visits_shows_observed_ones(d):
    res = semivc.model("y ~ s(week)", d).fit()
    assert lines(res.curve_table())[0] == ["week", "0", "2", "4", "6", "11"]
    squares = semivc.model("y ~ s(week)", d.assign(week=(np.arange(600) % 10) ** 2)).fit()
    assert lines(squares.curve_table())[0][1:] == ["0", "16", "36", "64", "81"]
    (bare := copy.copy(res)).remove_data()
    assert lines(bare.curve_table())[0][2] == "2.75"


def test_a_printed_contrast_explains_its_t(d):
    found = semivc.model("y ~ x + s(v)", d).fit().curve_contrast("s(v)", [0.3, 0.9], [-1, 1])
    header, row = found.summary().data
    cells = dict(zip(header, row))
    assert float(cells["corrected"]) / float(cells["std err"]) == pytest.approx(
        float(cells["t"]), rel=2e-3
    )
    assert cells["P>|t|"] == "<0.001"
    assert "Contrast of s(v)" in repr(found) and "corrected / std err" in repr(found)
