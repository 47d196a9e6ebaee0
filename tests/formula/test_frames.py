"""Each library's frames give the same columns, and only the used ones are read."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semivc
from semivc.formula.data import frames
from tests.formula.tools import columns, frame, notes, reloaded, state

D = frame()[["y", "x", "z", "g", "t", "f", "n"]]
SIZES = ["small", "medium", "large"]
SIZED = D.assign(size=pd.Categorical.from_codes((D.n + 1) % 3, SIZES))


def arrow_backed(d):
    return pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype)


def in_two_chunks(d):
    return pa.concat_tables(pa.Table.from_pandas(part) for part in (d[:30], d[30:]))


ARROW = {
    "table": pa.Table.from_pandas,
    "chunks": in_two_chunks,
    "batch": pa.RecordBatch.from_pandas,
    "pandas": arrow_backed,
    "dict of pandas": lambda d: dict(arrow_backed(d)),
    "dict of arrays": lambda d: {name: pa.array(column) for name, column in d.items()},
}
every_arrow = pytest.mark.parametrize("convert", ARROW.values(), ids=ARROW)


@every_arrow
def test_a_dictionary_keeps_the_order_of_its_levels(convert):
    d = SIZED.assign(size=SIZED["size"].mask(D.index == 4), code=pd.Categorical(D.t, range(9)))
    res, right = (semivc.model("y ~ size + code", rows).fit() for rows in (convert(d), d))
    assert list(res.params.index[1:4]) == ["size[T.medium]", "size[T.large]", "code[T.1]"]
    assert_allclose(res.params, right.params)
    assert_allclose(reloaded(res).predict(convert(d)), right.predict(d))


@every_arrow
def test_a_dictionary_as_the_response(convert):
    d = SIZED.assign(vote=pd.Categorical.from_codes(D.n % 2, ["yes", "no"]))
    assert "vote is 'no'" in notes("vote ~ x", convert(d), family="binomial")
    d["size"] = d["size"].cat.as_ordered()
    assert_array_equal(semivc.model("size ~ x", convert(d), family="ordinal").endog, (D.n + 1) % 3)


def test_a_null_among_the_entries_of_a_dictionary_is_missing():
    encoded = pa.array([None, *D.f[1:]]).dictionary_encode(null_encoding="encode")
    table = pa.table({"y": D.y, "f": encoded})
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype), {"y": D.y, "f": encoded}):
        made = state("y ~ f", data)
        assert made.dropped == 1 and sorted(made.recipe.variables["f"].levels) == list("abc")


def test_an_enum_is_ordered():
    data = pl.DataFrame(SIZED.to_dict("list")).cast({"size": pl.Enum(SIZES)})
    assert_array_equal(semivc.model("size ~ x", data, family="ordinal").endog, (D.n + 1) % 3)


NESTED = pl.DataFrame(D.to_dict("list")).with_columns(
    pair=pl.struct("x", "f"), array=pl.concat_arr("x", "z"), many=pl.concat_list("x", "z")
)
every_nested = pytest.mark.parametrize("data", [NESTED, NESTED.lazy(), NESTED.to_arrow()])


@every_nested
def test_only_the_used_columns_are_read(data, monkeypatch):
    seen, convert = set(), frames._from_narwhals
    monkeypatch.setattr(frames, "_from_narwhals", lambda c: seen.add(c.name) or convert(c))
    model = semivc.model("y ~ x + I(x^2) + lag(x) + fe(g)", data, time="t", subset=D.g > 1)
    model.fit().predict(data)
    assert seen == {"y", "x", "g", "t"}


@every_nested
def test_nested_columns_matter_only_if_they_are_used(data):
    def identity(rows):
        assert list(rows) == NESTED.columns and list(rows.index) == list(6 * rows.g + rows.t)
        return np.eye(len(rows))

    res = semivc.model("y ~ x", data, groups="g", cov_struct=identity).fit()
    assert_allclose(res.params, semivc.model("y ~ x", D).fit().params)
    assert_allclose(res.get_margeff(data=data).margeff, res.params["x"])
    assert_allclose(columns(". - pair - array - many", data), columns(".", D))
    for name in ("pair", "array", "many"):
        with pytest.raises(semivc.DataError, match=f"'{name}' holds lists"):
            semivc.model(f"y ~ {name}", data)


def test_a_column_that_pandas_cannot_hold_is_left_unread():
    union = pa.UnionArray.from_sparse(pa.array([0] * len(D), pa.int8()), [pa.array(D.x)])
    table = pa.table({"y": D.y, "x": D.x, "odd": union})
    for data in (table, table.to_batches()[0]):
        res = semivc.model("y ~ x", data, subset=D.t > 0).fit()
        assert_allclose(res.predict(data), res.predict(D))


@pytest.mark.parametrize("index", [["g", "t"], pd.RangeIndex(5, 149, 2), D.index[::-1] ** 2])
def test_an_arrow_table_keeps_the_index_of_pandas(index):
    d = D.set_index(index)
    formula = "y ~ . + (1|g)"
    model, right = semivc.model(formula, pa.Table.from_pandas(d)), semivc.model(formula, d)
    assert model.exog_names == right.exog_names and model.data.row_labels.equals(d.index)


def test_repeated_names_in_an_arrow_table():
    table = pa.Table.from_pandas(D).append_column("z", pa.array(D.x))
    assert_allclose(columns("x", table), D[["x"]])
    with pytest.raises(semivc.DataError, match="2 columns named 'z'"):
        semivc.model("y ~ z", table)


@pytest.mark.parametrize("container", [pl.DataFrame, pa.table])
def test_later_changes_to_shared_memory_do_not_reach_the_model(container):
    x = np.array(D.x)
    made = state("y ~ x", container({"y": np.array(D.y), "x": x}))
    x[:] = 0
    assert_array_equal(made.sample.data["x"], D.x)


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame])
def test_big_endian_records(container):
    dtype = [("y", ">f8"), ("x", ">f8"), ("g", ">i4")]
    records = D[["y", "x", "g"]].to_records(index=False).astype(dtype)
    records["y"][70] = np.nan
    options = {"subset": D.t > 0, "groups": "g", "cov_struct": lambda rows: np.eye(len(rows))}
    found = columns("x", container(records), weights=D.n.to_numpy(">i2"), **options)
    assert_array_equal(found[:, 0], D.x[D.t > 0].drop(70))


@pytest.mark.parametrize(
    "groups",
    [
        np.ma.masked_equal(D.g.to_numpy(), 5),
        np.ma.masked_equal(np.c_[D.g, D.t + 20], 5),
        pl.Series([None if g == 5 else 2**60 + g for g in D.g.tolist()]),
        pa.array([None if g == 5 else 2**60 + g for g in D.g.tolist()]),
    ],
)
def test_a_subset_keeps_what_is_missing_in_an_option(groups):
    made = state("y ~ x", D, groups=groups, subset=D.t < 4)
    assert made.dropped == 4 and len(made.recipe.group_labels) == 11


def test_a_subset_may_be_a_function_of_the_frame():
    assert_array_equal(columns("x", NESTED, subset=lambda d: d.t < 4)[:, 0], D.x[D.t < 4])


def test_polars_needs_no_pyarrow():
    program = """
import sys
sys.modules["pyarrow"] = None
import polars as pl, semivc
d = pl.DataFrame({"i": [None, *range(40)]}).with_columns(
    y=pl.col("i").sin(),
    f=(pl.col("i") % 2).cast(pl.String).cast(pl.Enum(["1", "0"])),
    h=pl.format("h{}", pl.col("i") % 3).cast(pl.Categorical),
    day=(pl.col("i") ** 2 * 10**9).cast(pl.Datetime("ms", "Asia/Dhaka")),
)
assert semivc.model("y ~ i + f + h + day", d, subset=range(30)).fit().nobs == 29
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[2])
