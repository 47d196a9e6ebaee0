"""The rows that a model uses: their design, labels and columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.formula.data.columns import Kept


@dataclass(frozen=True)
class Sample:
    """The rows that were used.

    `labels` are theirs in the input's order, and design row i is used row ``order[i]``.
    `kept` holds `data`, in a form that can be stored.
    """

    design: Design
    labels: pd.Index
    order: Array
    kept: dict[Any, Kept] | None = None

    @cached_property
    def data(self) -> dict[Any, pd.Series] | None:
        """The tidy columns that the recipe reads, lags among them, in the input's order."""
        if self.kept is None:
            return None
        return {name: column.series().rename(name) for name, column in self.kept.items()}

    def in_input_order(self, values: Array) -> Array:
        """Undo the design's sorting."""
        result = np.empty_like(values)
        result[self.order] = values
        return result
