"""How to turn any frame into a model's covariates, without the data it was fitted to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.design import Covariates
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, warn
from semivc.formula.data.columns import Columns, absent, complete, plain_rows
from semivc.formula.data.factors import check_ids, locate
from semivc.formula.data.frames import Frame, open_frame
from semivc.formula.data.times import Clock
from semivc.formula.design.aliases import Alias, inestimable
from semivc.formula.design.coding import Column
from semivc.formula.design.event_terms import EventTerm
from semivc.formula.design.layout import Layout
from semivc.formula.design.row_options import EXPOSURE, OFFSET
from semivc.formula.design.supports import Reach
from semivc.formula.expressions.panel import Panel, shifts_of
from semivc.formula.expressions.variables import Variable, columns_of, with_never

# In place of the position of a level that the fit saw, and dropped.
LEFT_OUT = -2


def covariates(
    layout: Layout, values: Mapping[str, Array], nobs: int, random: bool = True
) -> Covariates:
    """The blocks of a layout, from its evaluated variables."""
    curves = layout.random_curves if random else ()
    values = {**values, **{c.key: c.basis.columns(values[c.index][:, 0]) for c in curves}}

    def block(columns: Sequence[Column]) -> Array:
        # Column-major, since the estimators mostly walk down one column at a time.
        built = np.empty((len(columns), nobs))
        for row, column in zip(built, columns):
            column.values(values, nobs, out=row)
        return built.T

    def of(names: tuple[str, ...]) -> Array:
        return block([Column(name, ((name, 0),)) for name in names])

    return Covariates(
        block(layout.constant),
        block(layout.varying),
        of(layout.index),
        block(layout.single),
        block(layout.random if random else ()),
        of(layout.offsets).sum(axis=1) if layout.offsets else np.zeros(nobs),
        {name: covariates(own, values, nobs) for name, own in layout.parts.items()},
    )


def _on_new_data(variable: Variable, data: Columns) -> Any:
    try:
        return variable.raw(data)
    except SemivcError:
        raise
    except Exception as error:
        raise DataError(
            f"{variable.name!r} cannot be evaluated on the new data: {error}. Give its "
            "columns the types and range they had in the fit."
        ) from error


@dataclass(frozen=True)
class NewRows:
    """Covariates for the `complete` rows of new data; the other arrays if they were asked for.

    `levels` holds, for each factor, each row's position among its fitted levels, -1 for a
    new one, or `LEFT_OUT`. The complete rows marked as `inestimable` have no mean.
    """

    x: Covariates
    labels: pd.Index
    complete: Array
    time: Array | None = None
    levels: tuple[Array, ...] = ()
    inestimable: Array | None = None


@dataclass(frozen=True)
class PartRecipe:
    """The fields of a `Recipe` that are a further predictor's own."""

    formula: str
    layout: Layout
    aliases: tuple[Alias, ...]
    reaches: tuple[Reach, ...]
    collinear: tuple[str, ...]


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
    panel : Panel or None
        What lags go by.
    clocks : dict
        For each column of times, how new data is to be read.
    verbatim : bool
        Whether labels are read as they were for format 1.
    weights : str or None
        The column that gave the weights, if one did.
    aliases : tuple of Alias
        The dropped columns that could not have been estimated.
    left_out : tuple of Index
        For each absorbed factor, the levels that were dropped for saying nothing. Older files
        have none.
    reaches : tuple of Reach
        Where curves have data, if that is less than their index's range. Older files have none.
    events : tuple of EventTerm
    collinear : tuple of str
        The constants that ``collinear="drop"`` left out.
    strata, strata_labels : tuple of Variable, and Index or None
        What a hazard's strata are made of, and their levels.
    """

    formula: str
    layout: Layout
    variables: dict[str, Variable]
    time: Variable | None
    group_labels: pd.Index
    factors: tuple[tuple[Variable, ...], ...]
    factor_labels: tuple[pd.Index, ...]
    panel: Panel | None = None
    clocks: dict[Any, Clock] = field(default_factory=dict)
    verbatim: bool = False
    weights: str | None = None
    aliases: tuple[Alias, ...] = ()
    left_out: tuple[pd.Index, ...] = ()
    reaches: tuple[Reach, ...] = ()
    events: tuple[EventTerm, ...] = ()
    collinear: tuple[str, ...] = ()
    parts: dict[str, PartRecipe] = field(default_factory=dict)
    strata: tuple[Variable, ...] = ()
    strata_labels: pd.Index | None = None

    def of_part(self, name: str) -> Recipe:
        """That of a further predictor, as if it were a model."""
        variables = {key: v for key, v in self.variables.items() if key not in (OFFSET, EXPOSURE)}
        bare = replace(self, factors=(), factor_labels=(), left_out=(), events=(), parts={})
        return replace(bare, variables=variables, **vars(self.parts[name]))

    def needed(self, random: bool) -> dict[str, Variable]:
        """The variables behind the population-level predictor, and the random effects' if asked."""
        layout = self.layout
        columns = [*layout.mean_columns, *(layout.random if random else ())]
        names = [*(name for c in columns for name, _ in c.parts), *layout.mean_indices]
        names += [name for own in layout.predictors for name in own.offsets]
        bases = {curve.key: curve.index for curve in layout.random_curves}
        return {name: self.variables[name] for name in (bases.get(n, n) for n in names)}

    def index_variables(self, domain: int) -> tuple[Variable, ...]:
        """The variables behind a domain's columns; none for a single index, which is estimated."""
        given = self.layout.terms.given_domains
        columns = given[domain].columns if domain < len(given) else ()
        return tuple(self.variables[self.layout.index[j]] for j in columns)

    def behind(self, domain: int) -> list[str]:
        """The names of the variables that a domain's index is, or is estimated from."""
        own = [variable.name for variable in self.index_variables(domain)]
        return own or [name for column in self.layout.single for name, _ in column.parts]

    def _given(self, frame: Frame, options: Mapping[str, Any]) -> dict[str, Array]:
        """The offsets that do not come from the new data's columns."""
        given = {}
        for name, value in options.items():
            if name not in self.variables:
                if value is not None:
                    raise SemivcError(f"The model was fitted without {name}. Leave it out.")
                continue
            if value is None and self.variables[name].columns["_0"] in frame.names:
                continue
            if value is None:
                value = 1.0 if name == EXPOSURE else 0.0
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

    def _plain(
        self, variables: Sequence[Variable], columns: Columns, nobs: int
    ) -> tuple[dict[Any, pd.Series], Array]:
        """Some variables' columns, read as in the fit, on their complete rows; and those rows."""
        own = with_never({name: columns[name] for name in columns_of(variables)}, variables)
        if not (keep := complete(own.values(), nobs)).any():
            empty = [name for name, column in own.items() if absent(column).all()]
            raise DataError(
                "The new data has no complete row. Give every column that the formula uses"
                + (f"; {empty[0]!r} is missing in every row" if empty else "")
                + (", and the earlier periods that its lags reach." if self.panel else ".")
            )
        data = plain_rows(own, keep, self.verbatim)
        for name in data.keys() & self.clocks.keys():
            # A number for a time is days since its origin, which only the bare column has.
            users = (v for v in variables if name in v.columns.values())
            if data[name].dtype.kind not in "if":
                data[name] = self.clocks[name].read(data[name], name)
            elif not all(v.bare and v.origin is not None for v in users):
                raise DataError(
                    f"{name!r} holds numbers such as {data[name].iloc[0]}, but was fitted as "
                    f"times such as {self.clocks[name].example}. Convert it."
                )
        return data, keep

    def _read(self, frame: Frame, variables: list[Variable]) -> tuple[dict[Any, pd.Series], Array]:
        """`_plain` of a frame's columns. Lags are computed unless the frame has them."""

        def evaluate(some: Sequence[Variable], columns: Columns) -> Any:
            data, keep = self._plain(some, columns, len(frame))
            return [_on_new_data(variable, data) for variable in some], keep

        if self.panel and (shifts := shifts_of(variables, frame.names)):
            behind = [*variables, *(s.source for s in shifts), *self.panel.unit, self.panel.time]
            read = {name: frame.read(name) for name in columns_of(behind, less=shifts)}
            columns = self.panel.extend(read, shifts, evaluate)
        else:
            columns = {name: frame.read(name) for name in columns_of(variables)}
        check_ids(columns, columns_of(part for group in self.factors for part in group))
        return self._plain(variables, columns, len(frame))

    def columns(self, data: Any, random: bool) -> tuple[dict[Any, pd.Series], Array]:
        """The plain columns that the `needed` variables read in new data, and the rows kept."""
        return self._read(open_frame(data), list(self.needed(random).values()))

    def evaluate(self, variable: Variable, data: Any) -> Array:
        """A numeric variable on new data, with NaN in incomplete rows."""
        columns, keep = self._read(open_frame(data), [variable])
        values = np.full(len(keep), np.nan)
        values[keep] = variable.replay(_on_new_data(variable, columns), int(keep.sum()))[:, 0]
        return values

    def _levels(self, factor: int, columns: Columns) -> Array:
        """A factor's `NewRows.levels`."""
        known = fitted = self.factor_labels[factor]
        if self.left_out and len(self.left_out[factor]):
            known = fitted.append(self.left_out[factor])
        values = [_on_new_data(part, columns) for part in self.factors[factor]]
        found = locate(values, known, not self.verbatim)
        return np.where(found < len(fitted), found, LEFT_OUT)

    def apply(
        self,
        data: Any,
        random: bool = False,
        cluster: bool = False,
        time: bool = False,
        offset: Any = None,
        exposure: Any = None,
        held: Mapping[str, float] | None = None,
    ) -> NewRows:
        """Evaluate new data with the fitted levels, contrasts and transforms.

        `offset` and `exposure` stand in for the columns of those options, and `held` for the
        variables that it names.
        """
        frame = open_frame(data)
        given = self._given(frame, {OFFSET: offset, EXPOSURE: exposure})
        given |= {name: np.full((len(frame), 1), value) for name, value in (held or {}).items()}
        needed = {name: v for name, v in self.needed(random).items() if name not in given}
        groups = self.factors if cluster else ()
        variables = [*needed.values(), *(part for group in groups for part in group)]
        if time and self.time:
            variables.append(self.time)
        columns, keep = self._read(frame, variables)
        nobs = int(keep.sum())
        values = {name: v.replay(_on_new_data(v, columns), nobs) for name, v in needed.items()}
        values |= {name: array[keep] for name, array in given.items()}
        levels = tuple(self._levels(k, columns) for k in range(len(groups)))
        times = None
        if time and self.time:
            times = self.time.replay(_on_new_data(self.time, columns), nobs).ravel()
        x = covariates(self.layout, values, nobs, random)
        return NewRows(x, frame.index, keep, times, levels, inestimable(self.aliases, values, nobs))
