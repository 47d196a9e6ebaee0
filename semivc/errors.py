"""The errors and the warning that semivc raises."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Iterable


class SemivcError(ValueError):
    """Base class of every error caused by a user's input.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> try:
    ...     semivc.model("lwage ~ union", wages, family="poison")
    ... except semivc.SemivcError as error:
    ...     print(error)
    family='poison' is not known. Choose from 'gaussian', 'binomial', 'poisson', 'gamma',
    'beta', 'negbin', 'ordinal'.
    """


class FormulaError(SemivcError):
    """A formula that cannot be read or evaluated. The message underlines the fault.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> try:
    ...     semivc.model("lwage ~ s(expr)", wages)
    ... except semivc.FormulaError as error:
    ...     print(error)
    There is no column 'expr' in the data. Did you mean 'exper'?
        lwage ~ s(expr)
                  ^^^^
    """


class DataError(SemivcError):
    """Data that the model cannot use.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> try:
    ...     semivc.model("lwage ~ union", wages, family="binomial")
    ... except semivc.DataError as error:
    ...     print(error)
    The response 'lwage' is out of range in 4043 rows (such as 1.19754): the Binomial
    family takes 0/1, or proportions with the trials as weights=. Recode it or choose
    another family.
    """


class EstimationError(SemivcError):
    """An estimator that cannot be computed on these data with these options.

    Examples
    --------
    >>> import semivc
    >>> data = {"y": [0] * 20 + [1] * 20, "x": range(40)}
    >>> try:
    ...     semivc.model("y ~ x", data, family="binomial").fit()
    ... except semivc.EstimationError as error:
    ...     print(error)
    Separation: 'x' predicts 'y' perfectly, everywhere or over part of the index, so a
    coefficient is infinite. Drop the term, merge rare levels, make it constant, or smooth
    more (a larger bandwidth or penalty). The rows most affected are 0, 1, 2, 3 and 16
    more.
    """


class SemivcWarning(UserWarning):
    """A result that needs care, such as an extrapolation or a fit on very few clusters.

    Examples
    --------
    >>> import semivc
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", semivc.SemivcWarning)  # stop at the first
    ...     res = semivc.model("lwage ~ union", semivc.datasets.load("wagepan")).fit()
    """


def warn(message: str) -> None:
    """Issue a `SemivcWarning` that points at the caller's own line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] != "semivc":
            break
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SemivcWarning, stacklevel=level)


def without_rows(
    purpose: str, remedy: str = "Refit the model in memory, or save it with its data."
) -> DataError:
    """The error of a result that is asked for something that takes the fitted rows."""
    return DataError(
        "This result's data was removed, or was never in memory, and it is needed for "
        f"{purpose}. {remedy}"
    )


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names for a message."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists them."""
    names = {str(k).lower(): str(k) for k in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from {listing(names.values(), 12)}." if names else "There are none."


def choose(option: str, value: object, allowed: Iterable[str]) -> str:
    """Return `value` if it is one of the `allowed` words, else name the choices."""
    words = list(allowed)
    if not isinstance(value, str) or value not in words:
        raise SemivcError(f"{option}={value!r} is not known. Choose from {listing(words, 20)}.")
    return value
