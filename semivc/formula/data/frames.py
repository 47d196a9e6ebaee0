"""The user's data, of any library, read a column at a time into pandas."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import DataError, listing, suggestion
from semivc.formula.data import labels
from semivc.formula.data.dtypes import EXACT


class Frame:
    """A pandas or narwhals table, and its rows' labels. No column is converted until it is read.

    `names` are those that a formula may use: the `columns`, and the named levels of the index.
    """

    def __init__(self, table: Any, index: pd.Index) -> None:
        self.table, self.index, self.columns = table, index, pd.Index(table.columns)
        named = [n for n in index.names if n is not None and index.names.count(n) == 1]
        levels = [name for name in named if name not in self.columns]
        self.names = self.columns.append(pd.Index(levels)) if levels else self.columns

    def __len__(self) -> int:
        return len(self.index)

    def find(self, name: Any) -> Any:
        """The column of that name, or else the only one that looks the same; None if neither."""
        if name in self.names:
            return name
        alike = [column for column in self.names if labels.loose(column) == labels.loose(name)]
        return alike[0] if len(alike) == 1 else None

    def hint(self, name: Any) -> str:
        """What to do about a name that is not a column."""
        for column in map(str, self.columns):
            for separator in ";\t,| ":
                parts = [part.strip('" ') for part in column.split(separator)]
                # Commas and spaces occur in ordinary names, but not of a table's only column.
                if str(name) in parts and (separator in ";\t" or len(self.columns) == 1):
                    return (
                        f"It is part of the name {column[:60]!r}, so the file seems to have been "
                        f"read with the wrong separator. Read it with sep={separator!r}."
                    )
        return suggestion(name, self.names)

    def read(self, name: Any) -> pd.Series:
        """One column, indexed by position."""
        if (found := self.find(name)) is None:
            raise DataError(f"There is no column {name!r} in the data. {self.hint(name)}")
        column = self.table[found] if found in self.columns else self.index.get_level_values(found)
        if isinstance(column, pd.DataFrame):
            raise DataError(
                f"The data has {column.shape[1]} columns named {name!r}. Rename or drop one."
            )
        if not isinstance(values := _vector(column), pd.Series):
            values = pd.Series(values, name=found)
        return values.reset_index(drop=True)

    def take(self, rows: Array) -> Frame:
        """The rows at some positions."""
        table = self.table.iloc if isinstance(self.table, pd.DataFrame) else self.table
        return Frame(table[rows], self.index[rows])

    def to_pandas(self) -> pd.DataFrame:
        """Every column, for code that may ask for any of them."""
        if isinstance(self.table, pd.DataFrame):
            return self.table
        return pd.DataFrame({name: self.read(name).array for name in self.columns}, self.index)


def open_frame(data: Any) -> Frame:
    """A pandas or polars frame, an Arrow table, a dict, a record array or one row, as a `Frame`."""
    if isinstance(data, Frame):
        return data
    if library_of(data) == "polars":
        table = nw.from_native(data)
        table = table.collect() if isinstance(table, nw.LazyFrame) else table
        return Frame(table, pd.RangeIndex(len(table)))
    if library_of(data) == "pyarrow" and hasattr(data, "num_columns"):
        return _open_arrow(nw.dependencies.get_pyarrow().table(data))
    frame = _as_pandas(data)
    # pandas cannot pick rows of big-endian numbers, which FITS and netCDF files hold.
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, np.dtype) and not dtype.isnative:
            frame = frame.astype({name: dtype.newbyteorder()})
    return Frame(frame, frame.index)


def _open_arrow(table: Any) -> Frame:
    # narwhals refuses repeated names, which matter here only if they are used.
    if not pd.Index(table.column_names).is_unique:
        return open_frame(table.to_pandas(integer_object_nulls=True))
    # A table that was written from pandas holds its index, as columns or as a range.
    saved = (table.schema.pandas_metadata or {}).get("index_columns", [])
    levels = [name for name in saved if name in table.column_names]
    index = table.select(levels).to_pandas(integer_object_nulls=True).index
    return Frame(nw.from_native(table.drop_columns(levels)), index)


def library_of(value: Any) -> str:
    """The package that a value's type comes from."""
    return type(value).__module__.partition(".")[0]


def _as_pandas(data: Any) -> pd.DataFrame:
    """The containers that do not go through narwhals."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame({name: _vector([v]) for name, v in data.items()}).set_axis([data.name])
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if hasattr(data, "map_partitions"):
        raise DataError("This needs the rows in memory. Use the frame's compute() first.")
    if not isinstance(data, Mapping):
        raise DataError(
            "The data must be a pandas or polars frame or a dict of arrays, not "
            f"{type(data).__name__}."
        )
    columns = {name: _vector(values) for name, values in data.items()}
    shapes = {name: np.shape(values) for name, values in columns.items() if np.ndim(values)}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        found = listing(f"{name}: {shape}" for name, shape in shapes.items())
        raise DataError(f"The columns must be vectors of one length; their shapes are {found}.")
    return pd.DataFrame(columns, index=None if shapes else [0])


def as_series(values: Any) -> pd.Series:
    """A vector of any library as a pandas column, indexed by position."""
    return open_frame({"values": values}).read("values")


def _vector(values: Any) -> Any:
    """A vector in a form in which pandas keeps its categories and every digit of its integers."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.ArrowDtype) and dtype.name.startswith("dictionary"):
        column = pd.Series(values)
        return pd.Series(_vector(column.array.__arrow_array__()), column.index)
    if library_of(values) == "pyarrow" and hasattr(values, "null_count"):
        # narwhals takes Arrow's arrays only in chunks, which is how a table holds them.
        values = nw.from_native(nw.dependencies.get_pyarrow().table([values], [""]))[""]
    if library_of(values) in ("polars", "narwhals"):
        return _from_narwhals(nw.from_native(values, series_only=True)).array
    if isinstance(values, (list, tuple)) and any(type(v) is int and abs(v) > EXACT for v in values):
        return np.array(values, object)
    return values


def _from_narwhals(column: nw.Series) -> pd.Series:
    """A copy of a polars or Arrow column. polars' own conversion to pandas would need pyarrow."""
    dtype = column.dtype
    if dtype in (nw.Int128, nw.UInt128, nw.Struct, nw.Array):
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        filled, nulls = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, nulls, copy=True))
    if column.implementation.is_pyarrow():
        native = column.to_native()
        if dtype == nw.Categorical and any(part.dictionary.null_count for part in native.chunks):
            levels = column.cat.get_categories().drop_nulls().to_list()  # pandas refuses a null
            return pd.Series(pd.Categorical(column.to_list(), levels, native.type.ordered))
        return native.to_pandas().copy()
    values = pd.Series(column.to_numpy(), copy=True)
    if isinstance(dtype, nw.Enum):
        return values.astype(pd.CategoricalDtype(dtype.categories, ordered=True))
    zone = getattr(dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values
