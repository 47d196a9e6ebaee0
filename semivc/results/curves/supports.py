"""Where a combination of curves, or a row's prediction, has data; and what to say beyond."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from semivc.core.design import Covariates
from semivc.core.linalg import Array
from semivc.formula.design.supports import Reach
from semivc.inference.curves import Curve
from semivc.inference.record import Fit
from semivc.results.curves.points import IndexColumns
from semivc.results.fitted import Fitted
from semivc.smoothing.regions import Stretch

_LISTED = 4


def _some(phrases: list[str]) -> str:
    more = len(phrases) - _LISTED
    return "; ".join(phrases[:_LISTED]) + (f"; and {more} more" if more > 0 else "")


class Supports:
    """A fit with its recipe's reaches. All `weights` are on the curves."""

    def __init__(self, fitted: Fitted) -> None:
        self.fit, self.terms, self.recipe = fitted.fit, fitted.terms, fitted.state.recipe
        self.parts = {name: Supports(fitted.part(name)) for name in self.recipe.layout.parts}

    def _needed(self, weights: Array) -> list[Reach]:
        return [reach for reach in self.recipe.reaches if reach.needed_by(weights)]

    def narrowed(self, weights: Array) -> Fit | None:
        """The fit with a combination's curves cut to where it has data; None if that is nowhere."""
        needed, domains, curves = self._needed(weights), self.terms.domains, list(self.fit.curves)
        for j in np.flatnonzero(weights).tolist():
            period = domains[self.terms.curve_index[j]].period
            if regions := [r.region for r in needed if domains[r.domain].period == period]:
                if (curve := curves[j].within(regions)) is None:
                    return None
                curves[j] = curve
        return replace(self.fit, curves=tuple(curves))

    def lacking(self, weights: Array, points: Array) -> Array:
        """Marks the points at which a combination lacks the rows that it rests on."""
        found = np.zeros(len(points), bool)
        for reach in self._needed(weights):
            found |= reach.region.outside(points)
        return found

    def common(self, combinations: Array, curve: int) -> Curve:
        """A curve with the support that some weights on the curves have, if they have the same,
        and otherwise with that of its index."""
        fits = (self.narrowed(weights) or self.fit for weights in combinations)
        first, *rest = (fit.curves[curve] for fit in fits)
        same = all(np.array_equal(first.grid(), other.grid()) for other in rest)
        return first if same else self.all_rows(curve)

    def all_rows(self, curve: int) -> Curve:
        """A curve over the part of its domain that has any rows."""
        whole, domain = self.fit.curves[curve], self.terms.curve_index[curve]
        regions = [r.region for r in self.recipe.reaches if r.domain == domain and not r.rows]
        return (whole.within(regions) if regions else None) or whole

    def where_known(self, curve: int, points: Array) -> Array:
        """A curve at some points, with NaN where it has no data."""
        lacking = self.lacking(np.eye(len(self.fit.curves))[curve], points)
        return np.where(lacking, np.nan, self.fit.curve(curve, points))

    def _rows_lacking(self, x: Covariates) -> Iterator[tuple[Reach, Array]]:
        for reach in self.recipe.reaches:
            found = reach.region.outside(self.terms.domains[reach.domain].points(x.index))
            found[found] = reach.needed_by(x.varying[found])
            yield reach, found

    def rows_lacking(self, x: Covariates) -> Array:
        """`lacking`, for each row's own combination and place."""
        found = [np.zeros(len(x.offset)), *(a for _, a in self._rows_lacking(x))]
        found += [own.rows_lacking(x.parts[name]) for name, own in self.parts.items()]
        return np.any(found, axis=0)

    def rows_beyond(self, x: Covariates) -> Array:
        """Those rows, and the ones that lie beyond all the data of an index that they use."""
        found, index = self.rows_lacking(x), self.fit.index_values(x)
        for i, domain in enumerate(self.terms.domains):
            own = np.flatnonzero(np.equal(self.terms.curve_index, i))
            if (outside := self.fit.curves[own[0]].basis.outside(domain.points(index))).any():
                found |= outside & x.varying[:, own].any(axis=1)
        for name, part in self.parts.items():
            found |= part.rows_beyond(x.parts[name])
        return found

    def _extent(self, reach: Reach) -> str:
        columns = IndexColumns.of(self.recipe, reach.domain)
        rows = f"the rows with {reach.rows}" if reach.rows else "the rows"
        if not isinstance(region := reach.region, Stretch):
            return f"{rows} cover only part of ({columns})"
        cycle = " of its cycle" if region.period else ""
        return f"{rows} cover {columns} from {columns.between(region.low, region.high)}{cycle}"

    def _caution(self, found: list[tuple[Reach, Array]]) -> list[str]:
        if not (found := [(reach, marks) for reach, marks in found if marks.any()]):
            return []
        count = np.any([marks for _, marks in found], axis=0).sum()
        return [
            f"{count:,} of the points lie outside the data of a curve that they need: "
            f"{_some([self._extent(reach) for reach, _ in found])}. It is extrapolated there, "
            "which the data cannot support."
        ]

    def cautions(self, weights: Array, points: Array, curve: int) -> list[str]:
        """The warnings for one combination, or a row for each of several, on a curve's index."""
        basis = self.fit.curves[curve].basis
        name = str(IndexColumns.of(self.recipe, self.terms.curve_index[curve]))
        needed = [reach for reach in self.recipe.reaches if reach.needed_by(weights).any()]
        found = [(r, r.region.outside(points) & ~basis.outside(points)) for r in needed]
        return [*filter(None, [basis.caution(points, name)]), *self._caution(found)]

    def row_cautions(self, x: Covariates) -> list[str]:
        """The warnings for the predictions of some rows."""
        terms, index, words, told = self.terms, self.fit.index_values(x), [], {}
        for i, domain in enumerate(terms.domains):
            basis, points = self.fit.curves[terms.curve_index.index(i)].basis, domain.points(index)
            if caution := basis.caution(points, terms.index[i]):
                words.append(caution)
            told[i] = basis.outside(points) if caution else np.False_
        words += self._caution([(r, a & ~told[r.domain]) for r, a in self._rows_lacking(x)])
        words += [
            text for name, own in self.parts.items() for text in own.row_cautions(x.parts[name])
        ]
        return list(dict.fromkeys(words))

    def nowhere(self, name: object, weights: Array) -> str:
        """Why a combination has data nowhere."""
        extents = _some([self._extent(reach) for reach in self._needed(weights)])
        return f"There is no stretch in which the data show {name}: {extents}."

    def notes(self) -> list[str]:
        """What a summary says of curves that have less than their index's range."""
        notes, partial = [], []
        for j, (name, weights) in enumerate(zip(self.terms.varying, np.eye(len(self.fit.curves)))):
            if not self._needed(weights):
                continue
            columns = IndexColumns.of(self.recipe, self.terms.curve_index[j])
            if (fit := self.narrowed(weights)) is None:
                notes.append(f"{self.nowhere(name, weights)} So its range and tests are NaN.")
            elif len(columns.names) == 1:
                partial.append(
                    f"{name} for {columns} from {columns.between(*fit.curves[j].support)}"
                )
            else:
                partial.append(f"{name} on part of ({columns})")
        if partial:
            notes.append(f"A curve is reported only where it has data: {_some(partial)}.")
        return notes
