"""The words that a table prints for a name, however each model spells it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from semivc.core.numerals import numerals

_LEVEL = re.compile(r"(.+?)\[(?:T\.)?(.*)\]")
# A call that only marks a column as a factor, or quotes its name.
_WRAPPED = re.compile(r"""(?:C|factor|relevel|Q)\((?:Q\()?(["']?)(.+?)\1\)?(?:,.*)?\)""")


def as_text(index: pd.Index) -> list[list[str]]:
    """Each entry's values, with the figures that it takes to tell numbers apart."""
    levels = [
        numerals(level, digits=6)
        if level.dtype.kind == "f"
        else [str(value).removesuffix(" 00:00:00") for value in level]
        for level in map(index.get_level_values, range(index.nlevels))
    ]
    return [list(entry) for entry in zip(*levels)]


def worded(value: Any, digits: int = 6) -> str:
    """One number, date or label as text."""
    if isinstance(value, pd.Timestamp):
        return str(value.tz_localize(None).round("s")).removesuffix(" 00:00:00")
    return numerals([value], digits=digits)[0] if isinstance(value, float) else str(value)


def variables_of(name: str) -> list[str]:
    """The variables of an interaction. A colon inside brackets belongs to its variable."""
    parts, depth = [""], 0
    for char in name:
        depth += (char in "([") - (char in ")]")
        if char == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += char
    return parts


def _key(name: str) -> tuple[str, ...]:
    return tuple(sorted(variables_of(name)))


def in_term(name: str, term: str) -> bool:
    """Whether a coefficient is one of a term's, as ``C(f)[T.b]:x`` is of ``x:f`` and ``C(f):x``."""

    def plain(variable: str) -> str:
        wrapped = _WRAPPED.fullmatch(variable.strip())
        return (wrapped[2] if wrapped else variable).replace(" ", "")

    own = (level[1] if (level := _LEVEL.fullmatch(v)) else v for v in variables_of(name))
    return sorted(map(plain, own)) == sorted(map(plain, variables_of(term)))


class Labels:
    """A user's labels, over the names that the models have.

    ``x:z`` and ``z:x`` are one name, and go by the spelling that comes first.
    """

    def __init__(self, given: Mapping[Any, Any], names: Iterable[str]) -> None:
        self._spellings: dict[tuple[str, ...], str] = {}
        for name in names:
            self._spellings.setdefault(_key(name), name)
        # Stata's files have an empty label for each variable that has none.
        self._given = {
            self.spelling(str(name)): str(words)
            for name, words in given.items()
            if pd.notna(words) and str(words).strip()
        }

    def spelling(self, name: str) -> str:
        """The table's own spelling of a name."""
        return self._spellings.get(_key(str(name)), name)

    def __call__(self, name: str) -> str:
        """A name's own label, or else the name with the labels of the columns in it."""
        name = self.spelling(name)
        if name in self._given:
            return self._given[name]
        parts = variables_of(name)
        worded = [self._part(part) for part in parts]
        return name if worded == parts else " \N{MULTIPLICATION SIGN} ".join(worded)

    def _part(self, part: str) -> str:
        if words := self._column(part):
            return words
        if (level := _LEVEL.fullmatch(part)) and (words := self._column(level[1])):
            return f"{words}: {level[2]}"
        if part.startswith("s(") and part.endswith(")"):
            indices = (self._column(index) or index for index in part[2:-1].split(", "))
            return f"s({', '.join(indices)})"
        return part

    def _column(self, variable: str) -> str | None:
        if variable not in self._given and (wrapped := _WRAPPED.fullmatch(variable)):
            variable = wrapped[2]
        return self._given.get(variable)
