"""Means of the data in bins, for the eye to follow where single points say little."""

from __future__ import annotations

import numpy as np
import pandas as pd

from semivc.core.linalg import Array


def bins(place: Array, most: int = 20, by_value: bool = False) -> Array:
    """Each row's bin, of about equal counts. Tied values share one.

    With `by_value`, or if there are few values, each value has its own bin.
    """
    # Fitted values that are equal in theory can differ in their last digits.
    _, tie, counts = np.unique(
        np.round((place - place.min()) / (np.ptp(place) or 1), 9),
        return_inverse=True,
        return_counts=True,
    )
    # The mean of 30 rows has under a fifth of their scatter, and 3 bins can show a bend.
    count = int(np.clip(len(place) // 30, min(3, len(place)), most))
    few = len(counts) <= (most if counts.min() >= 5 else count)  # 5: under half the scatter
    if few or by_value:
        return tie
    middles = np.cumsum(counts) - counts / 2
    return np.unique((middles * count // len(place)).astype(int), return_inverse=True)[1][tie]


def binned(
    x: Array, y: Array, weights: Array | None = None, most: int = 20, by_value: bool = False
) -> pd.DataFrame:
    """The means ``x`` and ``y`` in `bins`."""
    dates = x.dtype.kind == "M"
    place = (x - x.min()) / np.timedelta64(1, "s") if dates else x.astype(float)
    tie, weights = bins(place, most, by_value), np.ones(len(x)) if weights is None else weights
    centre, mean = (np.bincount(tie, weights * a) / np.bincount(tie, weights) for a in (place, y))
    return pd.DataFrame(
        {"x": x.min() + centre.astype("timedelta64[s]") if dates else centre, "y": mean}
    )
