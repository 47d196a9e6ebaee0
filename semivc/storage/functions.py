"""The caller's functions and modules that a formula uses, in files, pickles and copies."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib
import pickle
import sys
import types
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

from semivc.formula.expressions.variables import Variable
from semivc.formula.recipe import Recipe


def imported(module: str, name: str) -> Any:
    """A module or something in it; NotImplemented if this process does not have it."""
    try:
        return reduce(getattr, filter(None, name.split(".")), importlib.import_module(module))
    except (ImportError, AttributeError):
        return NotImplemented


def import_name(value: Any) -> list[str] | None:
    """The module and the name under which a value is `imported`, if it has them."""
    if isinstance(value, types.ModuleType):
        return [value.__name__, ""]
    name = getattr(value, "__qualname__", getattr(value, "__name__", "?"))
    for module in (getattr(value, "__module__", None) or "numpy", "scipy.special"):
        if imported(module, name) is value:
            return [module, name]
    return None


def _variables(part: Any) -> Iterator[Variable]:
    if isinstance(part, Variable):
        yield part
    if dataclasses.is_dataclass(part):
        part = vars(part)
    if isinstance(part, (dict, tuple)):
        for item in part.values() if isinstance(part, dict) else part:
            yield from _variables(item)


def used(recipe: Recipe) -> dict[str, Any]:
    """All that a formula takes from its caller, by name."""
    return {name: value for v in _variables(recipe) for name, value in v.outside.items()}


def pack(recipe: Recipe, values: Iterable[Any]) -> dict[str, bytes]:
    """Those of the `values` that can be pickled with their code, under the formula's names."""
    import joblib

    wanted, packed = {id(value) for value in values}, {}
    for name, value in used(recipe).items():
        if id(value) in wanted:
            # Whatever the failure, the value is left out with a warning, as it is from a file.
            with contextlib.suppress(Exception):
                wrapped = joblib.wrap_non_picklable_objects([value], keep_wrapper=False)
                packed[name] = pickle.dumps(wrapped)
    return packed


def unpack(recipe: Recipe, packed: dict[str, bytes], python: str) -> None:
    """Give a recipe the packed values that it lacks. Code runs only in the Python that made it."""
    if python != sys.implementation.cache_tag:
        return
    for variable in _variables(recipe):
        for name, value in variable.outside.items():
            if value is NotImplemented and name in packed:
                # The result must still open. Predicting asks for what is missing.
                with contextlib.suppress(Exception):
                    (variable.outside[name],) = pickle.loads(packed[name])
