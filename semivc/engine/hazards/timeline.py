"""Who is at risk at each event, and the few times at which a hazard ratio is worked out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import qr

from semivc.core import spectral
from semivc.core.design import Design
from semivc.core.linalg import Array, ones

# Risks are interpolated over time by polynomials of the splines' own degree.
_DEGREE = 3


@dataclass(frozen=True)
class Timeline:
    """A *slot* is a time at which a stratum has an event. They go by stratum, and then by time.

    Attributes
    ----------
    first, last : (n,) arrays
        A row is at risk in the slots from `first` up to, but not including, `last`.
    order : (n,) array
        The rows, by `last`.
    events : (E,) array
        The rows that end in an event, in the order of their `slots`.
    shares, weights : (E,) arrays
        Efron's rule: the share of the tied rows that has left each event's risk set, and their
        mean weight.
    sizes, heads, strata : (slots,) arrays
        Each slot's number of events, the row of the first, and its stratum.
    """

    first: Array
    last: Array
    order: Array
    events: Array
    slots: Array
    shares: Array
    weights: Array
    sizes: Array
    heads: Array
    strata: Array

    @classmethod
    def of(cls, design: Design) -> Timeline:
        assert design.survival is not None
        entry, event, strata = design.survival.entry, design.survival.event, design.survival.strata
        times, ranks = np.unique(design.endog, return_inverse=True)
        base = strata.codes.astype(np.int64) * (len(times) + 1)
        order = np.argsort(keys := base + ranks + 1, kind="stable")
        events = order[event[order]]
        starts = np.flatnonzero(np.diff(keys[events], prepend=-1))
        heads, sizes = events[starts], np.diff(starts, append=len(events))
        last = np.empty(design.nobs, np.intp)
        last[order] = np.searchsorted(keys[heads], keys[order], "right")
        entered = base if entry is None else base + np.searchsorted(times, entry, "right")
        first = np.searchsorted(keys[heads], entered, "right")
        slots = np.repeat(np.arange(len(heads)), sizes)
        shares = (np.arange(len(events)) - starts[slots]) / sizes[slots]
        weights = (np.add.reduceat(design.weights[events], starts) / sizes)[slots]
        return cls(
            first, last, order, events, slots, shares, weights, sizes, heads, strata.codes[heads]
        )

    def over_ties(self, values: Array) -> Array:
        """The events' values, each replaced by the mean of those that it is tied with."""
        if len(self.sizes) == len(values):
            return values
        sums = np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes)
        return (sums.T / self.sizes).T[self.slots]


@dataclass(frozen=True)
class Period:
    """Some `slots` that are close in time. A row's risk in each is that at a few of them, the
    `nodes`, combined with the (slots, nodes) `weights`."""

    slots: Array
    nodes: Array
    weights: Array

    @classmethod
    def constant(cls, count: int) -> Period:
        """All the slots, where no risk changes with time."""
        return cls(np.arange(count), np.zeros(1, int), ones(count)[:, None])

    @classmethod
    def of(cls, slots: Array, indices: Sequence[Array]) -> Period:
        """Cubic interpolation in each of the `indices` of time, which have a value for every slot.

        Pivoting picks nodes that are spread as Chebyshev's are. It picks them all if they are few.
        """
        own = [index[slots] - index[slots].min() for index in indices]
        powers = np.hstack([chebvander(2 * u / (u.max() or 1) - 1, _DEGREE) for u in own])
        upper, pivots = qr(powers.T, mode="r", pivoting=True)
        nodes = pivots[: np.count_nonzero(np.abs(np.diag(upper)) > 1e-7)]
        return cls(slots, slots[nodes], powers @ spectral.pinv(powers[nodes]))

    def error(self, predictors: Array) -> float:
        """The largest relative error in the exponential of plus or minus some (terms, all slots)
        predictors, and of their sum when they all rise together."""
        if (np.abs(self.weights.max(axis=1) - 1) < 1e-9).all():  # Every time is a node.
            return 0.0
        own, at_nodes = predictors[:, self.slots], predictors[:, self.nodes]
        signs = np.sign((own - own[:, :1]).sum(axis=1))
        probes = np.vstack([np.eye(len(own)), signs, -np.eye(len(own)), -signs])
        level = probes @ own[:, :1]
        own, at_nodes = (np.exp(np.clip(probes @ a - level, -300, 300)) for a in (own, at_nodes))
        return float(np.abs(at_nodes @ self.weights.T / own - 1).max())

    def halves(self, times: Array, indices: Sequence[Array]) -> list[Period]:
        """Its earlier and its later times."""
        early = (own := times[self.slots]) <= (own.min() + own.max()) / 2
        return [Period.of(self.slots[half], indices) for half in (early, ~early) if half.any()]
