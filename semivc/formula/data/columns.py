"""Columns as they were read, to plain ones: complete, of NumPy's dtypes or categorical."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from semivc.core.linalg import Array
from semivc.errors import DataError
from semivc.formula.data import labels, times
from semivc.formula.data.dtypes import EXACT

Columns = Mapping[Any, pd.Series]


def absent(column: pd.Series) -> np.ndarray:
    """Which entries are missing. Blank text is, and so is a NaN inside a nullable column."""
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return pd.isna(column.to_numpy())
    if types.is_float_dtype(column.dtype):
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    if types.is_numeric_dtype(column.dtype) or times.is_time(column):
        return column.isna().to_numpy()
    try:
        codes, levels = pd.factorize(column)
    except TypeError:
        # Stata's .a to .z cannot be hashed either.
        if any(coded := [isinstance(value, StataMissingValue) for value in column]):
            return absent(column.mask(coded))
        odd = next((value for value in column if not isinstance(value, Hashable)), column.iloc[0])
        raise DataError(
            f"Column {column.name!r} holds lists or other objects, such as {odd!r}. "
            "Give each row one number or label."
        ) from None
    return np.array([*map(labels.is_blank, levels.tolist()), True])[codes]


def complete(columns: Iterable[pd.Series], nobs: int) -> Array:
    """The rows in which no column is missing."""
    keep = np.ones(nobs, bool)
    for column in columns:
        keep &= ~absent(column)
    return keep


def plain_rows(columns: Columns, keep: Array, verbatim: bool = False) -> dict[Any, pd.Series]:
    """The kept rows, with `plain` dtypes."""
    if not keep.all():
        rows = np.flatnonzero(keep)
        columns = {name: c.take(rows).reset_index(drop=True) for name, c in columns.items()}
    return {name: plain(column, verbatim) for name, column in columns.items()}


def plain(column: pd.Series, verbatim: bool = False) -> pd.Series:
    """A complete column as NumPy numbers, booleans or times, or as a categorical of used levels.

    With `verbatim`, labels are read as they were for format 1: text is only stripped, and every
    Decimal is a float.
    """
    dtype = column.dtype
    if dtype in (np.float64, np.int64):
        return column
    if isinstance(dtype, pd.CategoricalDtype):
        return _used_categories(column, verbatim)
    if times.is_time(column) and not isinstance(dtype, pd.ArrowDtype):
        return column
    if dtype.kind == "u" and column.max() >= 2**63:
        return column.astype(np.uint64)
    if dtype.kind in "biuf":
        return column.astype({"b": bool, "f": float}.get(dtype.kind, np.int64))
    if not isinstance(dtype, pd.StringDtype):
        column = column.astype(object)
        if (numbers := from_objects(column, verbatim)) is not None:
            return numbers
    codes, levels = pd.factorize(column)
    if verbatim:
        cleaned = [v.strip() if isinstance(v, str) else v for v in levels.tolist()]
    else:
        cleaned = labels.merged(levels.tolist())
    ordered = list(dict.fromkeys(cleaned))
    mixed = len(set(map(type, ordered))) > 1
    ordered.sort(key=(lambda v: (str(type(v)), v)) if mixed else None)
    places = {label: i for i, label in enumerate(ordered)}
    levels = pd.Index(ordered, dtype=object, tupleize_cols=False)
    return _categorical(column, np.array([places[v] for v in cleaned])[codes], levels, False)


def _used_categories(column: pd.Series, verbatim: bool) -> pd.Series:
    codes, levels = column.cat.codes.to_numpy(), column.cat.categories
    used = np.bincount(codes, minlength=len(levels)) > 0
    codes, levels = (np.cumsum(used) - 1)[codes], levels[used]
    if not verbatim and levels.dtype.kind == "O":
        cleaned = labels.merged(levels.tolist())
        if cleaned != levels.tolist():
            places, levels = pd.factorize(pd.Index(cleaned, dtype=object, tupleize_cols=False))
            codes = places[codes]
    return _categorical(column, codes, levels, column.cat.ordered)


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


def clocks(columns: Columns) -> dict[Any, times.Clock]:
    """The clock of each column that holds times."""
    found = {}
    for name, column in columns.items():
        if column.dtype.kind in "mMO" and (present := column.notna()).any():
            first = column.iloc[[int(present.argmax())]]
            if not absent(first).any() and times.is_time(example := plain(first)):
                found[name] = times.Clock.of(example)
    return found
