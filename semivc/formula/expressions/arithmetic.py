"""A statistician's arithmetic: integers do not wrap, booleans count, and times are days.

Operators and calls in a formula are routed through these functions. Their names in `SCOPE` are
part of stored formulas.
"""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semivc.formula.data import times
from semivc.formula.data.columns import from_objects
from semivc.formula.data.dtypes import dtype_kind

_LARGEST = 2.0**63 * (1 - 1e-9)  # int64's range, less a margin for the floats that test it
_ARITHMETIC_METHODS = {"add", "sub", "mul", "pow", "multiply", "subtract", "prod", "cumprod"}


def _is_bool(value: Any) -> bool:
    return isinstance(value, bool) or dtype_kind(value) == "b"


def _is_whole(value: Any) -> bool:
    return isinstance(value, int) or dtype_kind(value) in ("b", "i", "u")


def _floats(value: Any) -> Any:
    if not _is_whole(value):
        return value
    return np.float64(value) if isinstance(value, int) else value.astype(float)


def _int64(value: Any) -> Any:
    """Booleans and narrow integers as 64-bit ones."""
    if isinstance(value, int) or not _is_whole(value) or value.dtype.itemsize >= 8:
        return value
    return value.astype(np.int64)


def _fine_times(value: Any) -> Any:
    """Times at a resolution at which dividing them does not round."""
    value = times.dated(value)
    coarse = dtype_kind(value) == "m" and isinstance(value, pd.Series) and value.dt.unit != "ns"
    return value.dt.as_unit("us") if coarse else value


def _calculate(function: Callable[..., Any], *args: Any) -> Any:
    """An operator or a ufunc. Integers stay exact where they can, since they may be labels."""
    if any(map(times.is_time, args)):
        # NumPy would take a number beside a time in the time's own resolution.
        if all(map(times.is_time, args)) or function in (operator.mul, operator.truediv):
            with contextlib.suppress(TypeError):
                return function(*map(_fine_times, args))
        args = tuple(map(times.days, args))
    try:
        floating = function(*map(_floats, args))
    except TypeError:  # a function of bits, or of text
        return function(*args)
    if not all(map(_is_whole, args)) or not _is_numeric(floating):
        return floating
    size = np.abs(np.asarray(floating))
    unsigned = any(dtype_kind(arg) == "u" for arg in args) and np.min(floating) < 0
    if unsigned or not (size < _LARGEST).all() or (size != np.floor(size)).any():
        return floating
    try:
        return function(*map(_int64, args))
    except (ValueError, TypeError, OverflowError):  # such as an integer to a negative power
        return floating


def _is_numeric(value: Any) -> bool:
    return dtype_kind(value) in ("i", "u", "f")


def operate(name: str, *args: Any) -> Any:
    """The operator of that name in Python's ``operator``, or ``caret``."""
    if name in ("caret", "mul") and all(map(_is_bool, args)):
        return (operator.xor if name == "caret" else operator.and_)(*args)
    return _calculate(getattr(operator, "pow" if name == "caret" else name), *args)


def compare(name: str, *args: Any) -> Any:
    """A comparison, in days if it is of a duration with a number."""
    return getattr(operator, name)(*times.beside_numbers(args))


def logic(name: str, *args: Any) -> Any:
    """``and_``, ``or_`` or ``invert`` of conditions, where a number is true unless it is zero."""
    function = getattr(operator, name)
    if len(args) == 2 and any(type(arg) is int for arg in args):  # a mask of bits
        return function(*(a.astype(np.int64) if dtype_kind(a) == "f" else a for a in args))
    for arg in args:
        if dtype_kind(arg) in ("O", "U", "m", "M"):
            raise TypeError("&, | and ! join conditions such as x > 0, not text or dates")
    result = function(*(np.not_equal(arg, 0) for arg in args))
    return result if name == "invert" or any(map(_is_bool, args)) else _int64(result)


def _without_wrapping(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Any other function, on floats if its integers would wrap."""
    result = function(*args)
    columns = [np.ndim(arg) > 0 and _is_whole(arg) for arg in args if hasattr(arg, "dtype")]
    if dtype_kind(result) in ("i", "u") and any(columns):
        with contextlib.suppress(Exception):
            floating = function(*(_floats(arg) if hasattr(arg, "dtype") else arg for arg in args))
            if np.max(np.abs(floating)) >= _LARGEST:
                return floating
    return result


def call(function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """A function's value, with numbers as numbers whatever container it returns them in."""
    owner = getattr(function, "__self__", None)
    inputs = (owner, *args)
    if isinstance(function, np.ufunc) and not keywords:
        logical = function.__name__.startswith(("logical", "bitwise", "invert", "maxi", "mini"))
        if len(args) > function.nin:
            raise TypeError(f"{function.__name__} takes {function.nin} arguments")
        if logical and all(map(_is_bool, args)):
            return function(*args)
        return _calculate(function, *args)
    method = function.__name__ if isinstance(owner, pd.Series) else ""
    if method in _ARITHMETIC_METHODS:
        return _calculate(partial(getattr(pd.Series, method), **keywords), *inputs)
    if method == "replace" or (method in ("map", "apply") and dtype_kind(owner) in ("i", "u")):
        # On Python's own objects, which neither wrap nor stay categories.
        function = getattr(pd.Series(owner).astype(object), method)
    if function in (np.where, np.clip):
        args = times.beside_numbers(args)
    result = _without_wrapping(partial(function, **keywords), args)
    if isinstance(result, (pd.Series, np.ndarray)) and result.ndim == 1:
        recoded = any(isinstance(getattr(a, "dtype", None), pd.CategoricalDtype) for a in inputs)
        if result.dtype == object or (recoded and dtype_kind(result) == "O"):
            numbers = from_objects(pd.Series(result).astype(object))
            same = any(getattr(a, "dtype", None) is result.dtype for a in inputs)
            return result if numbers is None or same else numbers
    return result


def remembering(summaries: dict[int, Any], learn: bool) -> Callable[..., Any]:
    """`call` for one evaluation. A summary of a column, such as its mean, is the fitted one."""
    position = 0

    def remember(function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
        nonlocal position
        position += 1
        if not learn and position in summaries:
            return summaries[position]
        result = call(function, *args, **keywords)
        inputs = (getattr(function, "__self__", None), *args)
        rows = [len(a) for a in inputs if isinstance(a, (pd.Series, np.ndarray)) and a.ndim]
        if learn and rows and function not in (len, np.size):
            vector = isinstance(result, np.ndarray) and result.ndim == 1 and _is_numeric(result)
            if pd.api.types.is_scalar(result) or (vector and len(result) < max(rows)):
                summaries[position] = result
        return result

    return remember


SCOPE = {
    "_operate": operate,
    "_logic": logic,
    "_compare": compare,
    "_days": times.days,
    "_ordinal": lambda periods: periods.array.asi8,
}
