"""Sums over risk sets, in time and memory that are linear in the rows.

A row is added to a running sum where it leaves, and taken out where it enters, so one pass back
through time gives every risk set's sum. Risks that change with time get such a pass at each node of
a `Period`. All the passes are stacked in one sparse matrix, with a *cell* for each slot of each
node, and an entry for each *pair* of a node and a row that is at risk in its period.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core import linalg, memory
from semivc.core.linalg import Array
from semivc.engine.hazards.timeline import Period, Timeline

# Speed only: runs of this length are summed one by one, and so many columns stay in the cache.
_LONG_RUN, _COLUMNS = 200, 8


def _running(x: Array, starts: Array) -> Array:
    """Cumulative sums that begin again at each of the `starts`. `x` may be overwritten.

    Short runs are summed together. Each one's total is taken off before the next, and then what
    rounding left of it, so a run of small numbers loses nothing to the large ones before it.
    """
    if len(starts) < 2 + len(x) / _LONG_RUN:
        for a, b in itertools.pairwise([*starts.tolist(), len(x)]):
            np.cumsum(x[a:b], axis=0, out=x[a:b])
        return x
    sizes, gaps = np.diff(starts, append=len(x)), starts + np.arange(len(starts))
    kept = np.ones(len(x) + len(starts), bool)
    kept[gaps] = False
    sums = np.zeros((len(kept), *x.shape[1:]))
    sums[kept], sums[gaps[1:]] = x, -np.add.reduceat(x, starts)[:-1]
    np.cumsum(sums, axis=0, out=sums)
    return sums[kept] - np.repeat(sums[gaps], sizes, axis=0)


def _passes(timeline: Timeline, periods: Sequence[Period]) -> Iterator[tuple[Array, ...]]:
    """For each node: its pairs' rows, their first and last cells, and which of them end in an
    event; and then the cells that begin a stratum."""
    order, offset = timeline.order.astype(np.int32), 0
    first, last = timeline.first[order], timeline.last[order]
    ended = np.zeros(len(order), bool)
    ended[timeline.events] = True
    ended = ended[order]
    for period in periods:
        inside = np.zeros(len(timeline.heads) + 1, bool)
        inside[period.slots + 1] = True
        before = np.cumsum(inside, dtype=np.int32)
        low, high = before[first], before[last]
        kept = high > low
        rows, low, high, event = order[kept], low[kept], high[kept], (ended & inside[last])[kept]
        begins = np.diff(timeline.strata[period.slots], prepend=-1) > 0
        for _ in period.nodes:
            yield rows, low + offset, high + (offset - 1), event, begins
            offset += len(begins)


@dataclass(frozen=True)
class _Pattern:
    """A sparse matrix of cells by rows, whose entries are those of the pairs that it `picks`."""

    picks: Array | slice
    rows: Array
    edges: Array

    @classmethod
    def of(cls, picks: Array | slice, rows: Array, cells: Array, count: int) -> _Pattern:
        """The pairs' `cells` must ascend."""
        edges = np.searchsorted(cells, np.arange(count + 1, dtype=cells.dtype)).astype(np.int32)
        return cls(picks, rows[picks], edges)

    def matrix(self, values: Array, nobs: int) -> sparse.csr_matrix:
        parts = values[self.picks], self.rows, self.edges
        return sparse.csr_matrix(parts, (len(self.edges) - 1, nobs))


class RiskSets:
    """The pairs and the cells of some periods.

    Attributes
    ----------
    rows, first, last : arrays
        Each pair's row, and the first and the last cell in which it is at risk.
    ended : array
        Marks the pairs that end in an event there.
    edges : array
        Where each node's pairs begin, and then their number.
    nodes : array
        Each node's slot.
    mix : (E, cells) sparse matrix
        What interpolates each event's sums from its cells'.
    """

    def __init__(self, timeline: Timeline, periods: Sequence[Period]) -> None:
        self.timeline, self.periods, self.nobs = timeline, periods, len(timeline.order)
        self.nodes = np.concatenate([period.nodes for period in periods])
        memory.require(4 * self.nobs * len(self.nodes), "its risk sets", "Use a smaller k=.")
        columns = list(zip(*_passes(timeline, periods)))
        self.rows, self.first, self.last, self.ended, begins = map(np.concatenate, columns)
        self.edges = np.cumsum([0, *map(len, columns[0])], dtype=np.int32)
        count, self.starts = len(begins), np.flatnonzero(begins)
        self.exits = _Pattern.of(slice(None), self.rows, self.last, count)
        late = np.flatnonzero(~begins[self.first])
        late = late[np.argsort(self.first[late], kind="stable")]
        self.entries = (
            _Pattern.of(late, self.rows, self.first[late] - 1, count) if len(late) else None
        )
        tied = np.flatnonzero(self.ended) if timeline.shares.any() else late[:0]
        self.ties = _Pattern.of(tied, self.rows, self.last[tied], count) if len(tied) else None
        slots = np.concatenate([period.slots for period in periods for _ in period.nodes])
        weights = np.concatenate([period.weights.T.ravel() for period in periods])
        by_slot = sparse.csc_matrix((weights, slots, np.arange(count + 1)))
        self.mix = by_slot.tocsr()[timeline.slots]

    def forwards(self, x: Array) -> Array:
        """Sums of the cells' values up to each, within its node and stratum."""
        return _running(x, self.starts)

    def backwards(self, x: Array) -> Array:
        """The same from each onwards."""
        return _running(x[::-1], len(x) - np.append(len(x), self.starts[:0:-1]))[::-1]


class Risks:
    """The (E, n) matrix of each row's risk at each event, without its being built.

    Parameters
    ----------
    values : array
        Each pair's risk: its weight times its exponentiated predictor.
    """

    def __init__(self, sets: RiskSets, values: Array) -> None:
        self.sets, self.values, self.shares = sets, values, sets.timeline.shares
        self.exits = sets.exits.matrix(values, sets.nobs)
        self.entries = sets.entries.matrix(values, sets.nobs) if sets.entries else None
        self.ties = sets.ties.matrix(values, sets.nobs) if sets.ties else None

    def sums(self, x: Array) -> Array:
        """The matrix times some of the rows' columns."""
        steps = self.exits @ x
        if self.entries is not None:
            steps -= self.entries @ x
        found = self.sets.mix @ self.sets.backwards(steps)
        if self.ties is not None:
            found -= ((self.sets.mix @ (self.ties @ x)).T * self.shares).T
        return found

    @cached_property
    def _unmix(self) -> sparse.csc_matrix:
        return self.sets.mix.T

    def totals(self, x: Array) -> Array:
        """Its transpose times some of the events' columns."""
        if x.size > _COLUMNS * len(x) > 100_000:
            return np.hstack([self.totals(x[:, own]) for own in linalg.runs(x.shape[1], _COLUMNS)])
        cumulative = self.sets.forwards(self._unmix @ x)
        found = self.exits.T @ cumulative
        if self.entries is not None:
            found -= self.entries.T @ cumulative
        if self.ties is not None:
            found -= self.ties.T @ (self._unmix @ (x.T * self.shares).T)
        return found
