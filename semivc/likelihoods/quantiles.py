"""Quantiles of any family that has a distribution function."""

from __future__ import annotations

import numpy as np

from semivc.core.families import Family, Response
from semivc.core.linalg import Array, ones
from semivc.errors import SemivcError

# Enough to double out to 1e18, or to halve down to the last digit.
_STEPS = 60


def quantiles(
    family: Family,
    eta: Array,
    shares: Array,
    levels: Array | float,
    precisions: Array | None = None,
) -> Array:
    """For each row, the least response whose distribution function reaches its level.

    The distribution is a mixture, with these `shares`, of those at the (nodes, n) predictors `eta`.
    """
    support, count = family.support, eta.shape[1]
    weights = ones(count) if precisions is None else precisions

    def reached(y: Array) -> Array:
        with np.errstate(all="ignore"):
            found = family.probabilities(Response(y, weights), eta)
        if found is None:
            raise SemivcError(
                f"The {family.name} family has no distribution function here, and so no centiles. "
                "Use simulate()."
            )
        return shares @ found[1] >= levels

    centre = shares @ family.mean(eta)
    width = np.ceil(np.abs(centre) + 1) if support.discrete else np.abs(centre) + family.unit(eta)
    for _ in range(_STEPS):
        low, high = np.maximum(-width, support.low), np.minimum(width, support.high)
        if not (short := ~reached(high) | ((low > support.low) & reached(low))).any():
            break
        width = np.where(short, 2 * width, width)
    low = low - support.discrete
    for _ in range(_STEPS):
        middle = np.ceil((low + high) / 2) if support.discrete else (low + high) / 2
        if (middle == high).all():
            break
        inside = reached(middle)
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    return high + 0.0  # not -0
