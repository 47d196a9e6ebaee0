"""Data as people have it, to a pandas frame with plain dtypes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from semivc.errors import DataError, listing

_NUMBER_LIKE = r"\s*[-+$€£(]?\s*(\d[\d.,' \u00a0]*|[.,]\d+)([eE][-+]?\d+)?\s*[%)]?\s*"
_MAX_TEXT_LEVELS = 100


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas or polars frame, an Arrow table, a dict or a record array."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[data.name])
    if type(data).__module__.partition(".")[0] == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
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
    return pd.DataFrame(dict(data), index=None if shapes else [0])


def _from_polars(column: Any) -> Any:
    """Through NumPy, since polars' own conversion needs pyarrow."""
    values = pd.Series(column.to_numpy())
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(values, categories=list(column.dtype.categories))
    zone = getattr(column.dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values


def absent(column: pd.Series) -> np.ndarray:
    """Which entries are missing. Blank text is, and so is a NaN inside a nullable column."""
    missing = column.isna().to_numpy()
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return missing
    if types.is_float_dtype(column.dtype):
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    if types.is_numeric_dtype(column.dtype) or column.dtype.kind in "mM":
        return missing
    try:
        codes, levels = pd.factorize(column)
    except TypeError:
        raise DataError(
            f"Column {column.name!r} holds lists or other objects, such as {column.iloc[0]!r}. "
            "Give each row one number or label."
        ) from None
    blank = [isinstance(level, str) and not level.strip() for level in levels]
    return np.array([*blank, True])[codes]


def plain(column: pd.Series) -> pd.Series:
    """A complete column as NumPy numbers, booleans or times, or as a categorical of used levels."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
        return column
    if dtype.kind in "biuf":
        # Narrow integers would overflow in I(x ** 2), silently.
        return column.astype(
            {"b": bool, "f": float}.get(dtype.kind, np.int64 if dtype != np.uint64 else dtype)
        )
    column = column.astype(object)
    kind = types.infer_dtype(column)
    if kind in ("floating", "integer", "mixed-integer-float", "decimal", "boolean"):
        return column.astype({"integer": np.int64, "boolean": bool}.get(kind, float))
    if kind in ("datetime", "datetime64", "date"):
        return pd.to_datetime(column, utc=getattr(column.iloc[0], "tzinfo", None) is not None)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    codes, levels = pd.factorize(column)
    labels = pd.Series([v.strip() if isinstance(v, str) else v for v in levels], dtype=object)
    ordered = pd.Index(sorted(labels.unique(), key=lambda v: (str(type(v)), v)), dtype=object)
    values = pd.Categorical.from_codes(ordered.get_indexer(labels)[codes], ordered)
    return pd.Series(values, index=column.index, name=column.name)


def clean_labels(labels: list[Any]) -> list[Any]:
    """Labels as `plain` leaves them."""
    return labels


def sample_text(values: pd.Series) -> str:
    """A value that keeps a text column from being read as numbers, if there is one."""
    levels = pd.Series(values.unique()).astype(str)
    unreadable = levels[pd.to_numeric(levels, errors="coerce").isna()]
    return repr((unreadable if len(unreadable) else levels).iloc[0])


def refuse_as_factor(name: str, values: pd.Series) -> None:
    """Refuse text that was probably not meant to be a factor."""
    counts = values.value_counts()
    labels = pd.Series(counts.index.astype(str), dtype=object)
    numeric = labels.str.fullmatch(_NUMBER_LIKE).to_numpy(bool)
    # A few codes beside a word, such as 0, 1, 2 and "3+", do make a factor.
    if (
        numeric.all()
        or (numeric.sum() > 6 and numeric.mean() > 0.5)
        or (numeric.mean() > 0.5 and not labels[~numeric].str.contains(r"\d").all())
    ):
        raise DataError(
            f"Column {name!r} holds numbers as text, such as {sample_text(values)}. Convert it "
            "with pandas.to_numeric (or read the file with decimal= and na_values=), or write "
            f"C({name}) if the values are categories."
        )
    if len(labels) > _MAX_TEXT_LEVELS:
        raise DataError(
            f"Column {name!r} is text with {len(labels):,} different values, such as "
            f"{labels.iloc[0]!r}; the limit is {_MAX_TEXT_LEVELS}. Convert it to numbers or "
            f"dates, or write C({name}) if it really is a factor."
        )
