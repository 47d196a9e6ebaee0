"""Patsy's stateful transforms, with what they learn kept as plain, public arguments."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import patsy
from patsy import builtins as patsy_builtins


def _shift(x: Any, mean: Any, sd: Any) -> Any:
    return (np.asarray(x, float) - mean) / sd


def _learn_center(x: Any) -> dict[str, Any]:
    return {"mean": np.asarray(x, float).mean(axis=0), "sd": 1.0}


def _learn_standardize(
    x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> dict[str, Any]:
    x = np.asarray(x, float)
    return {"mean": x.mean(axis=0) * center, "sd": x.std(axis=0, ddof=ddof) if rescale else 1.0}


def _learn_spline(name: str, *args: Any, **keywords: Any) -> dict[str, Any]:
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


_LEARNERS: dict[str, Callable[..., dict[str, Any]]] = {
    "center": _learn_center,
    "standardize": _learn_standardize,
    "scale": _learn_standardize,
    **{name: partial(_learn_spline, name) for name in ("bs", "cr", "cc", "te")},
}
NAMES: dict[str, Any] = {
    **{name: getattr(patsy_builtins, name) for name in patsy_builtins.__all__},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    "factor": patsy_builtins.C,
    "np": np,
}
"""What a formula may use without the caller defining it."""


def is_stateful(value: Any) -> bool:
    """Whether a value is a transform that learns from the data."""
    return hasattr(value, "__patsy_stateful_transform__")


def bind(states: list[dict[str, Any]]) -> dict[str, Callable[..., Any]]:
    """The transforms for one evaluation. Each call replays the next state, or learns it."""
    position = 0

    def call(name: str, *args: Any, **keywords: Any) -> Any:
        nonlocal position
        if position == len(states):
            states.append(_LEARNERS[name](*args, **keywords))
        state, position = states[position], position + 1
        if "mean" in state:
            return _shift(args[0], **state)
        return getattr(patsy, name)(*(args if name == "te" else args[:1]), **state)

    return {name: partial(call, name) for name in _LEARNERS}
