"""Where a band excludes a value."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.options import check_number


def excluded_stretches(
    points: pd.Series, band: pd.DataFrame, value: Any
) -> Iterator[tuple[Any, Any, int]]:
    """The first and the last point of each run in which the band lies above (1) or below (-1)."""
    check_number("value", value)
    signs = (band["lower"] > value).to_numpy(int) - (band["upper"] < value).to_numpy(int)
    for run in np.split(np.arange(len(signs)), np.flatnonzero(np.diff(signs)) + 1):
        if signs[run[0]]:
            yield points.iloc[run[0]], points.iloc[run[-1]], int(signs[run[0]])
