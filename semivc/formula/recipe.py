"""How to turn any frame into a model's covariates, without the data it was fitted to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.design import Covariates
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, suggestion, warn
from semivc.formula import frames
from semivc.formula.coding import Column, Layout
from semivc.formula.factors import locate
from semivc.formula.variables import Variable

# The variables behind the options of these names.
OFFSET, EXPOSURE = "offset=", "exposure="


def gather(
    frame: pd.DataFrame, variables: Iterable[Variable], extras: Mapping[Any, pd.Series]
) -> dict[Any, pd.Series]:
    """The columns that some variables use, from `extras` or the frame, indexed by position."""
    columns = {}
    for name in dict.fromkeys(c for variable in variables for c in variable.columns.values()):
        if name in extras:
            columns[name] = extras[name]
            continue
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
    curves = layout.random_curves if random else ()
    values = {**values, **{c.key: c.basis.columns(values[c.index][:, 0]) for c in curves}}

    def block(columns: Iterable[Column]) -> Array:
        columns = list(columns)
        # Column-major, since the estimators mostly walk down one column at a time.
        built = np.empty((len(columns), nobs))
        for row, column in zip(built, columns):
            row[:] = column.values(values, nobs)
        return built.T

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

    `levels` holds, for each factor, each row's position among its fitted levels, or -1 for a
    new one. `cluster` is the first of them.
    """

    x: Covariates
    labels: pd.Index
    complete: Array
    cluster: Array | None = None
    time: Array | None = None
    levels: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Recipe:
    """A formula with all that was learnt in evaluating it.

    Attributes
    ----------
    variables : dict
        The covariates, by name.
    group_labels : Index
        The clusters, in the design's order.
    factors : tuple of tuples of Variable
        What each of ``terms.factors`` is made of.
    factor_labels : tuple of Index
        Each factor's levels, in the design's order. Those of ``a:b`` are a MultiIndex.
    """

    formula: str
    layout: Layout
    variables: dict[str, Variable]
    time: Variable | None
    group_labels: pd.Index
    factors: tuple[tuple[Variable, ...], ...]
    factor_labels: tuple[pd.Index, ...]

    def needed(self, random: bool) -> dict[str, Variable]:
        """The variables behind the population-level predictor, and the random effects' if asked."""
        layout = self.layout
        columns = (*layout.constant, *layout.varying, *layout.single, *layout.random * random)
        names = [*(name for c in columns for name, _ in c.parts), *layout.index, *layout.offsets]
        bases = {curve.key: curve.index for curve in layout.random_curves}
        return {name: self.variables[name] for name in (bases.get(n, n) for n in names)}

    def index_variables(self, domain: int) -> tuple[Variable, ...]:
        """The variables behind a domain's columns; none for a single index, which is estimated."""
        columns = self.layout.terms.domains[domain].columns if self.layout.index else ()
        return tuple(self.variables[self.layout.index[j]] for j in columns)

    def index_variable(self, domain: int) -> Variable | None:
        """The first of `index_variables`, if there is one."""
        return next(iter(self.index_variables(domain)), None)

    def _given(self, frame: pd.DataFrame, options: Mapping[str, Any]) -> dict[str, Array]:
        """The offsets that do not come from the new data's columns."""
        given = {}
        for name, value in options.items():
            if name not in self.variables:
                if value is not None:
                    raise SemivcError(f"The model was fitted without {name}. Leave it out.")
                continue
            if value is None and self.variables[name].columns["_0"] in frame.columns:
                continue
            if value is None:
                value = float(name == EXPOSURE)
                warn(
                    f"The model was fitted with {name}, which the new data does not give, so it "
                    f"is taken as {value:g}. Pass {name} to say otherwise."
                )
            values = pd.to_numeric(np.ravel(value), errors="coerce").astype(float)
            with np.errstate(all="ignore"):
                values = np.log(values) if name == EXPOSURE else values
            if len(values) not in (1, len(frame)) or not np.isfinite(values).all():
                raise DataError(
                    f"{name} must be one finite number, or one for each of the {len(frame)} rows; "
                    "an exposure is positive."
                )
            given[name] = np.broadcast_to(values, len(frame))[:, None]
        return given

    def apply(
        self,
        data: Any,
        random: bool = False,
        cluster: bool = False,
        time: bool = False,
        offset: Any = None,
        exposure: Any = None,
    ) -> NewRows:
        """Evaluate new data with the fitted levels, contrasts and transforms.

        `offset` and `exposure` stand in for the columns of those options.
        """
        frame = frames.as_frame(data)
        given = self._given(frame, {OFFSET: offset, EXPOSURE: exposure})
        needed = {name: v for name, v in self.needed(random).items() if name not in given}
        groups, clock = self.factors if cluster else (), self.time if time else None
        variables = [*needed.values(), *(v for parts in groups for v in parts)]
        columns = gather(frame, variables + ([clock] if clock else []), {})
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
        values |= {name: array[complete] for name, array in given.items()}
        levels = tuple(
            locate([evaluate(part) for part in parts], labels)
            for parts, labels in zip(groups, self.factor_labels)
        )
        times = clock.replay(evaluate(clock), nobs).ravel() if clock else None
        x = covariates(self.layout, values, nobs, random)
        return NewRows(x, frame.index, complete, levels[0] if levels else None, times, levels)
