"""A baseline taken at typical values of the other covariates, and not where they are all zero."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import SemivcError
from semivc.formula.design.coding import Column
from semivc.inference import bands
from semivc.inference.averages import Spread
from semivc.inference.record import Fit
from semivc.results.curves.curves import Curves
from semivc.results.curves.meanings import is_level, left_out
from semivc.results.digest import Digest
from semivc.results.display.labels import worded
from semivc.results.margins.scenarios import Scenario, as_numbers
from semivc.results.means.grid import outline_of

_LISTED = 6


@dataclass(frozen=True)
class Taken:
    """A combination as it is drawn.

    Attributes
    ----------
    weights : array
        On the parameters, and then on the curves.
    averaged : array
        A weight on each curve's average over the rows, which is added at every point.
    words : str
        Where the other covariates are held; empty unless it is a baseline.
    whole : bool
        Whether it is the whole predictor there.
    """

    weights: Array
    averaged: Array
    words: str = ""
    whole: bool = False


def anchor(
    fit: Fit, averaged: Array, spreads: Mapping[int, Spread], whole: bool
) -> bands.Anchor | None:
    """The weighted sum of curves' averages, with the fit's own level for a `whole` predictor.
    `spreads` says where each curve's rows lie."""
    level, used = fit.level if whole else None, np.flatnonzero(averaged).tolist()
    if not (used or level):
        return None
    value, contrast = 0.0, np.zeros(len(fit.uncertainty.cov))
    if level:
        value, contrast = level.value, -level.contrast
    each = np.eye(len(fit.params) + len(fit.curves))[len(fit.params) :] * averaged[:, None]
    for j in used:
        part = bands.sums(fit, each[j], spreads[j].points, spreads[j].weights[None])
        value, contrast = value + float(part.estimate[0]), contrast + part.matrix[0]
    return bands.Anchor(value, contrast, tuple(used))


