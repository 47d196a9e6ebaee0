"""What a result remembers of its sample once the rows are removed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.engine.hazards.timeline import Timeline
from semivc.formula.sample import Sample, StoredColumn


@dataclass(frozen=True)
class Outline:
    """The facts of a design that summaries and tables report.

    Attributes
    ----------
    levels : tuple of int
        The number of levels of each grouping factor.
    outer : tuple of tuples of int
        For each factor, those in which it is nested.
    second_clusters : int
        The number of clusters of the second way, for two-way errors.
    weights : {"", "precision", "sampling", "frequency"}
    censored : int
        The number of censored rows.
    """

    levels: tuple[int, ...]
    outer: tuple[tuple[int, ...], ...]
    second_clusters: int = 0
    weights: str = ""
    censored: int = 0
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    strata: int = 0

    @classmethod
    def of(cls, sample: Sample) -> Outline:
        """The outline of a sample."""
        design = sample.design
        factors, instruments = design.factors, design.instruments
        return cls(
            tuple(len(factor) for factor in factors),
            tuple(
                tuple(k for k, other in enumerate(factors) if k != j and factor.within(other))
                for j, factor in enumerate(factors)
            ),
            0 if design.second_way is None else len(design.second_way),
            _weight_type(sample),
            0 if design.observed is None else int((~design.observed).sum()),
            instruments.endogenous if instruments else (),
            instruments.names if instruments else (),
            len(design.strata or ()),
        )


@dataclass(frozen=True)
class TypicalColumn:
    """What marginal means need of a column.

    Attributes
    ----------
    values : StoredColumn
        A factor's levels; or a quantity's least value, its mean and its greatest.
    factor : str or None
        A factor's name in the formula.
    binary : bool
        Whether a quantity has only two values.
    absorbed : bool
        Whether it never changes within the levels of some fixed effect.
    """

    values: StoredColumn
    factor: str | None
    binary: bool
    absorbed: bool


@dataclass(frozen=True)
class Fingerprint:
    """Checksums that tell whether two likelihoods are of the same data.

    Attributes
    ----------
    sums : (3, 3) array
        Hash-weighted sums of the values, the weights and the censoring (the columns), with rows
        matched by position, by label and by rank. The last is NaN where values are much tied.
    counts : bool
        Whether the values are whole numbers.
    successes : bool
        Whether the values times the weights are.
    """

    name: str
    sums: Array
    counts: bool
    successes: bool

    @classmethod
    def of(
        cls, name: str, values: Array, weights: Array, censored: Array, labels: pd.Index
    ) -> Fingerprint:
        """The checksums of a response, with rows in the data's order."""
        columns = np.column_stack([values, weights, censored]).astype(float)
        by_position = _hashes(pd.RangeIndex(len(values)))
        ranked = columns[np.lexsort(columns.T[::-1])]
        # Two yes-or-no questions can have the same answers in another order; measurements cannot.
        distinct = 2 * np.count_nonzero(np.diff(ranked[:, 0])) >= len(values)
        sums = [
            by_position @ columns,
            _hashes(labels) @ columns if labels.is_unique else np.full(3, np.nan),
            by_position @ ranked if distinct else np.full(3, np.nan),
        ]
        return cls(name, np.array(sums), _whole(values), _whole(values * weights))

    @classmethod
    def of_sample(cls, sample: Sample) -> Fingerprint:
        """The checksums of a model's response."""
        design = sample.design
        censored = np.zeros(design.nobs) if design.observed is None else ~design.observed
        if design.survival:  # The events that each row is at risk for tell the risk sets apart.
            timeline = Timeline.of(design)
            before = np.append(0, np.cumsum(timeline.sizes))
            censored = before[timeline.last] - before[timeline.first] + design.survival.event / 2
        columns = (design.endog, design.weights, censored)
        # A fit with frequency weights has the likelihood of its listed rows.
        listed = np.sort(sample.order) if sample.repeated else slice(None)
        values, weights, censored = (sample.in_input_order(column)[listed] for column in columns)
        return cls.of(design.terms.response, values, weights, censored, sample.labels[listed])

    def agreement(self, other: Fingerprint) -> tuple[bool, bool, bool]:
        """Whether the values agree, and with them the weights, and the censoring."""
        # Sums in another order differ by about sqrt(n) eps, under 1e-11 up to a billion rows.
        same = np.isclose(self.sums, other.sums, rtol=1e-11, atol=0)
        same[2] &= self.name == other.name
        values, weights, censoring = (bool(column.any()) for column in (same & same[:, :1]).T)
        return values, weights, censoring


def _weight_type(sample: Sample) -> str:
    if sample.repeated:
        return "frequency"
    if sample.design.sampling:
        return "sampling"
    return "precision" if (sample.design.weights != 1).any() else ""


def _hashes(labels: pd.Index) -> Array:
    """A number between 0 and 1 for each label, the same in every process."""
    return pd.util.hash_pandas_object(labels).to_numpy() / 2.0**64


def _whole(values: Array) -> bool:
    return bool(np.allclose(values, np.round(values), rtol=0, atol=1e-6))  # eps of counts to 1e9
