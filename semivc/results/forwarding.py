"""Members of `Results` that call the methods of the objects that it holds."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from semivc.core import memory

P = ParamSpec("P")
T = TypeVar("T")


def as_method(
    delegate: str, method: Callable[Concatenate[Any, P], T]
) -> Callable[Concatenate[Any, P], T]:
    """A method that calls the named delegate's, and has its signature and docstring.

    If memory runs out, it gives a remedy.
    """

    @wraps(method)
    def forward(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        with memory.guarded():
            return method(getattr(self._delegates, delegate), *args, **kwargs)

    # pickle finds a function by these names.
    forward.__module__, forward.__qualname__ = "semivc", f"Results.{method.__name__}"
    return forward


def as_property(delegate: str, method: Callable[[Any], T]) -> T:
    """The same as a property. Type checkers see the type of its value."""
    return cast(T, property(as_method(delegate, method)))
