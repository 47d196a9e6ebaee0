"""What a column, or the value of an expression, holds: numbers or labels."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.api import types

from semivc.errors import DataError
from semivc.formula.data import labels, times

EXACT = 2**53  # floats tell whole numbers apart up to here
_NUMBER_LIKE = r"\s*[-+$€£(]?\s*(\d[\d.,' \u00a0]*|[.,]\d+)([eE][-+]?\d+)?\s*[%)]?\s*"
_DATE_LIKE = r"\d+[-/.]\w+[-/.]\d+.*|\d{4}[-/Q]Q?\d+|[A-Z][a-z]{2}[- ]\d\d(\d\d)?"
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


def diagnose_text(values: pd.Series) -> tuple[str, str]:
    """A value that keeps text from being read as numbers, and the remedy: none, for labels."""
    # As text first, since a row that is not used may hold what cannot be hashed.
    spelt = (str(labels.decoded(value)).strip() for value in values.dropna().tolist())
    texts = pd.Series([text for text in dict.fromkeys(spelt) if text] or ["nan"], dtype=object)
    unreadable = texts[pd.to_numeric(texts, errors="coerce").isna()]
    if not len(unreadable):
        return repr(texts.iloc[0]), "Convert it with pandas.to_numeric"
    numeric = unreadable[unreadable.str.fullmatch(_NUMBER_LIKE)]
    if texts.str.fullmatch(_DATE_LIKE).mean() > 0.5:
        remedy = "Convert it with pandas.to_datetime and its format="
    elif len(marked := numeric[numeric.str.contains("[$€£%(]")]):
        unreadable = marked
        remedy = "Remove the signs with .str.replace, then convert it with pandas.to_numeric"
    elif len(numeric):
        unreadable = numeric
        remedy = "Read the file with decimal=',' for decimal commas, or with its thousands="
    elif 2 * len(unreadable) <= len(texts):
        remedy = (
            "Read the file with that in na_values=, or make such values missing with "
            "pandas.to_numeric and errors='coerce'"
        )
    else:
        remedy = ""
    return repr(unreadable.iloc[0]), remedy


def refuse_as_numbers(name: str, values: pd.Series, for_labels: str) -> NoReturn:
    """Refuse text where numbers belong. `for_labels` is the remedy if it cannot be converted."""
    sample, remedy = diagnose_text(values)
    raise DataError(
        f"{name!r} must be numeric, but holds text or categories such as {sample}. "
        f"{remedy or for_labels}."
    )


def refuse_as_factor(name: str, values: pd.Series, whole: pd.Series) -> None:
    """Refuse text that was probably not meant to be a factor.

    The value to blame may be in a row that was dropped, and so only in the `whole` column.
    """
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
        sample, remedy = diagnose_text(whole)
        raise DataError(
            f"Column {name!r} holds numbers as text, such as {sample}. "
            f"{remedy or 'Recode it as numbers'}; or write C({name}) if the values are categories."
        )
    if len(texts) > _MAX_TEXT_LEVELS:
        raise DataError(
            f"Column {name!r} is text with {len(texts):,} different values, such as "
            f"{texts.iloc[0]!r}; the limit is {_MAX_TEXT_LEVELS}. Convert it to numbers or "
            f"dates, or write C({name}) if it really is a factor."
        )