class Baselines:
    """Moves a fit's baselines to where its data are."""

    def __init__(self, curves: Curves, digest: Digest) -> None:
        self.curves, self.digest, self.layout = curves, digest, curves.recipe.layout

    def _typical_rows(self) -> Scenario:
        """Three rows, with each quantity at its least, its typical and its greatest value.

        That is its mean. But zero stays if it is as typical, so that the figure agrees with `band`,
        and a quantity with two values stands for a group.
        """
        typical = self.digest.columns
        outline = outline_of(self.curves.recipe, typical, False)
        columns = {name: own.iloc[:1] for name, own in outline.columns.items()}
        for name, own in outline.columns.items():
            if name in outline.factors:
                continue
            low, mean, high = as_numbers(own, own)
            plain = own.dtype.kind == "f" and all(v.bare for v in outline.readers(name))
            binary = typical[name].binary
            # A range is about six standard deviations.
            central = low <= 0 <= high if binary else low < 0 < high and 6 * abs(mean) < high - low
            columns[name] = own.iloc[[0, int(not binary), 2]]
            if plain and central:
                columns[name] = pd.Series([low, 0.0, high])
        return replace(outline, nobs=3).with_columns(columns)

    def _reads(self, names: Any) -> list[Any]:
        """The columns of the data behind some variables."""
        variables = (self.curves.recipe.variables[name] for name in names)
        return [column for variable in variables for column in variable.columns.values()]

    def _weight(self, column: Column, level: Column, rows: Scenario) -> float:
        """A column's value in a typical row of a `level`. Other factors are at their references."""
        own, value = dict(level.parts), 1.0
        for name, pick in column.parts:
            if isinstance(pick, int):
                three = rows.values[name][:, pick]
                value *= three[1] * (abs(three[1]) > 1e-9 * np.ptp(three))
            else:
                value *= pick @ own[name] if name in own else 0
        return value

    def _words(
        self, level: Column, columns: list[Column], averaged: list[str], rows: Scenario
    ) -> str:
        """The values at which some columns are held, and the indices that are `averaged` over."""
        held: dict[Any, str] = {}
        for column in columns:
            numbers = (name for name, pick in column.parts if isinstance(pick, int))
            held |= {key: worded(rows.columns[key].iloc[1], 4) for key in self._reads(numbers)}
        for column in columns:
            for name, levels in left_out(self.curves.recipe, column).items():
                if len(levels) == 1 and name not in dict(level.parts):
                    held[self.curves.recipe.variables[name].plain_name] = worded(levels[0])
        words = ", ".join(f"{key} = {value}" for key, value in list(held.items())[:_LISTED])
        if len(held) > _LISTED:
            words += f", and typical values of {len(held) - _LISTED} more"
        over = f", averaged over {' and '.join(dict.fromkeys(averaged))}" if averaged else ""
        return f"At {words}{over}." if words else ""

    def taken(self, name: Any, deriv: int) -> Taken:
        """What is drawn for a name. Only a baseline moves, and not if a dict gives its weights."""
        weights, j = self.curves.resolve(name)
        given, level = Taken(weights, np.zeros(len(self.layout.varying))), self.layout.varying[j]
        alone = np.count_nonzero(weights) == 1 == weights.sum() and not isinstance(name, Mapping)
        if not (alone and (is_level(self.curves.recipe, j) or not level.parts)):
            return given
        columns = zip(self.layout.varying, self.curves.terms.centred)
        if level.parts and any(centred and c.term == level.term for c, centred in columns):
            return given  # The levels' curves must stay comparable, and one of them has no level.
        if self.curves.fit.tests.rule is not None:  # A paper's own band is for its curve alone.
            return given
        try:
            found = self._moved(j, deriv, self._typical_rows()) or given
            self.spreads(found.averaged)
        except SemivcError:  # Older files, and terms such as ranks, have no typical row.
            return given
        known = self.curves.supports.narrowed(self.curves.on_curves(found.weights)) is not None
        return found if known else given

    def _index(self, curve: int) -> set[Any]:
        """The columns of the data behind a curve's index."""
        return set(self._reads(self.curves.recipe.behind(self.curves.terms.curve_index[curve])))

    def _moved(self, j: int, deriv: int, rows: Scenario) -> Taken | None:
        """Curve j with what the other terms add at a typical row, if that is one number."""
        curves, terms, layout = self.curves, self.curves.terms, self.layout
        k, level, index = len(terms.params), layout.varying[j], self._index(j)
        weights, averaged = np.eye(k + len(terms.varying))[k + j], np.zeros(len(terms.varying))
        has_level = not (terms.centred[j] or deriv)
        moved, unmoved, over = list[Column](), list[Column](), []
        for c, column in (*enumerate(layout.constant), *enumerate(layout.varying, k)):
            beside = c >= k and curves.columns(c - k).names == curves.columns(j).names
            counts = beside or (has_level and (c < k or not terms.centred[c - k]))
            # What moves with the index itself, such as a jump, cannot be held at one value.
            if c == k + j or not counts or index & set(self._reads(n for n, _ in column.parts)):
                continue
            weight = self._weight(column, level, rows) if column.parts else 0
            (moved if weight else unmoved).append(column)
            if weight and (c < k or beside):
                weights[c] = weight
                if beside and terms.centred[j] and not deriv:
                    averaged[c - k] = -weight
            elif weight:
                if index & self._index(c - k):
                    return None  # It changes along this curve, and so has no one average.
                averaged[c - k] = weight
                over.append(str(curves.columns(c - k)))
        words = self._words(level, moved + unmoved, over, rows)
        return Taken(weights, averaged, words, has_level and not terms.absorbed)

    def spreads(self, averaged: Array) -> dict[int, Spread]:
        """Where the rows lie, for each curve that is averaged."""
        domains = self.curves.terms.curve_index
        return {j: self.digest.spread(domains[j]) for j in np.flatnonzero(averaged).tolist()}
