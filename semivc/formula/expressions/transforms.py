"""The functions that a formula may call. What a transform learns is kept as plain arguments."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy import builtins as patsy_builtins

from semivc.core import limits, memory
from semivc.errors import listing, warn
from semivc.formula.data import dtypes, labels, times
from semivc.formula.expressions import events, polynomials

State = dict[str, Any]


def _standardize(x: Any, mean: Any, sd: Any) -> Any:
    return (np.asarray(x, float) - mean) / sd


def _learn_center(x: Any) -> State:
    return {"mean": np.asarray(x, float).mean(axis=0), "sd": 1.0}


def _learn_standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: int = 0, scale: Any = None
) -> State:
    """As in R, a number in place of True is the centre or the scale itself; 0 and 1 are flags."""
    x, rescale = np.asarray(x, float), rescale if scale is None else scale
    mean = x.mean(axis=0) if center == 1 else center
    sd = x.std(axis=0, ddof=ddof) if rescale == 1 and type(scale) in (bool, type(None)) else rescale
    return {"mean": mean, "sd": sd if rescale else 1.0}


def _learn_scale(
    x: Any, center: Any = True, rescale: Any = True, ddof: int = 0, scale: Any = None
) -> State:
    """R's ``scale`` divides by the root mean square about the centre, whichever that is."""
    state = _learn_standardize(x, center, rescale, ddof, scale)
    if center != 1 and (scale is True or (scale is None and rescale == 1)):
        squares = (np.asarray(x, float) - state["mean"]) ** 2
        state["sd"] = np.sqrt(squares.sum(axis=0) / (len(squares) - ddof))
    return state


