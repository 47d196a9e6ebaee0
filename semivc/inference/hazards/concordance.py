"""Harrell's concordance: how often, of two rows at risk, the one that fails has the higher
hazard."""

from __future__ import annotations

import numpy as np

from semivc.core.linalg import Array
from semivc.engine.hazards.point import Point


def _below(ranks: Array, weights: Array, starts: Array, limits: Array) -> tuple[Array, Array]:
    """For each query, the weight of the items from its start onwards whose rank is under its limit,
    and of those whose rank equals it.

    The items are sorted by one bit of their rank at a time, and each query follows those that agree
    with it so far: a wavelet matrix (Claude, Navarro and Ordonez 2015). That is n log n.
    """
    found, ends = np.zeros(len(starts)), np.full(len(starts), len(ranks))
    for bit in reversed(range(int(max(ranks.max(initial=0), limits.max())).bit_length())):
        low, above = (ranks >> bit) & 1 == 0, (limits >> bit) & 1 == 1
        order = np.concatenate([np.flatnonzero(low), np.flatnonzero(~low)])
        ranks, weights, before = ranks[order], weights[order], np.append(0, np.cumsum(low))
        sums, first, last = np.append(0, np.cumsum(weights)), before[starts], before[ends]
        found += above * (sums[last] - sums[first])
        starts = np.where(above, before[-1] + starts - first, first)
        ends = np.where(above, before[-1] + ends - last, last)
    sums = np.append(0, np.cumsum(weights))
    return found, sums[ends] - sums[starts]


def concordance(point: Point) -> float:
    """Rows that fail together are not compared, and equal hazards count a half. Hazards that change
    with time are those of the node nearest to each event."""
    sets, hazards = point.model.sets, point.hazards
    weights, mix = point.model.weights[sets.rows], sets.mix.tocoo()
    # Rounding, as equal rows need not get the same last bit.
    logs = np.log(np.maximum(hazards.risks.values / weights, 1e-300)).round(10)
    ranks = np.unique(logs, return_inverse=True)[1]
    nearest, by_weight = np.empty(mix.shape[0], int), np.argsort(mix.data)
    nearest[mix.row[by_weight]] = mix.col[by_weight]
    asked = np.flatnonzero(sets.ended & np.isin(sets.last, nearest, kind="table"))
    # A row counts in the cells up to its last, less those before its first.
    begun = np.flatnonzero(sets.first)
    places = np.concatenate([sets.last - sets.ended, sets.first[begun] - 1])
    order = np.argsort(places, kind="stable")
    signed = np.concatenate([weights, -weights[begun]])[order]
    starts = np.searchsorted(places[order], sets.last[asked])
    lower, equal = _below(np.append(ranks, ranks[begun])[order], signed, starts, ranks[asked])
    pairs = weights[asked] @ np.append(np.cumsum(signed[::-1])[::-1], 0)[starts]
    return float(weights[asked] @ (lower + equal / 2) / pairs) if pairs > 0 else np.nan
