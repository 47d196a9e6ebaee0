"""The rows that a model uses: their design, labels and columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.errors import listing
from semivc.formula.data import times


@dataclass(frozen=True)
class StoredColumn:
    """A plain column as an array that can be stored, with its `levels` or its `clock`.

    Numbers are not copied. While their `owner` lives, pandas copies before it changes them.
    """

    values: Array
    levels: pd.Index | None = None
    ordered: bool = False
    clock: times.Clock | None = None
    owner: pd.Series | None = None

    @classmethod
    def of(cls, column: pd.Series) -> StoredColumn:
        """A column, safe from changes to the frame that it came from."""
        if isinstance(dtype := column.dtype, pd.CategoricalDtype):
            return cls(np.array(column.cat.codes), dtype.categories, bool(dtype.ordered))
        if not times.is_time(column):
            return cls(column.to_numpy(), owner=column)
        naive = column.dt.tz_convert(None) if getattr(dtype, "tz", None) else times.dated(column)
        return cls(np.array(naive), clock=times.Clock.of(column))

    def series(self) -> pd.Series:
        """The column again."""
        if self.levels is not None:
            return pd.Series(pd.Categorical.from_codes(self.values, self.levels, self.ordered))
        values = pd.Series(self.values, dtype=getattr(self.values, "dtype", object))
        if self.clock is None or values.dtype.kind == "m":
            return values
        zoned = getattr(self.clock.example, "tz", None)
        return self.clock.read(values.dt.tz_localize("UTC") if zoned else values, None)


@dataclass(frozen=True)
class Sample:
    """The rows that were used.

    `labels` are theirs in the input's order, and design row i is used row ``order[i]``.
    Under frequency weights the design has a row for each copy, so `order` has repeats.
    `kept` holds `data`, in a form that can be stored.
    """

    design: Design
    labels: pd.Index
    order: Array
    kept: dict[Any, StoredColumn] | None = None

    @cached_property
    def data(self) -> dict[Any, pd.Series] | None:
        """The plain columns that the recipe reads, lags among them, in the input's order."""
        if self.kept is None:
            return None
        return {name: column.series().rename(name) for name, column in self.kept.items()}

    @property
    def repeated(self) -> bool:
        """Whether some row stands for several."""
        return len(self.order) > len(self.labels)

    @property
    def frequencies(self) -> Array:
        """How many of the design's rows each row stands for."""
        return np.bincount(self.order)

    def describe(self, rows: Array) -> str:
        """A sentence that points out some of the design's rows: by a label that they alone have."""
        rows = self.in_input_order(rows)
        for name, column in (self.data or {}).items():
            if column.dtype.kind != "f" and rows.any():
                label = column[rows].tolist()[0]
                if ((column == label) == rows).all():
                    return f"The rows at fault are those where {name} is {label!r}."
        return f"The rows most affected are {listing(self.labels[rows].tolist(), 4)}."

    def in_input_order(self, values: Array) -> Array:
        """Undo the design's sorting. A repeated row takes the value of one of its copies."""
        result = np.empty_like(values[: len(self.labels)])
        result[self.order] = values
        return result
