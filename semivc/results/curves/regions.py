"""Where a band excludes a value."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from semivc.errors import SemivcError


def excluded_stretches(
    points: pd.Series, band: pd.DataFrame, value: Any
) -> Iterator[tuple[Any, Any, int]]:
    """The first and the last point of each run in which the band lies above (1) or below (-1)."""
    if not (isinstance(value, Real) and np.isfinite(value)):  # type: ignore[call-overload]
        raise SemivcError(f"value={value!r}: give a number, such as 0.")
    signs = (band["lower"] > value).to_numpy(int) - (band["upper"] < value).to_numpy(int)
    for run in np.split(np.arange(len(signs)), np.flatnonzero(np.diff(signs)) + 1):
        if signs[run[0]]:
            yield points.iloc[run[0]], points.iloc[run[-1]], int(signs[run[0]])
