"""How to turn any frame into a model's covariates, without the data it was fitted to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.design import Covariates
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, suggestion
from semivc.formula import frames
from semivc.formula.coding import Column, Layout
from semivc.formula.variables import Variable, match


def gather(frame: pd.DataFrame, variables: Iterable[Variable]) -> dict[Any, pd.Series]:
    """The columns that some variables use, indexed by position."""
    columns = {}
    for name in dict.fromkeys(c for variable in variables for c in variable.columns.values()):
        if name not in frame.columns:
            raise DataError(
                f"There is no column {name!r} in the data. {suggestion(name, frame.columns)}"
            )
        if isinstance(column := frame[name], pd.DataFrame):
            raise DataError(
                f"The data has {column.shape[1]} columns named {name!r}. Rename or drop one."
            )
        columns[name] = column.reset_index(drop=True)
    return columns


def tidy(columns: Mapping[Any, pd.Series], keep: Array) -> dict[Any, pd.Series]:
    """The kept rows, with plain dtypes."""
    if keep.all():
        return {name: frames.plain(column) for name, column in columns.items()}
    return {name: frames.plain(c[keep].reset_index(drop=True)) for name, c in columns.items()}


def covariates(
    layout: Layout, values: Mapping[str, Array], nobs: int, random: bool = True
) -> Covariates:
    """The blocks of a layout, from its evaluated variables."""

    def block(columns: Iterable[Column]) -> Array:
        built = [column.values(values, nobs) for column in columns]
        # Column-major, since the estimators mostly walk down one column at a time.
        return np.array(built).reshape(len(built), nobs).T

    def of(names: tuple[str, ...]) -> Array:
        return block(Column(name, ((name, 0),)) for name in names)

    return Covariates(
        block(layout.constant),
        block(layout.varying),
        of(layout.index),
        block(layout.single),
        block(layout.random if random else ()),
        of(layout.offsets).sum(axis=1),
    )


@dataclass(frozen=True)
class NewRows:
    """Covariates for the `complete` rows of new data; the other arrays if they were asked for.

    `cluster` is each row's position among the fitted clusters, or -1 for a new one.
    """

    x: Covariates
    labels: pd.Index
    complete: Array
    cluster: Array | None = None
    time: Array | None = None


@dataclass(frozen=True)
class Recipe:
    """A formula with all that was learnt in evaluating it.

    `variables` holds the covariates by name, and `group_labels` the clusters in the design's order.
    """

    formula: str
    layout: Layout
    variables: dict[str, Variable]
    group: Variable | None
    time: Variable | None
    group_labels: pd.Index

    def needed(self, random: bool) -> dict[str, Variable]:
        """The variables behind the population-level predictor, and the random effects' if asked."""
        layout = self.layout
        columns = (*layout.constant, *layout.varying, *layout.single, *layout.random * random)
        names = [*(name for c in columns for name, _ in c.parts), *layout.index, *layout.offsets]
        return {name: self.variables[name] for name in names}

    def index_variable(self, position: int) -> Variable | None:
        """The variable behind an index; None for a single index, which is estimated."""
        return self.variables[self.layout.index[position]] if self.layout.index else None

    def apply(
        self, data: Any, random: bool = False, cluster: bool = False, time: bool = False
    ) -> NewRows:
        """Evaluate new data with the fitted levels, contrasts and transforms."""
        frame, needed = frames.as_frame(data), self.needed(random)
        group, clock = self.group if cluster else None, self.time if time else None
        columns = gather(frame, [*needed.values(), *(v for v in (group, clock) if v)])
        complete = np.ones(len(frame), bool)
        for column in columns.values():
            complete &= ~frames.absent(column)
        if not (nobs := int(complete.sum())):
            raise DataError(
                "The new data has no complete row. Give every column that the formula uses."
            )
        clean = tidy(columns, complete)

        def evaluate(variable: Variable) -> Any:
            try:
                return variable.raw(clean)
            except SemivcError:
                raise
            except Exception as error:
                raise DataError(
                    f"{variable.name!r} cannot be evaluated on the new data: {error}. Give its "
                    "columns the types and range they had in the fit."
                ) from error

        values = {name: v.replay(evaluate(v), nobs) for name, v in needed.items()}
        positions = None
        if group:
            codes, seen = pd.factorize(pd.Series(evaluate(group)))
            positions = match(list(seen), self.group_labels.tolist())[codes]
        times = clock.replay(evaluate(clock), nobs).ravel() if clock else None
        return NewRows(
            covariates(self.layout, values, nobs, random), frame.index, complete, positions, times
        )