def _check_basis_size(name: str, args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    """Refuse a basis that is too large, before Patsy builds it."""
    if name == "te":
        width = math.prod(np.shape(arg)[1] for arg in args if np.ndim(arg) == 2)
    else:
        given = dict(zip(("df", "knots", "degree"), args[1:])) | keywords
        degree = given.get("degree", 3) if name == "bs" else 2
        width = int(given.get("df") or np.size(given.get("knots", ())) + degree)
    remedy = "Ask for fewer, or write s(u), which chooses its own smoothness."
    limits.check(width, limits.MAX_COLUMNS, "basis functions", remedy)
    cells = len(np.atleast_1d(args[0])) * width
    limits.check(cells, limits.MAX_CELLS, "cells (rows times columns)", remedy)
    # Patsy holds several arrays of that size while it builds a cubic regression spline.
    memory.require((5 if name in ("cr", "cc") else 2) * cells, "its basis", remedy)


def _learn_spline(name: str, *args: Any, **keywords: Any) -> State:
    if name == "te" and all(np.ndim(arg) == 1 for arg in args):
        raise ValueError("a surface is a term of its own: write s(u, v), or vc(x, u, v)")
    if "intercept" in keywords:
        keywords["include_intercept"] = keywords.pop("intercept")
    if "boundary_knots" in keywords:
        keywords["lower_bound"], keywords["upper_bound"] = keywords.pop("boundary_knots")
    if name == "bs" and len(args) == 1 and not keywords.keys() & {"df", "knots"}:
        keywords["knots"] = []  # as in R
    _check_basis_size(name, args, keywords)
    # Patsy's attributes are read only here, while fitting; the stored form is its public call.
    learner = getattr(patsy, name).__patsy_stateful_transform__()
    learner.memorize_chunk(*args, **keywords)
    learner.memorize_finish()
    if name == "te":
        return {"constraints": learner._constraints}
    knots, edge = learner._all_knots, learner._degree + 1 if name == "bs" else 1
    learnt = {"knots": knots[edge:-edge], "lower_bound": knots[0], "upper_bound": knots[-1]}
    if name != "bs":
        return learnt | {"constraints": learner._constraints}
    intercept = args[4] if len(args) > 4 else keywords.get("include_intercept", False)
    return learnt | {"degree": learner._degree, "include_intercept": intercept}


def _learn_relevel(x: Any, ref: Any) -> State:
    stated = x.levels if dtypes.is_boxed(x) else None
    levels = list(stated or pd.factorize(dtypes.unboxed(x), sort=True)[1].tolist())
    first = labels.match([ref], levels)[0]
    if type(ref) is int and 1 <= ref <= len(levels):  # which R takes for a position
        if first < 0:
            first = ref - 1
        elif first != ref - 1:
            warn(
                f"relevel takes {ref} as the label of the reference level, where R would take the "
                f"level in that position, {levels[ref - 1]!r}. Write the label as text, '{ref}' "
                f"or '{levels[ref - 1]}', to say which is meant."
            )
    if first < 0:
        raise ValueError(f"{ref!r} is not one of the levels, {listing(levels)}")
    return {"levels": [levels.pop(first), *levels]}


def _learn_cut(
    x: Any, breaks: Any, right: bool = True, include_lowest: bool = False, labels: Any = None
) -> State:
    if not np.ndim(breaks) and not 1 < breaks <= 1000:
        raise ValueError("give from 2 to 1,000 intervals, or the breaks themselves")
    options = {"right": right, "include_lowest": include_lowest, "labels": labels}
    return {"bins": pd.cut(x, breaks, retbins=True, **options)[1], **options, "first": 1}


def _cut(x: Any, first: int = 0, **options: Any) -> Any:
    """Without labels, intervals are numbered from `first`. Formats 1 and 2 counted from 0."""
    intervals = pd.cut(x, **options)
    return intervals + first if options.get("labels") is False else intervals


_TRANSFORMS: dict[str, tuple[Callable[..., State], Callable[..., Any]]] = {
    "center": (_learn_center, _standardize),
    "standardize": (_learn_standardize, _standardize),
    "scale": (_learn_scale, _standardize),
    **{n: (partial(_learn_spline, n), getattr(patsy, n)) for n in ("bs", "cr", "cc", "te")},
    "poly": (polynomials.learn_poly, polynomials.poly),
    "ns": (polynomials.learn_ns, polynomials.ns),
    "cut": (_learn_cut, _cut),
    "relevel": (
        _learn_relevel,
        lambda x, levels: patsy_builtins.C(dtypes.unboxed(x), None, levels),
    ),
    "i": (events.learn_i, events.i),
    "sunab": (events.learn_sunab, events.sunab),
}
NUMERIC = _TRANSFORMS.keys() - {"relevel", "i", "sunab"}
"""The transforms that take numbers, and so take times as days."""


def _log(x: Any, base: Any = None) -> Any:
    logarithm = np.log(np.asarray(times.days(x), float))
    return logarithm if base is None else logarithm / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    if dtypes.dtype_kind(test) not in ("b", "i", "f"):
        raise TypeError("the first argument of ifelse is a condition on a column, such as x > 0")
    given = times.beside_numbers((yes, no))
    sides = [dtypes.unboxed(side) if dtypes.is_boxed(side) else side for side in given]
    if times.is_time(sides[0]) != times.is_time(sides[1]):
        raise TypeError("ifelse chooses between two dates, not a date and something else")
    if all(dtypes.dtype_kind(np.asarray(side)) in ("b", "i", "f") for side in sides):
        return np.where(test, *sides)
    return np.where(test, *(pd.Series(side).astype(object) for side in sides))


def _as_numeric(x: Any) -> Any:
    """Numbers from booleans, times or numerals. A factor's codes, which R gives, are no data."""
    values = times.days(dtypes.unboxed(x))
    return pd.to_numeric(values.astype(object)) if dtypes.is_factor(values) else values


def _as_date(x: Any) -> Any:
    dates = times.read_dates(x, getattr(x, "name", "as.Date"))
    return dates if np.ndim(x) else dates.iloc[0]


def _factor(
    x: Any, contrast: Any = None, levels: Any = None, labels: Any = None, ordered: bool = False
) -> Any:
    """Patsy's ``C`` with R's arguments too, of which the second is the levels."""
    if isinstance(contrast, list) and not any(map(np.ndim, contrast)):
        contrast, levels, labels = None, contrast, labels if levels is None else levels
    if labels is None:
        return _ordered(x, levels) if ordered else patsy_builtins.C(x, contrast, levels)
    if levels is None or len(levels) != len(labels):
        raise ValueError("give levels= too, with a level for each label")
    renamed = dtypes.unboxed(x).astype(object).map(dict(zip(levels, labels)))
    return patsy_builtins.C(renamed, contrast, list(dict.fromkeys(labels)))


def _ordered(x: Any, levels: Any = None) -> Any:
    values = dtypes.unboxed(x)
    if levels is not None:
        return patsy_builtins.C(values, None, list(levels))
    return values if dtypes.is_factor(values) else values.astype("category").cat.as_ordered()


def _summary(name: str) -> Callable[..., Any]:
    return lambda x, *args: np.asarray(getattr(pd.Series(x), name)(*args))[()]


_NUMPY = "log2 log10 log1p exp expm1 sqrt sin cos tan tanh floor ceil sign pi"
NAMES: dict[str, Any] = {
    **{name: getattr(patsy_builtins, name) for name in patsy_builtins.__all__},
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{name: _TRANSFORMS[name][1] for name in ("poly", "ns", "relevel", "i", "sunab")},
    "cut": pd.cut,
    **{name: _summary(name) for name in ("mean", "median", "quantile")},
    "sd": _summary("std"),
    "log": _log,
    "ln": np.log,
    "asinh": np.arcsinh,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "factor": _factor,
    "as_factor": patsy_builtins.C,
    "as_character": patsy_builtins.C,
    "ordered": _ordered,
    "as_ordered": _ordered,
    "as_numeric": lambda x: _as_numeric(x) * 1,
    "as_integer": lambda x: np.trunc(_as_numeric(x) * 1.0),
    "as_Date": _as_date,
    "ifelse": _ifelse,
    "c": lambda *values: list(values),
    "np": np,
}
"""What a formula may use without the caller defining it."""


def is_stateful(value: Any) -> bool:
    """Whether a value is a transform that learns from the data."""
    return hasattr(value, "__patsy_stateful_transform__")


def bind(states: list[State]) -> dict[str, Callable[..., Any]]:
    """The transforms for one evaluation. Each call replays the next state, or learns it."""
    position = 0

    def call(name: str, /, *args: Any, **keywords: Any) -> Any:
        nonlocal position
        learn, apply = _TRANSFORMS[name]
        if "x" in keywords:
            args = (keywords.pop("x"), *args)
        if position == len(states):
            states.append(learn(*args, **keywords))
        state, position = states[position], position + 1
        return apply(*(args if name in ("te", "sunab") else args[:1]), **state)

    return {name: partial(call, name) for name in _TRANSFORMS}
