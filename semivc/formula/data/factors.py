"""Grouping factors: their levels, the clusters that follow from them, and singletons."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.clusters import Clusters
from semivc.core.groupings import Arrangement, Grouping, arrange, outermost
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, warn
from semivc.formula.data.columns import Columns
from semivc.formula.data.dtypes import EXACT, unboxed
from semivc.formula.data.labels import match


@dataclass(frozen=True)
class Factor:
    """A grouping factor's name, each row's level, and the levels' labels."""

    name: str
    rows: Grouping
    labels: pd.Index

    def label(self, row: int) -> Any:
        """The label in one row, for a message."""
        return self.labels[[self.rows.codes[row]]].tolist()[0]


def check_ids(columns: Columns, names: Sequence[Any]) -> None:
    """Warn of ids that are floats too large to be told from their neighbours."""
    for name, column in columns.items():
        if name not in names or column.dtype.kind != "f":
            continue
        # A float32 has 24 binary digits.
        exact = 2**24 if getattr(column.dtype, "itemsize", 8) < 8 else EXACT
        if (large := column[(column.abs() > exact).fillna(False).astype(bool)]).size:
            warn(
                f"The ids in {name!r} are floats, such as {large.iloc[0]:.0f}, with too many "
                "digits to be exact, so different clusters may have been merged. Read the "
                "column as text or integers: dtype='Int64'."
            )


def _factorize(values: pd.Series) -> tuple[Grouping, Any]:
    """Sorted codes and their labels. Compact integer ids need neither hashing nor sorting."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        ids = values.to_numpy()
        if int(ids.max()) - (low := int(ids.min())) < 4 * len(ids):
            sizes = np.bincount(codes := np.subtract(ids, low, dtype=np.intp))
            if not (seen := sizes > 0).all():
                codes = (np.cumsum(seen) - 1)[codes]
            return Grouping(codes, sizes[seen]), np.flatnonzero(seen) + low
    codes, labels = pd.factorize(values, sort=True)
    return Grouping(np.asarray(codes)), labels


def factor(names: Sequence[str], values: Sequence[Any], nobs: int) -> Factor:
    """The factor whose levels are the combinations of some variables' values."""
    parts = []
    for name, value in zip(names, values):
        rows, labels = _factorize(unboxed(value))
        if len(rows.codes) != nobs or rows.codes.min() < 0:
            raise DataError(
                f"{name!r} does not give a cluster for every row. Use a column of labels."
            )
        parts.append((rows, pd.Index(np.asarray(labels), name=name).infer_objects()))
    rows, labels = parts[0]
    if len(parts) > 1:
        for inner, levels in parts[1:]:
            rows, _ = _factorize(pd.Series(rows.codes * len(levels) + inner.codes))
        labels = pd.MultiIndex.from_arrays([levels[rows.parents(own)] for own, levels in parts])
    return Factor(":".join(names), rows, labels)


def locate(values: Sequence[Any], labels: pd.Index, loosely: bool = True) -> Array:
    """Each new row's position among a fitted factor's `labels`, or -1."""
    known, new = [], []
    for position, value in enumerate(values):
        codes, levels = pd.factorize(labels.get_level_values(position))
        own, seen = pd.factorize(unboxed(value))
        known.append(codes)
        new.append(np.append(match(seen.tolist(), levels.tolist(), loosely), -1)[own])
        if loosely and new[-1].max() < 0 and isinstance(seen[0], str) != isinstance(levels[0], str):
            warn(
                f"No cluster of {labels.names[position]!r} in the new data is known: it has ids "
                f"such as {seen.tolist()[0]!r}, and the fitted ones are like "
                f"{levels.tolist()[0]!r}. Recode them if they are the same clusters."
            )
    if len(values) == 1:
        return new[0]
    return pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(new))


def uninformative_rows(factors: Sequence[Factor], counts: Array | None) -> tuple[Array, Array]:
    """Rows that their own fixed effects fit exactly: singletons, and levels of zero `counts`.

    Dropping a row can leave another alone in its level, so the search repeats.
    """
    nobs = len(factors[0].rows.codes)
    alone, zero = np.zeros(nobs, bool), np.zeros(nobs, bool)
    if counts is None and all(factor.rows.sizes.min() > 1 for factor in factors):
        return alone, zero
    rows, codes = np.arange(nobs), [factor.rows.codes for factor in factors]
    while len(rows):
        single, empty = np.zeros(len(rows), bool), np.zeros(len(rows), bool)
        for own in codes:
            if (lone := np.bincount(own) == 1).any():
                single |= lone[own]
            if counts is not None:
                empty |= (np.bincount(own, counts[rows]) == 0)[own]
        if not (drop := single | empty).any():
            break
        alone[rows[single & ~empty]], zero[rows[empty]] = True, True
        rows, codes = rows[~drop], [own[~drop] for own in codes]
    return alone, zero


def check(factors: Sequence[Factor], ways: Sequence[Factor], per_row: bool) -> None:
    """Refuse factors that cannot be told from the mean, the noise (unless `per_row`) or another."""
    for each in (*factors, *ways):
        if len(each.rows) == 1:
            raise DataError(
                f"{each.name!r} has only 1 cluster (one level, {each.label(0)!r}), so nothing "
                "between clusters can be estimated. Check the column, or fit without it."
            )
    for each in factors:
        if len(each.rows) == len(each.rows.codes) and not per_row:
            raise DataError(
                f"Every cluster of {each.name!r} has one row, so its effects cannot be told from "
                "the noise. Check the column, or fit without it."
            )
    for a, b in (*itertools.combinations(factors, 2), *itertools.combinations(ways, 2)):
        if len(a.rows) == len(b.rows) and a.rows.within(b.rows):
            raise DataError(
                f"{a.name!r} and {b.name!r} are the same factor twice: they divide the rows into "
                f"the same {len(a.rows):,} groups. Keep one of them."
            )


def blocks(factors: Sequence[Factor], ways: Sequence[Factor], absorbed: bool) -> Factor | None:
    """The factor whose levels are the clusters; None if there is none, as with crossed bars."""
    if not ways:
        if not factors:
            return None
        position = 0 if absorbed else outermost([each.rows for each in factors])
        return None if position is None else factors[position]
    for each in () if absorbed else factors:
        if not each.rows.within(outer := ways[0].rows):
            row = int(np.argmax(each.rows.parents(outer)[each.rows.codes] != outer.codes))
            raise SemivcError(
                f"groups={ways[0].name!r} must contain the clusters of {each.name!r}, whose rows "
                f"are correlated, but {each.label(row)!r} lies in more than one. Drop groups=, or "
                f"if labels are reused write (...|{ways[0].name}:{each.name})."
            )
    return ways[0]


def arranged(
    outer: Factor | None, factors: Sequence[Factor], times: Array | None, nobs: int, series: bool
) -> Arrangement:
    """The order of rows. Without clusters each row is a block, but crossed factors or a `series`
    make one."""
    if outer is None and not factors and not series:
        rows = np.arange(nobs)
        return Arrangement(Clusters(np.ones(nobs, int)), rows, (), (), rows)
    grouping = outer.rows if outer else Grouping(np.zeros(nobs, int))
    return arrange(grouping, [each.rows for each in factors], times)
