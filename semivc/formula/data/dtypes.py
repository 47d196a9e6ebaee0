"""What a column, or the value of an expression, holds: numbers or labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from semivc.errors import DataError
from semivc.formula.data import times

EXACT = 2**53  # floats tell whole numbers apart up to here
_NUMBER_LIKE = r"\s*[-+$€£(]?\s*(\d[\d.,' \u00a0]*|[.,]\d+)([eE][-+]?\d+)?\s*[%)]?\s*"
_MAX_TEXT_LEVELS = 100  # like the counts below, this only refuses, and C(...) overrides it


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
