"""Messages blame the value or term at fault, and their remedies work when followed."""

import contextlib
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semivc
from tests.formula.tools import columns, frame, notes, reloaded

D = frame().assign(ever=lambda d: d.g % 2, after=lambda d: (d.t > 2) * 1)


def refusal(formula, data=D, **options):
    with pytest.raises(semivc.SemivcError) as caught:
        semivc.model(formula, data, **options)
    return str(caught.value)


def test_bytes_are_read_as_their_text():
    d = D.assign(f=[b" " if i < 3 else s.encode() for i, s in enumerate(D.f)])
    res = semivc.model("y ~ f", d).fit()
    assert res.nobs == 69
    assert_allclose(res.predict({"f": ["b"]}), D.y[3:][D.f[3:] == "b"].mean())


def test_statas_extended_missing_values_are_missing():
    x = D.x.astype(object)
    x[0] = pd.io.stata.StataMissingValue(102)
    assert_array_equal(columns("x", D.assign(x=x))[:, 0], D.x[1:])
    assert "[1, 2]" in refusal("y ~ x", D.assign(x=[*D.x[1:], [1, 2]]))


@pytest.mark.parametrize("formula", ["u ~ x", "y ~ u", "y ~ s(u)", "y ~ sqrt(u)"])
def test_a_misread_file_is_told_how_to_be_read(formula):
    table = D[["y", "x", "u"]]
    text = table.to_csv(index=False, sep=";", decimal=",")
    assert "sep=';'" in refusal(formula, pd.read_csv(io.StringIO(table.to_csv(sep=";"))))
    assert "decimal=','" in refusal(formula, pd.read_csv(io.StringIO(text), sep=";"))
    semivc.model(formula, pd.read_csv(io.StringIO(text), sep=";", decimal=","))

    text = table.to_csv(index=False).replace("\n", "\n,,years\n", 1)
    assert re.search("'years'.*na_values", refusal(formula, pd.read_csv(io.StringIO(text))))
    semivc.model(formula, pd.read_csv(io.StringIO(text), na_values="years"))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ vc(u, f)", r"vc\(f, u\)"),
        ("f ~ x", r"family='ordinal'.*I\(f == 'c'\)"),
        ("y ~ s(when)", "to_datetime and its format="),
        ("y ~ I(f == 2)", "'a', 'b', 'c'"),
        ("y ~ u + s(u) + s(v)", r"s\(u\) includes.*drop 'u'"),
        ("y ~ x:u + vc(x, u)", r"vc\(x, u\) includes.*drop 'x:u'"),
        ("y ~ ever * after + fe(g) + fe(t)", "'g' absorb 'ever',.*'t' absorb 'after',"),
        ("y ~ bs(u, df=4000)", "4,000 basis functions"),
        ("y ~ cr(u, 4000)", "4,000 basis functions"),
        ("y ~ te(bs(u, df=60), bs(v, df=60))", "3,600 basis functions"),
        ("y ~ (s(u, k=5000)|g)", "smaller k="),
    ],
)
def test_the_fault_is_named(formula, words):
    assert re.search(words, refusal(formula, D.assign(when=D.date.astype(str))))


def test_an_event_study_is_told_to_drop_its_reference_period():
    formula = "y ~ ever:C(t) + fe(g) + fe(t)"
    assert "drop_cols=['ever:C(t)[5]']" in refusal(formula)
    assert semivc.model(formula, D, drop_cols=["ever:C(t)[2]"]).exog.shape[1] == 5


def test_a_random_slope_far_from_zero_is_told_to_be_centred():
    far = D.assign(u=D.u + 1e6)
    assert "center(u)" in refusal("y ~ (u|g)", far)
    semivc.model("y ~ (center(u)|g)", far)


def test_instruments_refuse_too_many_levels():
    assert "instrument is 'C(u):C(v)'" in refusal("y ~ x", instruments="x ~ C(u):C(v)")


def test_a_model_says_that_it_is_not_yet_fitted():
    model = semivc.model("y ~ x", D)
    for name in ("summary", "params", "aic"):
        with pytest.raises(AttributeError, match=r"fit\(\)"):
            getattr(model, name)
    with pytest.raises(semivc.SemivcError, match="has its data already"):
        model.fit(D)


def test_a_row_of_totals_draws_a_warning():
    d = D[["k", "age"]]
    with pytest.warns(semivc.SemivcWarning, match="labelled 'all'.*totals"):
        semivc.model("k ~ age", pd.concat([d, d.sum().to_frame("all").T]))


def test_dates_that_lost_their_year_draw_a_warning():
    when = np.datetime64("0001-01-01", "s") + D.age.to_numpy().astype("m8[D]")
    with pytest.warns(semivc.SemivcWarning, match="year 1"):
        semivc.model("y ~ s(when)", D.assign(when=when))


@pytest.mark.parametrize(
    ("step", "count", "days"), [("MS", 12, 365.25), ("W", 52, 365.25), ("h", 24, 1)]
)
def test_a_period_counted_in_steps_is_told_its_days(step, count, days):
    d = D.assign(when=pd.date_range("2020", periods=72, freq=step))
    with pytest.warns(semivc.SemivcWarning, match=f"write period={days}"):
        semivc.model(f"y ~ s(when, period={count})", d)
    assert "period" not in notes(f"y ~ s(when, period={days})", d)


def test_empty_sampling_units_are_noted():
    options = {"groups": "g", "weight_type": "sampling"}
    assert "6 of the 12" in notes("y ~ x", D, weights="ever", **options)
    assert "3 of the 12" in notes("y ~ x", D, weights="n", subset=D.g < 3, **options)
    assert not notes("y ~ x", D, weights="n", subset=D.t < 3, **options)


def test_transforms_are_rs():
    assert_allclose(columns("bs(u)", D), columns("bs(u, df=3)", D))
    scaled = columns("scale(age, center=FALSE, ddof=1)", D)
    assert_allclose(scaled[:, 0], D.age / np.sqrt((D.age**2).sum() / 71))
    assert_array_equal(columns("relevel(f, 2)", D), columns("relevel(f, 'b')", D))
    with pytest.warns(semivc.SemivcWarning, match="label.*position"):
        by_number = columns("relevel(factor(t), 2)", D)
    assert_array_equal(by_number, columns("relevel(factor(t), '2')", D))


def test_cut_counts_from_one_unless_it_was_stored_counting_from_zero():
    term = "cut(age, c(0, 30, 50, 99), labels=FALSE)"
    assert set(columns(term, D)[:, 0]) == {1, 2, 3}
    res = reloaded(semivc.model(f"y ~ 0 + {term}", D).fit())
    del res.model._state.recipe.variables[term].states[0]["first"]
    assert res.predict({"age": [20]}).item() == 0


def test_no_filter_that_a_race_could_leave_silences_everything(monkeypatch):
    # Without the restoring that a race undoes, every filter stays.
    with warnings.catch_warnings(), monkeypatch.context() as patch:
        warnings.resetwarnings()
        patch.setattr(warnings, "catch_warnings", contextlib.nullcontext)
        semivc.model("y ~ x + I(date > as.Date('2020-06-01'))", D, instruments="x ~ z")
        assert ("ignore", None, Warning, None, 0) not in warnings.filters
