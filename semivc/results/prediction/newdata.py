"""The rows that a prediction is for, and the effects that are asked for with them."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from semivc.core import memory
from semivc.core.design import Covariates, Terms
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, listing, suggestion, warn, without_rows
from semivc.formula.data.frames import open_frame
from semivc.formula.design import aliases
from semivc.formula.recipe import LEFT_OUT, NewRows
from semivc.formula.state import ModelState
from semivc.results.curves.supports import Supports
from semivc.results.fitted import Fitted


@dataclass(frozen=True)
class ChosenEffects:
    """The factors whose predicted effects are added, or else whether all are averaged over."""

    factors: tuple[int, ...] = ()
    average: bool = False

    @classmethod
    def named(cls, terms: Terms, value: Any) -> ChosenEffects:
        """Read the keyword ``random_effects``."""
        if isinstance(value, str) and value == "average" and value not in terms.factors:
            if terms.absorbed:
                raise SemivcError(
                    "Fixed effects have no distribution to average over. Use random_effects=True, "
                    "and average the predictions."
                )
            return cls(average=bool(terms.random))
        names = [value] if isinstance(value, str) else list(value) if np.ndim(value) else None
        if not (value if names is None else names):
            return cls()
        if not terms.factors:
            raise SemivcError(
                "This model has no cluster effects to add. Fit a bar or fe term, or leave "
                "random_effects=False."
            )
        for name in names or ():
            if name not in terms.factors:
                raise SemivcError(
                    f"random_effects={name!r} is not True, False, 'average' or one of the model's "
                    f"grouping factors. {suggestion(name, terms.factors)}"
                )
        return cls(tuple(k for k, name in enumerate(terms.factors) if not names or name in names))

    def each(self, request: Request, rows: NewRows) -> list[Array]:
        """What each adds to the predictor, for rows that were read with these `factors`."""
        fitted, terms, parts = request.fitted, request.fitted.terms, []
        for k, levels in zip(self.factors, rows.levels):
            if (levels < 0).any():
                _warn_of_unknown_levels(fitted.state, terms.factors[k], levels)
            own = fitted.fit.variances.effects[k][np.maximum(levels, 0)]
            own[levels < 0], own[levels == LEFT_OUT] = 0, np.nan
            parts.append((own * terms.effect_columns(rows.x, k)).sum(axis=1))
        if terms.absorbed and request.given is not None:
            unconnected = self._unconnected(fitted, rows)
            parts = [np.where(unconnected, np.nan, part) for part in parts]
        return parts

    def added(self, request: Request, rows: NewRows) -> Array | float:
        """What they add together."""
        return sum(self.each(request, rows), 0.0)

    def _unconnected(self, fitted: Fitted, rows: NewRows) -> Array:
        """The rows whose fixed effects lie in different connected sets, and so have no sum."""
        found, names = np.zeros(len(rows.x.offset), bool), fitted.terms.factors
        if (sample := fitted.state.sample) is None:
            return found
        for (j, first), (k, second) in itertools.combinations(zip(self.factors, rows.levels), 2):
            sets = _connected_sets(sample.design.factors[j], sample.design.factors[k])
            apart = (
                (first >= 0)
                & (second >= 0)
                & (sets[0].take(first, mode="clip") != sets[1].take(second, mode="clip"))
            )
            if apart.any():
                warn(
                    f"{apart.sum():,} of the predictions are NaN: no chain of fitted rows connects "
                    f"their level of {names[j]!r} with that of {names[k]!r}, so the sum of those "
                    "fixed effects is not identified."
                )
            found |= apart
        return found


def _connected_sets(first: Grouping, second: Grouping) -> list[Array]:
    """For each of two factors, the connected set that each level is in."""
    size, ends = len(first) + len(second), (first.codes, len(first) + second.codes)
    links = sparse.coo_matrix((np.ones(len(first.codes)), ends), (size, size))
    return np.split(connected_components(links, directed=False)[1], [len(first)])


def _warn_of_unknown_levels(state: ModelState, name: str, levels: Array) -> None:
    """A new level is expected to be average. One that the fit dropped, or misread, is not."""
    unknown = levels < 0
    # An older file has no labels of dropped levels, and only its notes tell that there were some.
    notes = () if state.recipe.left_out else state.notes
    if count := int((levels == LEFT_OUT).sum()):
        warn(
            f"{count:,} of the predictions are NaN: the fit dropped their level of {name!r}, as it "
            "does singletons and levels whose counts are all zero, so it has no fixed effect. "
            "random_effects=False predicts them at the average one."
        )
    elif dropped := [note for note in notes if re.search("dropped .* level of", note)]:
        warn(
            f"{unknown.sum():,} of the rows have a level of {name!r} with no fitted effect, and "
            "are predicted at the average one. Disregard those of a level that the fit left out: "
            + " ".join(dropped)
        )
    elif unknown.all():
        warn(
            f"None of the new data's values of {name!r} was in the fit, so no effects were added "
            "for it. If they should be known, check their type: the number 1 and the text '1' "
            "differ."
        )


@dataclass(frozen=True)
class Request:
    """A fit, and the keywords that say what to predict for, as `predict` documents them."""

    fitted: Fitted
    data: Any
    exog: Any
    transform: bool
    offset: Any
    exposure: Any

    @property
    def given(self) -> Any:
        """The new data under either of its names, or None for the fitted rows."""
        if self.data is not None and self.exog is not None:
            raise SemivcError("data and exog are two names for the new rows. Give one of them.")
        return self.exog if self.data is None else self.data

    def rows(self, random: bool, factors: tuple[int, ...] = (), time: bool = False) -> NewRows:
        """The rows, with their random columns, their levels of some factors and their times."""
        recipe, terms = self.fitted.state.recipe, self.fitted.terms
        if self.given is None:
            if self.offset is not None or self.exposure is not None:
                raise SemivcError("offset and exposure go with new rows. Pass the data as well.")
            return _fitted_rows(self.fitted.state, factors)
        if not self.transform:
            if random or factors or time:
                raise DataError("With transform=False the rows have no clusters. Pass a frame.")
            return self._columns(terms)
        recipe = replace(
            recipe,
            factors=tuple(recipe.factors[k] for k in factors),
            factor_labels=tuple(recipe.factor_labels[k] for k in factors),
            left_out=recipe.left_out and tuple(recipe.left_out[k] for k in factors),
        )
        frame = open_frame(self.given)
        columns = len(terms.params) + len(terms.varying) + random * len(terms.random)
        # An ordinal response has several arrays with a column for each category.
        columns += 8 * len(self.fitted.state.family.categories)
        memory.require(len(frame) * columns, "the new rows", "Predict fewer at a time.")
        rows = recipe.apply(frame, random, bool(factors), time, self.offset, self.exposure)
        if rows.inestimable is not None and (count := int(rows.inestimable.sum())):
            warn(f"{count:,} of the predictions are NaN: {aliases.reason(recipe.aliases)}.")
        for caution in Supports(self.fitted).row_cautions(rows.x):
            warn(caution)
        return rows

    def _columns(self, terms: Terms) -> NewRows:
        """Rows that are the columns of ``params`` already."""
        if self.fitted.state.recipe.layout.parts:
            raise DataError(
                "transform=False takes the columns of params, and this needs those of the model's "
                "parts too. Pass the data as a frame, and leave transform=True."
            )
        if terms.varying:
            raise SemivcError(
                "transform=False takes the columns of params, which do not hold the curves. Pass "
                "the data as a frame, and leave transform=True."
            )
        try:
            constant = np.array(self.given, float, ndmin=2)
            shift = np.zeros(len(constant)) + np.asarray(0 if self.offset is None else self.offset)
            shift += np.log(np.asarray(1 if self.exposure is None else self.exposure))
        except (TypeError, ValueError):
            constant = np.zeros((0, 0))
        if constant.shape[1:] != (len(terms.constant),):
            raise DataError(
                f"With transform=False, give numbers in a column for each of "
                f"{listing(terms.constant)}, and any offset or exposure for each row."
            )
        none, framed = np.zeros((len(constant), 0)), isinstance(self.given, pd.DataFrame)
        labels = self.given.index if framed else pd.RangeIndex(len(constant))
        x = Covariates(constant, none, none, none, none, shift)
        return NewRows(x, labels, np.ones(len(constant), bool))


def _fitted_rows(state: ModelState, factors: tuple[int, ...]) -> NewRows:
    if (sample := state.sample) is None:
        raise without_rows("its own predictions", "Pass the rows to predict.")
    design, back = sample.design, sample.in_input_order(np.arange(sample.design.nobs))
    return NewRows(
        design.x.take(back),
        sample.labels,
        np.ones(len(back), bool),
        time=None if design.time is None else design.time[back],
        levels=tuple(design.factors[k].codes[back] for k in factors),
    )


def pad_missing(rows: NewRows, values: Array | float) -> Array:
    """Values of the complete rows, with NaN for the others and for those that have no mean."""
    result = np.full((len(rows.complete), *np.shape(values)[1:]), np.nan)
    result[rows.complete] = values
    if rows.inestimable is not None:
        result[np.flatnonzero(rows.complete)[rows.inestimable]] = np.nan
    return result
