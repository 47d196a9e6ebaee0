"""Expressions mean what a statistician reads in them, whatever the columns' types."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semivc
from tests.formula.format1 import write
from tests.formula.tools import columns, frame, reloaded, state

D = frame().assign(pop=lambda d: d.age * 10**7)
AGE, N, POP, DAYS = D.age * 1.0, D.n * 1.0, D["pop"] * 1.0, 18262.0 + 5 * D.age
A, B = D.a * 1.0, D.b * 1.0


def cube(values):
    return values**3


@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("I(age^2)", AGE**2),
        ("age^2", AGE**2),
        ("log(age)**2", np.log(AGE) ** 2),
        ("u^-0.5", D.u**-0.5),
        ("x:age^2", D.x * AGE**2),
        ("I(-x^2 + 3 * z^2 / 2)", 1.5 * D.z**2 - D.x**2),
        ("I(2^t^0.5)", 2 ** (D.t**0.5)),
        ("I(age^-1)", 1 / AGE),
        ("I(n^age)", N**AGE),
        ("I(pop**3)", POP**3),
        ("I(pop * pop * pop - 1)", POP**3),
        ("log(pop^3)", 3 * np.log(POP)),
        ("np.power(pop, 3)", POP**3),
        ("np.square(pop * 100)", POP**2 * 1e4),
        ("pop.pow(3)", POP**3),
        ("pop.map(cube)", POP**3),
        ("cube(pop)", POP**3),
        ("I(a + b)", A + B),
        ("I(a - b)", A - B),
        ("I(-a)", -A),
        ("np.add(a, b)", A + B),
        ("exp(a)", np.exp(A)),
        ("I((x > 0) + (z > 0))", A + B),
        ("I(a ^ b)", A != B),
        ("I((x > 0) ^ z.gt(0))", A != B),
        ("I(a & b ^ (w > 0))", (D.a & D.b) ^ (D.w > 0)),
        ("I((a ^ b) * x^2)", (A != B) * D.x**2),
        ("I(age > 40 & b)", (AGE > 40) & D.b),
        ("I(x > 0 & z^2 > 1 | w > 1)", (D.a & (D.z**2 > 1)) | (D.w > 1)),
        ("I(x > 0 && !b)", D.a & ~D.b),
        ("I(!age > 40)", AGE <= 40),
        ("I(x * !b)", D.x * (1 - B)),
        ("I(~t)", D.t == 0),
        ("I(t & a)", (D.t > 0) & D.a),
        ("I(t & 1 == 1)", D.t % 2),
        ("I(age %% 7 + age %/% 7)", AGE % 7 + AGE // 7),
        ("I(a == TRUE)", A),
        ("log(age, 2)", np.log2(AGE)),
        ("ifelse(x > 0, age, 0)", A * AGE),
        ("ifelse(f == 'a', 'yes', 'no')", D.f == "a"),
        ("pmax(x, 0)", A * D.x),
        ("sin(2 * pi * u)", np.sin(2 * np.pi * D.u)),
        ("as.numeric(a) : x", A * D.x),
        ("f.map({'a': 1, 'b': 2.5, 'c': 7})", D.f.map({"a": 1, "b": 2.5, "c": 7})),
        ("f.replace({'a': 1, 'b': 2, 'c': 7})", D.f.map({"a": 1, "b": 2, "c": 7})),
        ("f.isin(c('a', 'b'))", D.f != "c"),
        ("I((x - mean(x)) / sd(x))", (D.x - D.x.mean()) / D.x.std()),
        ("I(x / x.max() - np.median(x))", D.x / D.x.max() - D.x.median()),
        ("scale(x, center=2, scale=FALSE)", D.x - 2),
        ("center(date)", DAYS - DAYS.mean()),
        ("standardize(date)", (DAYS - DAYS.mean()) / DAYS.std(ddof=0)),
        ("as.numeric(date)", DAYS),
        ("I(date - as.Date('2020-01-01'))", 5 * (AGE - AGE.min()) + 5 * AGE.min()),
        ("I(date - date.min())", 5 * (AGE - AGE.min())),
        ("date.dt.month", D.date.dt.month),
        ("log(spell)", np.log(N)),
        ("np.sqrt(spell)", np.sqrt(N)),
        ("I(spell^2)", N**2),
        ("I(spell / 7)", N / 7),
        ("I(spell > 10)", N > 10),
        ("pmin(spell, 10)", np.minimum(N, 10)),
        ("ifelse(a, spell, 3)", np.where(D.a, N, 3)),
        ("np.where(a, spell, 3)", np.where(D.a, N, 3)),
        ("I(spell %/% 7)", N // 7),
        ("I(1 / spell)", 1 / N),
        ("I(spell / np.timedelta64(1, 'h'))", 24 * N),
    ],
)
def test_values_in_fitted_and_new_rows(term, right):
    made, right = semivc.model(f"y ~ {term}", D)._state, np.asarray(right, float)
    assert_allclose(made.sample.design.x.constant[:, 1], right, rtol=1e-9, atol=1e-9)
    new = D[3:5].astype({"date": "datetime64[s]", "spell": "timedelta64[ms]", "age": float})
    assert_allclose(made.recipe.apply(new).x.constant[:, 1], right[3:5], rtol=1e-9, atol=1e-9)


def test_arithmetic_is_the_same_in_every_place():
    typed = "k - n^2 ~ vc(I(a + b), age^2) + offset(pop^2 / 1e17) + (0 + n^2|I(g %/% 2))"
    made = state(typed, D)
    design, back = made.sample.design, made.sample.in_input_order
    assert_allclose(back(design.endog), D.k - N**2)
    found = np.column_stack([design.x.varying, design.x.index, design.x.offset, design.x.random])
    assert_allclose(back(found), np.column_stack([A + B, AGE**2, POP**2 / 1e17, N**2]))
    assert len(design.clusters) == 6


@pytest.mark.parametrize(
    ("left", "right"),
    [("k + n", D.k + N), ("k / n", D.k / N), ("-y", -D.y), ("(100 * y)", 100 * D.y)],
)
def test_the_whole_left_side_is_the_response(left, right):
    assert_allclose(semivc.model(f"{left} ~ x", D).endog, right)


def test_whole_numbers_stay_whole_as_levels():
    names = semivc.model("y ~ C(g % 2 * 10 + a)", D).exog_names
    assert [name.partition("[")[2] for name in names[1:]] == ["T.1]", "T.10]", "T.11]"]


def test_unsigned_integers_do_not_wrap():
    d = D.assign(p=D.age.astype("uint64"), q=(3 * D.n).astype("uint8"))
    assert_allclose(columns("I(p - q)", d)[:, 0], AGE - 3 * N)


COPIES = [
    lambda d: d.astype({"age": "int8", "n": "uint16", "pop": "int32"}),
    lambda d: d.convert_dtypes(),
    lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    lambda d: d.astype(float),
    lambda d: d.astype(object),
]
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "({})^2", "({})^3", "-({})", "abs({})"]
FORMS += ["({} > {})", "pmax({}, {})", "ifelse(a, {}, {})", "np.square({})"]
NUMBERS = {"age": AGE, "n": N, "pop": POP, "a": A, "b": B}
EXPRESSIONS = st.recursive(
    st.sampled_from(list(NUMBERS)),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=5,
)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(EXPRESSIONS)
def test_every_copy_of_a_frame_gives_the_floats_answer(expression):
    names = {"pmax": np.maximum, "ifelse": np.where, "np": np, **NUMBERS}
    with np.errstate(all="ignore"):
        floats = expression.replace("^", "**").replace("(", "(1.0 * ")
        right = np.asarray(eval(floats, names), float)
    for copy in COPIES:
        data = copy(D[["y", "x", *NUMBERS]])
        if not np.isfinite(right).all():
            with pytest.raises(semivc.DataError, match="not finite"):
                state(f"y ~ x + offset({expression})", data)
            continue
        found = state(f"y ~ x + offset({expression})", data).sample.design.x.offset
        assert_allclose(found, right, rtol=1e-9, atol=1e-9 * np.abs(right).max())


def test_every_copy_of_a_frame_gives_the_same_fit():
    formula = "k - n ~ vc(I(a + b), age^2) + log(pop^3) + (1|g)"
    data = D[["k", "g", *NUMBERS]]
    fits = [semivc.model(formula, copy(data)).fit().fittedvalues for copy in COPIES]
    assert_allclose(fits, [semivc.model(formula, data).fit().fittedvalues] * 5, rtol=1e-7)


def test_what_transforms_learnt_survives_saving():
    formula = "y ~ poly(date, 2) + ns(u, 3) + relevel(f, 'b') + I(x - mean(x)) + cut(z, 3) + n^2"
    res = semivc.model(formula, D).fit()
    new = D[:2].assign(date=D.date[:2].astype(str))
    assert_allclose(reloaded(res).predict(new), res.fittedvalues[:2])


def test_format_1_predicts_as_it_did():
    folder = Path(write.__file__).parent
    predicted = semivc.load(folder / "crude.semivc").predict(write.rows()[:9], random_effects=True)
    assert_allclose(predicted, json.loads((folder / "crude.json").read_text()))


def test_periods_are_dates_in_an_index_and_levels_in_a_term():
    d = D.assign(month=pd.period_range("2019-11", periods=6, freq="M")[D.t])
    days = (d.month.dt.to_timestamp() - pd.Timestamp("2019-11-01")).dt.days
    res = semivc.model("y ~ s(month)", d).fit()
    assert_allclose(
        res.fittedvalues, semivc.model("y ~ s(days)", d.assign(days=days)).fit().fittedvalues
    )
    assert_allclose(reloaded(res).predict({"month": ["2020-01"]}), res.fittedvalues[2])
    assert_allclose(res.curves(d.month[:3])["Intercept"], res.fittedvalues[:3])
    assert_allclose(columns("month", d), columns("C(t)", d))
    timed = state("y ~ x", d, groups="g", cov_struct="ar1", time="month").sample
    assert_allclose(np.diff(timed.design.time[:6]), 1)


def test_new_dates_are_read_as_the_fitted_ones():
    zoned = D.assign(date=D.date.dt.tz_localize("Asia/Tokyo"))
    recipe = state("y ~ date.dt.day", zoned).recipe
    assert_allclose(
        recipe.apply(zoned.assign(date=zoned.date.dt.tz_convert("UTC"))).x.constant[:, 1],
        D.date.dt.day,
    )
    with pytest.raises(semivc.DataError, match="time zone"):
        recipe.apply(D)
    recipe = state("y ~ date.dt.month", D).recipe
    for texts in (["2020-04-03", "2020-04-25"], ["03/04/2020", "25/04/2020"], ["3 April 2020"]):
        assert (recipe.apply({"date": texts}).x.constant[:, 1] == 4).all()
    with pytest.raises(semivc.DataError, match=r"'date'.*'03/04/2020'.*format="):
        recipe.apply({"date": ["03/04/2020"]})
    with pytest.raises(semivc.DataError, match="'date' holds numbers"):
        state("y ~ center(date)", D).recipe.apply({"date": [3]})
