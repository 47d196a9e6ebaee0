"""Data as people have it, to a pandas frame with plain dtypes."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from semivc.errors import DataError, listing
from semivc.formula.data import labels, times

EXACT = 2**53  # floats tell whole numbers apart up to here
_NUMBER_LIKE = r"\s*[-+$€£(]?\s*(\d[\d.,' \u00a0]*|[.,]\d+)([eE][-+]?\d+)?\s*[%)]?\s*"
_MAX_TEXT_LEVELS = 100


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas or polars frame, an Arrow table, a dict or a record array."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame({name: _vector([v]) for name, v in data.items()}).set_axis([data.name])
    library = type(data).__module__.partition(".")[0]
    if library == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    if hasattr(data, "to_pandas"):
        return data.to_pandas(**({"integer_object_nulls": True} if library == "pyarrow" else {}))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if not isinstance(data, Mapping):
        raise DataError(
            "The data must be a pandas or polars frame or a dict of arrays, not "
            f"{type(data).__name__}."
        )
    shapes = {name: np.shape(values) for name, values in data.items() if np.ndim(values)}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        found = listing(f"{name}: {shape}" for name, shape in shapes.items())
        raise DataError(f"The columns must be vectors of one length; their shapes are {found}.")
    columns = {name: _vector(values) for name, values in data.items()}
    return pd.DataFrame(columns, index=None if shapes else [0])


def _vector(values: Any) -> Any:
    """A column in a form that pandas will not round, as it does integers beside a missing value."""
    library = type(values).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(values).array
    values = values.to_pylist() if library == "pyarrow" and np.ndim(values) else values
    if isinstance(values, (list, tuple)) and any(type(v) is int and abs(v) > EXACT for v in values):
        return np.array(values, object)
    return values


def _from_polars(column: Any) -> pd.Series:
    """Through NumPy, since polars' own conversion needs pyarrow."""
    kind = type(column.dtype).__name__
    if kind.endswith("Int128"):
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype.is_integer() and column.null_count():
        filled, nulls = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, nulls))
    values = pd.Series(column.to_numpy())
    if kind == "Enum":
        return pd.Series(pd.Categorical(values, list(column.dtype.categories), ordered=True))
    zone = getattr(column.dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values


def with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with each named level of its index as a column too."""
    names = list(frame.index.names)
    levels = [n for n in names if n is not None and n not in frame.columns and names.count(n) == 1]
    if levels:
        frame = frame.copy(deep=False)
        for name in levels:
            frame[name] = frame.index.get_level_values(name)
    return frame


def column_named(frame: pd.DataFrame, name: Any) -> Any:
    """The column of that name, or else the only one whose name looks the same; None if neither."""
    if name in frame.columns:
        return name
    alike = [column for column in frame.columns if labels.loose(column) == labels.loose(name)]
    return alike[0] if len(alike) == 1 else None


def dtype_kind(value: Any) -> str:
    """NumPy's letter for the kind of a value's dtype; empty if it has none.

    Numbers that `plain` left as Python objects, to keep every digit, count as integers.
    """
    dtype = getattr(value, "dtype", None)
    exact = isinstance(value, pd.Series) and isinstance(dtype, np.dtype) and dtype.kind == "O"
    if exact and types.infer_dtype(value) in ("integer", "decimal"):
        return "i"
    return getattr(dtype, "kind", "")


def is_boxed(value: Any) -> bool:
    """Whether the value came from ``C(...)``."""
    return (
        not isinstance(value, pd.Series) and hasattr(value, "contrast") and hasattr(value, "levels")
    )


def is_factor(value: Any) -> bool:
    """Whether Patsy would take the value for a factor."""
    return is_boxed(value) or dtype_kind(value) in ("b", "O", "U", "S")


def unboxed(value: Any) -> pd.Series:
    """The labels, whether or not they came in ``C(...)``."""
    values = value.data if is_boxed(value) else value
    if getattr(values, "ndim", 1) > 1:
        raise DataError("A factor is one column of labels, not a matrix. Give it one column.")
    return pd.Series(values)


def absent(column: pd.Series) -> np.ndarray:
    """Which entries are missing. Blank text is, and so is a NaN inside a nullable column."""
    missing = column.isna().to_numpy()
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return missing
    if types.is_float_dtype(column.dtype):
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    if types.is_numeric_dtype(column.dtype) or times.is_time(column):
        return missing
    try:
        codes, levels = pd.factorize(column)
    except TypeError:
        raise DataError(
            f"Column {column.name!r} holds lists or other objects, such as {column.iloc[0]!r}. "
            "Give each row one number or label."
        ) from None
    blank = [isinstance(level, str) and not labels.clean(level) for level in levels.tolist()]
    return np.array([*blank, True])[codes]


def plain(column: pd.Series, verbatim: bool = False) -> pd.Series:
    """A complete column as NumPy numbers, booleans or times, or as a categorical of used levels.

    With `verbatim`, labels are read as they were for format 1: text is only stripped, and every
    Decimal is a float.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        used = (
            np.bincount(codes := column.cat.codes.to_numpy(), minlength=len(dtype.categories)) > 0
        )
        found = dtype.categories[used]
        if (
            not verbatim
            and found.dtype.kind == "O"
            and (same := labels.merged(old := found.tolist())) != old
        ):
            places, found = pd.factorize(pd.Index(same, dtype=object, tupleize_cols=False))
            return _categorical(column, places[(np.cumsum(used) - 1)[codes]], found, dtype.ordered)
        return _categorical(column, (np.cumsum(used) - 1)[codes], found, dtype.ordered)
    if times.is_time(column) and not isinstance(dtype, pd.ArrowDtype):
        return column
    if dtype.kind in "biuf":
        wide = dtype.kind == "u" and column.max() >= 2**63
        return column.astype(
            {"b": bool, "f": float}.get(dtype.kind, np.uint64 if wide else np.int64)
        )
    if not isinstance(dtype, pd.StringDtype):
        column = column.astype(object)
        if (numbers := from_objects(column, verbatim)) is not None:
            return numbers
    codes, levels = pd.factorize(column)
    same = levels.tolist()
    same = (
        [v.strip() if isinstance(v, str) else v for v in same] if verbatim else labels.merged(same)
    )
    ordered = list(dict.fromkeys(same))
    mixed = len(set(map(type, ordered))) > 1
    ordered.sort(key=(lambda v: (str(type(v)), v)) if mixed else None)
    places = {label: i for i, label in enumerate(ordered)}
    found = pd.Index(ordered, dtype=object, tupleize_cols=False)
    return _categorical(column, np.array([places[v] for v in same])[codes], found, False)


def _categorical(like: pd.Series, codes: np.ndarray, levels: pd.Index, ordered: Any) -> pd.Series:
    values = pd.Categorical.from_codes(codes, levels, ordered)
    return pd.Series(values, index=like.index, name=like.name)


def from_objects(column: pd.Series, verbatim: bool = False) -> pd.Series | None:
    """Python objects as numbers, booleans or times, losing no digit of an id; None for labels."""
    kind = types.infer_dtype(column, skipna=False)
    if kind == "boolean":
        return column.astype(bool)
    if kind in ("datetime", "datetime64", "date"):
        return pd.to_datetime(column, utc=getattr(column.iloc[0], "tzinfo", None) is not None)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    if kind == "period":
        return column.infer_objects()
    if kind == "mixed" and not verbatim and all(isinstance(v, (Real, Decimal)) for v in column):
        kind = "decimal"
    if kind not in ("floating", "integer", "integer-na", "mixed-integer-float", "decimal"):
        return None
    floats = column.astype(float)
    if kind == "floating" or (verbatim and kind != "integer") or not np.isfinite(floats).all():
        return floats
    if kind == "integer" or (floats.abs().max() > EXACT and all(v == int(v) for v in column)):
        whole = column if kind == "integer" else pd.Series(map(int, column), column.index, object)
        return whole.astype(np.int64) if floats.abs().max() < 2.0**63 else whole
    exact = floats.abs().max() <= EXACT and floats.nunique() == column.nunique()
    return floats if exact or kind != "decimal" else column.map(Decimal)


def sample_text(values: pd.Series) -> str:
    """A value that keeps a text column from being read as numbers, if there is one."""
    levels = pd.Series(values.unique()).astype(str)
    unreadable = levels[pd.to_numeric(levels, errors="coerce").isna()]
    return repr((unreadable if len(unreadable) else levels).iloc[0])


def refuse_as_factor(name: str, values: pd.Series) -> None:
    """Refuse text that was probably not meant to be a factor."""
    if times.is_period(values):
        values = values.astype(str)
    counts = values.value_counts()
    texts = pd.Series(counts.index.astype(str), dtype=object)
    numeric = texts.str.fullmatch(_NUMBER_LIKE).to_numpy(bool)
    # A few codes beside a word, such as 0, 1, 2 and "3+", do make a factor.
    if (
        numeric.all()
        or (numeric.sum() > 6 and numeric.mean() > 0.5)
        or (numeric.mean() > 0.5 and not texts[~numeric].str.contains(r"\d").all())
    ):
        raise DataError(
            f"Column {name!r} holds numbers as text, such as {sample_text(values)}. Convert it "
            "with pandas.to_numeric (or read the file with decimal= and na_values=), or write "
            f"C({name}) if the values are categories."
        )
    if len(texts) > _MAX_TEXT_LEVELS:
        raise DataError(
            f"Column {name!r} is text with {len(texts):,} different values, such as "
            f"{texts.iloc[0]!r}; the limit is {_MAX_TEXT_LEVELS}. Convert it to numbers or "
            f"dates, or write C({name}) if it really is a factor."
        )
