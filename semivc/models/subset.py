"""Some of a frame's rows, with the options that have a value for each row."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.errors import DataError
from semivc.formula.data.frames import as_frame
from semivc.formula.design.settings import Settings

_BY_ROW = ("groups", "time", "weights", "offset", "exposure", "event")


def take_subset(data: Any, settings: Settings, subset: Any) -> tuple[pd.DataFrame, Settings]:
    """The rows that ``data.loc[subset]`` picks.

    An option's array goes with those rows if it is as long as they are, and else with all rows.
    """
    frame = as_frame(data)
    try:
        rows = np.atleast_1d(frame.assign(_row=np.arange(len(frame))).loc[subset, "_row"])
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise DataError(
            f"subset= does not pick rows of the data ({error}). Give True or False for each row, "
            "or labels of its index."
        ) from None
    cut: dict[str, Any] = {}
    for name in _BY_ROW:
        value = getattr(settings, name)
        if isinstance(value, pd.Series):
            if value.index.equals(frame.index):
                cut[name] = value.iloc[rows]
        elif np.shape(value)[:1] == (len(frame),) and len(rows) != len(frame):
            cut[name] = np.asarray(value)[rows]
    return frame.iloc[rows], replace(settings, **cut)
