"""A small sample on which a formula's columns are laid out, and the values that place knots.

Beside some random clusters the sample has the rows that show what all the data allow: the extremes
of each term within each combination of its levels, and a change within a cluster.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import qr

from semivc.core import limits
from semivc.core.linalg import Array
from semivc.formula.data import times
from semivc.formula.data.dtypes import is_factor, unboxed
from semivc.formula.expressions.variables import Variable
from semivc.partitions.learning import value_of
from semivc.partitions.passes import Partition
from semivc.partitions.shuffle import Roles
from semivc.smoothing.bases import MANY_VALUES

# The random rows, and how many of them a cluster may give. They change no estimate.
ROWS, _ROWS_A_CLUSTER = 10_000, 20
# Of more distinct values than this, a random choice is kept. It errs by 0.1% in rank.
_VALUES = MANY_VALUES


def _numbers(value: object) -> tuple[Array, bool]:
    """A variable's numbers or level codes, and whether they stand for groups."""
    if times.is_time(value):
        return np.asarray(times.days(value), float), False
    if is_factor(value):
        return pd.factorize(unboxed(value))[0], True
    numbers = np.nan_to_num(
        np.asarray(value, float).reshape(len(np.asarray(value)), -1)[:, 0], nan=-np.inf
    )
    return numbers, bool(((numbers == numbers.min()) | (numbers == numbers.max())).all())


@dataclass(frozen=True)
class Sampler:
    """Chooses the rows. Each of `terms` has the codes of some `variables`."""

    variables: Mapping[str, Variable]
    terms: Sequence[Sequence[str]]
    roles: Roles
    n_clusters: int

    def _telling(self, rows: pd.DataFrame, keys: Array) -> Iterator[Array]:
        """The positions of the rows that must be kept."""
        values = {code: value_of(variable, rows) for code, variable in self.variables.items()}
        found = {code: _numbers(v) for code, v in values.items() if v is not None}
        quantities = (rows[name] for name in rows if rows[name].dtype.kind in "iufmM")
        for column in quantities:
            yield np.array([column.argmin(), column.argmax()])
        for numbers, _ in found.values():
            changes = np.flatnonzero((numbers[1:] != numbers[:-1]) & (keys[1:] == keys[:-1]))[:1]
            yield np.r_[numbers.argmin(), numbers.argmax(), changes, changes + 1]
        # Pivoting finds rows that span the quantities, even where two differ in one row alone.
        x = np.array([np.ones(len(rows)), *(numbers for numbers, _ in found.values())])
        if np.abs(x).max() < 1e100:
            x /= np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-300)
            yield qr(x, mode="r", pivoting=True, check_finite=False)[1][: len(x)]
        for term in self.terms:
            own = [found[code] for code in term if code in found]
            cells = [x if grouped else x != 0 for x, grouped in own if grouped or not x.all()]
            if cells:
                groups = pd.DataFrame(dict(enumerate(x for x, _ in own))).groupby(cells, sort=False)
                yield np.ravel([groups.idxmin(), groups.idxmax()])

    def thinned(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The chosen ones, of rows that are sorted by cluster."""
        keys = self.roles.keys(rows)
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        rank = np.arange(len(rows)) - np.repeat(starts, np.diff(starts, append=len(rows)))
        chosen = rank < max(_ROWS_A_CLUSTER, ROWS // self.n_clusters)
        if chosen.sum() > ROWS:
            chosen &= keys <= np.partition(keys[chosen], ROWS)[ROWS]
        chosen[telling := np.concatenate([np.zeros(0, int), *self._telling(rows, keys)])] = True
        # A row alone in its cluster would be dropped beside fixed effects.
        chosen |= (rank < 2) & np.isin(keys, keys[telling])
        limits.check(
            int(chosen.sum()),
            50 * ROWS,
            "rows to show every combination of the factors' levels",
            "Look for an id among the terms, and absorb it with fe().",
        )
        rows = rows[chosen].reset_index(drop=True)
        return rows.astype(
            {n: object for n in rows if isinstance(rows[n].dtype, pd.CategoricalDtype)}
        )

    def __call__(self, partition: Partition) -> Sampled:
        return Sampled(self, self.thinned(partition.rows))


@dataclass(frozen=True)
class Sampled:
    """The sample of some partitions. Adding another thins the two to one."""

    sampler: Sampler
    rows: pd.DataFrame

    def __add__(self, other: Sampled) -> Sampled:
        both = pd.concat([self.rows, other.rows], ignore_index=True)
        return replace(self, rows=self.sampler.thinned(both))


@dataclass(frozen=True)
class Distinct:
    """An index's sorted values: all of them, or its ends and those with the least hashes."""

    values: Array

    @classmethod
    def of(cls, values: Array) -> Distinct:
        """Those of a column."""
        if len(values := np.unique(values)) > _VALUES:
            hashes = pd.util.hash_array(values)
            hashes[[0, -1]] = 0
            values = values[hashes < np.partition(hashes, _VALUES)[_VALUES]]
        return cls(values)

    def __add__(self, other: Distinct) -> Distinct:
        return self.of(np.append(self.values, other.values))
