"""Dropped columns that the data could not have estimated, and the new rows that would need them.

A mean is estimable if its row keeps every linear relation that held among the fitted columns.
Dropping a column that is in no such relation is the user's own restriction.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.errors import listing
from semivc.formula.design.coding import Column
from semivc.formula.design.layout import Layout

# A difference below this share of the terms that make it is rounding error: about sqrt(eps).
ROUNDING = 1e-8


@dataclass(frozen=True)
class Alias:
    """A dropped `column` that was `weights` times the `others` in every fitted row.

    An empty cell's column was zero, and has no others.
    """

    column: Column
    others: tuple[Column, ...]
    weights: Array

    def gap(self, values: Mapping[str, Array], nobs: int) -> tuple[Array, Array]:
        """How far each row is from that, and the size of the terms that make the difference."""
        rest = self.column.values(values, nobs)
        size = np.abs(rest)
        for other, weight in zip(self.others, self.weights):
            part = weight * other.values(values, nobs)
            rest, size = rest - part, size + np.abs(part)
        return rest, size

    def broken(self, values: Mapping[str, Array], nobs: int) -> Array:
        """Marks the rows in which it does not hold."""
        rest, size = self.gap(values, nobs)
        return np.abs(rest) > ROUNDING * size


def aliases(
    whole: Layout, kept: Layout, values: Mapping[str, Array], nobs: int, levelled: bool
) -> tuple[Alias, ...]:
    """Those of the constants that are in the `whole` layout only.

    A column of a variable that no other uses is simply gone, and new rows need not give it.
    """
    dropped = [c for c in whole.constant if c.name not in kept.terms.constant]
    used = {name for c in (*kept.constant, *kept.varying, *kept.single) for name, _ in c.parts}
    if not (dropped := [c for c in dropped if {name for name, _ in c.parts} <= used]):
        return ()
    others = [*kept.constant, *(c for c, flag in zip(kept.varying, kept.terms.centred) if not flag)]
    others += [Column("Intercept", ())] if levelled else []
    if not others:
        return ()
    x, y = (np.array([c.values(values, nobs) for c in some]).T for some in (others, dropped))
    scales = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    found = []
    for column, own in zip(dropped, np.linalg.lstsq(x / scales, y, rcond=None)[0].T):
        needed = np.flatnonzero(np.abs(own) > np.sqrt(linalg.SINGULAR) * np.abs(own).max())
        alias = Alias(column, tuple(others[j] for j in needed), (own / scales)[needed])
        if not alias.broken(values, nobs).any():
            found.append(alias)
    return tuple(found)


def inestimable(found: Sequence[Alias], values: Mapping[str, Array], nobs: int) -> Array:
    """Marks the rows whose mean would need a dropped column."""
    broken = np.zeros(nobs, bool)
    for alias in found:
        broken |= alias.broken(values, nobs)
    return broken


def reason(found: Sequence[Alias]) -> str:
    """Why such rows have no mean."""
    return (
        "no fitted row has that combination of values, so its mean cannot be estimated "
        f"(drop_cols= or collinear= left out {listing([a.column.name for a in found], 3)})"
    )
