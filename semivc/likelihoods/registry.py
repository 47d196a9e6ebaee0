"""The families that ``family=`` can name."""

from __future__ import annotations

from typing import TypeVar

from semivc.core.families import Family

F = TypeVar("F", bound=type[Family])
FAMILIES: dict[str, type[Family]] = {}


def register(family: F) -> F:
    """A class decorator. It lets users name the family, and puts it through the common checks."""
    FAMILIES[family.key] = family
    return family
