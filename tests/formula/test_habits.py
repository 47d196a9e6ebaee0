"""What users of R and Stata type works, or is answered with our spelling."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc
from semivc.formula.syntax.parser import parse
from tests.formula.tools import columns, frame, notes, state

D = frame()
R = json.loads((Path(__file__).parents[1] / "reference" / "formula_bases.json").read_text())


def blocks(formula, data, **options):
    design = state(formula, data, **options).sample.design
    x = design.x
    return np.column_stack(
        [design.endog, x.constant, x.varying, x.index, x.random, design.clusters.codes]
    )


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("(x + z + w)^2", "x + z + w + x:z + x:w + z:w"),
        ("(x + z)^2 - x", "z + x:z"),
        ("vc((x + z)^2, u)", "vc(x * z, u)"),
        ("as.factor(t)", "C(t)"),
        ("factor(f, levels=c('c', 'a', 'b'))", "C(f, levels=['c', 'a', 'b'])"),
        ("relevel(f, ref='b')", "C(f, Treatment('b'))"),
        ("relevel(factor(t + 1), '3')", "C(t, Treatment(2))"),
        ("poly(x, 2, raw=T)", "x + I(x^2)"),
        ("factor(t, c(2, 0, 1, 3, 4, 5))", "C(t, Treatment(2))"),
        ("factor(t %% 2, levels=c(1, 0), labels=c('odd', 'even'))", "I(t % 2 == 0)"),
        ("factor(t, ordered=TRUE)", "C(t)"),
        ("bs(x=u, df=4)", "bs(u, df=4)"),
        ("bs(u, 4, Boundary.knots=c(0, 1))", "bs(u, df=4, lower_bound=0, upper_bound=1)"),
        ("s(u) + s(u, by=x)", "vc(1 + x, u)"),
        ("f + s(u, by=f)", "vc(f, u)"),
        ("te(log(u), v)", "s(log(u), v)"),
        ("te(u, v, by=x)", "vc(x, u, v)"),
        ("x + (1|factor(g))", "x + (1|g)"),
        ("x + (1|as.factor(region)/C(g))", "x + (1|region) + (1|region:g)"),
        ("x + fe(C(g) + t)", "x + fe(g) + fe(t)"),
    ],
)
def test_other_spellings(typed, plain):
    assert_allclose(blocks(f"y ~ {typed}", D), blocks(f"y ~ {plain}", D))


@pytest.mark.parametrize("call", R["calls"])
def test_bases_are_rs_inside_and_beyond_the_data(call):
    made = state(f"y ~ {call}", {"x": R["x"], "y": np.sin(R["x"])})
    fitted, new = made.sample.design.x.constant, made.recipe.apply({"x": R["new"]}).x.constant
    assert_allclose(fitted[:, 1:].ravel(), R["calls"][call]["fitted"], atol=1e-10)
    assert_allclose(new[:, 1:].ravel(), R["calls"][call]["new"], atol=1e-10)


@pytest.mark.parametrize(
    "name",
    [
        "`net pay`",
        "`a+b|(c~\"d's\\`",
        "`2020`",
        "class",
        "lambda",
        "yield",
        "in",
        "is",
        "not",
        "x.1",
        "is.male",
        "class.size",
        "T",
        "c",
        "lag",
        "Größe",
    ],
)
def test_any_name_in_any_place(name):
    formula = "y ~ vc(x, u) + z + I(z^2 - z):w + (1|g)"
    right = blocks(formula, D)
    for old in "yxuzg":
        typed = "".join(name if c == old else c for c in formula)
        assert_allclose(blocks(typed, D.rename(columns={old: name.strip("`")})), right)
    names = semivc.model(
        f"y ~ {name} + I(2 * {name}^2)", D.rename(columns={"x": name.strip("`")})
    ).exog_names
    assert names[1:] == [name, f"I(2 * {name} ^ 2)"]


def test_python_keywords_still_work_as_python():
    found = columns("x.apply(lambda v: v if v > 0 and v not in [1] else 0)", D)
    assert_allclose(found[:, 0], D.x * D.a)


def test_the_dot():
    d = D[["x", "y", "z", "f", "g", "u", "n"]].rename(columns={"z": "net pay"})
    rest = "x + `net pay` + f"
    for typed, plain, options in [
        (". - g - u - n", rest, {}),
        (". - (g + u + n + `net pay`)", "x + f", {}),
        (". + s(u) + (1|g)", f"{rest} + s(u) + (1|g)", {"weights": "n"}),
        ("vc(. - n, u) + fe(g)", f"vc({rest}, u) + fe(g)", {}),
    ]:
        assert_allclose(blocks(f"y ~ {typed}", d, **options), blocks(f"y ~ {plain}", d, **options))
    small = d[["y", "x", "u"]].rename_axis("row")
    assert semivc.model("y ~ .^2", small).exog_names == ["Intercept", "x", "u", "x:u"]
    assert semivc.model("log(u) ~ .", small).formula == "log(u) ~ ."
    assert "stands for 'y', 'x'." in notes("log(u) ~ .", small)
    with pytest.raises(semivc.FormulaError, match="no column 'id'"):
        semivc.model("y ~ . - id", d)


def test_a_minus_that_removes_nothing_is_noted():
    assert "Subtracting z changes nothing" in notes("y ~ x - z", D)
    assert not notes("y ~ x * z - z - 1", D)


def test_levels_of_the_index_are_columns():
    formula, indexed = "y ~ vc(x, t) + lag(z) + fe(g)", D.set_index(["g", "t"])
    assert_allclose(blocks(formula, indexed, time="t"), blocks(formula, D, time="t"))
    res = semivc.model(formula, indexed, time="t").fit()
    pd.testing.assert_series_equal(res.predict(indexed).dropna(), res.fittedvalues)
    assert list(indexed.columns) == [name for name in D if name not in ("g", "t")]


def test_the_longest_sum_of_terms():
    assert len(parse("y ~ " + " + ".join(f"x{i}" for i in range(499))).constant) == 500


@pytest.mark.parametrize(
    ("formula", "ours"),
    [
        ("y ~ x + h %in% f", "b:a"),
        ("y ~ s(g, bs='re')", r"\(1\|g\)"),
        ("y ~ s(u, bs='cc')", "period="),
        ("y ~ s(u, 5)", "k="),
        ("y ~ ti(u, v)", r"s\(u, v\)"),
        ("y ~ x | g + t", r"fe\(g\)"),
        ("y ~ d$x", "by itself"),
        ("y ~ Surv(x, a)", "left side"),
        ("y ~ i.f", r"C\(f\)"),
        ("y ~ L.x", r"lag\(x\)"),
        ("y ~ x##z", r"a \* b"),
        ("y ~ x + (1|interaction(g, f))", "a:b"),
        ("y ~ x + fe(g^t)", "a:b"),
        ("y ~ lag(x, 1:2)", "a term for each"),
        ("y ~ ifelse(is.na(x), 0, x)", "fillna"),
        ("y ~ as.Date(age)", "origin="),
        ("y ~ te(u, v):x", r"vc\(x, u, v\)"),
        ("y ~ x + (1|c(g, t))", "list of columns"),
        ("y ~ ifelse(a, date, 0)", "two dates"),
        ("y ~ relevel(f, 'e')", "not one of the levels"),
        ("y ~ poly(t, 6)", "number of different values"),
        ("y ~ (x - z)^2", r"I\("),
        ("y ~ (x + 1)^2", r"I\("),
        ("y ~ (x / z)^2", r"I\("),
        ("cbind(y, x) ~ z", "binomial"),
    ],
)
def test_what_is_spelt_another_way(formula, ours):
    with pytest.raises(semivc.SemivcError, match=ours):
        semivc.model(formula, D)
