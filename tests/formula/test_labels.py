"""Labels keep their identity, and names do not collide."""

import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semivc
from tests.formula.tools import columns, frame, notes, reloaded, state

D = frame()[["y", "x", "z", "g", "t", "f", "n"]]
LONG = [9 * 10**16 + g for g in D.g.tolist()]
EARLY = (D.t < 3).tolist()


def objects(values):
    return pd.Series(values, dtype=object)


def accented(g, early):
    return unicodedata.normalize("NFC" if early else "NFD", f"Liège {g}")


IDS = {
    "long": LONG,
    "unsigned": np.array([2**64 - 1 - g for g in D.g.tolist()], np.uint64),
    "beyond 64 bits": objects([10**30 + g for g in D.g.tolist()]),
    "decimal": [Decimal(v) for v in LONG],
    "decimal fraction": [Decimal(f"{v}.5") for v in LONG],
    "number or text": objects([g if e else str(g) for g, e in zip(D.g.tolist(), EARLY)]),
    "padded category": pd.Categorical([f"s{g}" + "\u00a0" * e for g, e in zip(D.g, EARLY)]),
    "byte-order mark": ["\ufeff" * e + f"s{g}" for g, e in zip(D.g, EARLY)],
    "two accents": list(map(accented, D.g, EARLY)),
    "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(D.g, unit="D"),
    "period": pd.period_range("2020-01", periods=12, freq="M")[D.g],
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_make_the_same_clusters_in_fitted_and_new_rows(kind):
    d = D.assign(id=IDS[kind])
    res = semivc.model("y ~ x + fe(id)", d).fit()
    right = semivc.model("y ~ x + fe(g)", D).fit().predict(random_effects=True)
    assert res.n_groups == 12
    for rows in (slice(None), slice(10, 11), slice(12, 13)):
        assert_allclose(reloaded(res).predict(d[rows], random_effects=True), right[rows])


@pytest.mark.parametrize("container", [pl.DataFrame, pa.table, dict])
def test_a_missing_id_does_not_round_the_others(container):
    table = container({"y": D.y.tolist(), "x": D.x.tolist(), "id": [None, *LONG[1:]]})
    made = state("y ~ x + (1|id)", table)
    assert made.dropped == 1 and sorted(made.recipe.group_labels) == sorted(set(LONG))
    assert len(state("y ~ x", D, groups=[None, *LONG[1:]]).recipe.group_labels) == 12


def test_long_integers_are_still_numbers():
    d = D.assign(money=objects([10**25 * n for n in D.n.tolist()]))
    assert_allclose(columns("money + log(money)", d), np.c_[1e25 * D.n, np.log(1e25 * D.n)])


@pytest.mark.parametrize("ids", [np.array(LONG, float) + 16 * D.g, np.float32(2**25 + 8 * D.g)])
def test_ids_that_floats_may_have_rounded(ids):
    with pytest.warns(semivc.SemivcWarning, match=r"'id' are floats.*Int64"):
        semivc.model("y ~ x + (1|id)", D.assign(id=ids))


@pytest.mark.parametrize(
    "pair", [("male", "Male"), ("a b", "a  b"), ("7", "07"), ("m", "m."), ("x2", "x²")]
)
def test_labels_that_look_alike_are_noted(pair):
    d = D.assign(sex=D.f.map({"a": "other", "b": pair[0], "c": pair[1]}))
    for formula in ("y ~ C(sex)", "y ~ x + fe(sex)", "y ~ x + (1|sex:t)"):
        assert all(repr(label) in notes(formula, d) for label in pair)
    assert not notes("y ~ f + (1|g)", d)


SPELLINGS = [D.g, D.g * 1.0, D.g.astype(str), (D.g * 1.0).astype(str), D.g.map(Decimal)]


@pytest.mark.parametrize("fitted", range(5))
def test_a_number_and_its_text_name_one_cluster(fitted):
    recipe = state("y ~ x + (1|id)", D.assign(id=SPELLINGS[fitted])).recipe
    for new in SPELLINGS:
        (levels,) = recipe.apply(D.assign(id=new), cluster=True).levels
        assert_array_equal(recipe.factor_labels[0][levels], SPELLINGS[fitted].astype(object))


def test_different_texts_of_a_number_are_different_clusters():
    recipe = state("y ~ x + (1|id)", D.assign(id="1." + D.t.astype(str))).recipe
    assert recipe.apply({"x": [0, 0], "id": ["1.1", "1.10"]}, cluster=True).levels[0].tolist() == [
        1,
        -1,
    ]
    with pytest.warns(semivc.SemivcWarning, match="No cluster of 'id'"):
        recipe.apply({"x": [0], "id": [77]}, cluster=True)


def test_options_with_one_name_stay_apart():
    same = {"groups": D.g.rename("v"), "weights": D.n.rename("v"), "offset": D.z.rename("v")}
    sample = state("y ~ x", D, **same).sample
    assert len(sample.design.clusters) == 12
    assert_allclose(sample.in_input_order(sample.design.weights), D.n)
    assert_allclose(sample.in_input_order(sample.design.x.offset), D.z)
    assert_allclose(state("y ~ x", D, weights=(2 * D.n).rename("n")).sample.design.weights, 2 * D.n)


def test_a_column_called_intercept():
    d = D.assign(Intercept=D.z)
    for terms in ("Intercept + x", "s(x) + Intercept", "vc(Intercept, x)", "x + (Intercept|g)"):
        with pytest.raises(semivc.DataError, match=r"'Intercept'.*Rename"):
            semivc.model(f"y ~ {terms}", d)
    assert_allclose(columns('Q("Intercept")', d)[:, 0], D.z)
    assert_allclose(columns("0 + Intercept + x", D.assign(Intercept=1))[:, 0], D.x)


def test_column_names_that_look_alike():
    d = D.assign(**{"x2": D.x, "x²": D.z, "µ": D.n, " padded ": D.t})
    assert_allclose(columns("x2 + `x²` + µ + padded", d), D[["x", "z", "n", "t"]])
