"""Which curves have no level of their own, because other curves or the fixed effects carry it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from semivc.core.groupings import Grouping
from semivc.core.linalg import Array

ENOUGH_ROWS = 20_000  # rank is tried on this many first, which saves time and changes no answer
# A sum of n terms is good to n eps, 1e-10 at a million rows. This is the same for sums of squares.
ROUNDING = 1e-20


def _spanned(columns: Array, gram: Array, size: float, j: int, others: list[int]) -> bool:
    """Whether a column is a combination of others, up to rounding in a column of that `size`."""
    rest = gram[j, j]
    if others and rest > ROUNDING * size:
        scale = np.sqrt(np.diag(gram)[others])
        inner = gram[np.ix_(others, others)] / np.outer(scale, scale)
        cross = gram[others, j] / scale
        if rest - cross @ np.linalg.lstsq(inner, cross, rcond=None)[0] > 1e-8 * rest:
            return False  # more is left than the sqrt(eps) that cross-products lose
        # Cross-products cannot tell a large mean from exact dependence, so look at the rows.
        basis = columns[others].T / scale
        residual = columns[j] - basis @ np.linalg.lstsq(basis, columns[j], rcond=None)[0]
        rest = residual @ residual
    return bool(rest <= ROUNDING * size)


def _dependent(columns: Sequence[Array], absorbed: Sequence[Grouping]) -> list[bool]:
    """For each column, whether the earlier ones and the effects of an `absorbed` factor span it."""
    found = [False] * len(columns)
    if len(columns) + len(absorbed) < 2 or not columns:
        return found
    raw = np.array(columns)
    sizes = np.einsum("ij,ij->i", raw, raw)
    carriers: Sequence[Grouping | None] = absorbed
    for factor in carriers or [None]:
        within = raw
        if factor is not None:
            within = np.array([c - (factor.sum(c) / factor.sizes)[factor.codes] for c in raw])
        gram = within @ within.T
        for j in np.flatnonzero(sizes).tolist():
            others = [i for i in range(j) if sizes[i] and not found[i]]
            found[j] = found[j] or _spanned(within, gram, sizes[j], j, others)
    return found


def carried(
    columns: Sequence[Array], domains: Sequence[Hashable], absorbed: Sequence[Grouping]
) -> list[bool]:
    """For each curve's column, whether its level is spoken for while its shape is its own.

    A column that others in the same index span is left alone, to be refused as collinear.
    """
    if columns and len(columns[0]) > 4 * ENOUGH_ROWS:
        # More rows never lose rank, so a part of them usually settles the matter.
        part = [column[(rows := slice(ENOUGH_ROWS))] for column in columns]
        if all(map(np.any, part)) and not any(_dependent(part, [f.take(rows) for f in absorbed])):
            return [False] * len(columns)
    found = _dependent(columns, absorbed)
    for domain in {domain for domain, spanned in zip(domains, found) if spanned}:
        own = [j for j, other in enumerate(domains) if other == domain]
        for j, collinear in zip(own, _dependent([columns[j] for j in own], [])):
            found[j] = found[j] and not collinear
    return found
