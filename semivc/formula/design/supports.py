"""Where the curves have data, if that is not the whole range of their index.

Some combinations of an index's curves are seen only in one level's rows, or only where a covariate
is not zero. Whatever involves such a combination has data only where those rows lie. So a level's
curve has its own rows' range, and a difference between two levels their overlap, however the factor
is coded.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.errors import DataError
from semivc.formula.design.coding import Column, Kind
from semivc.formula.design.layout import Layout
from semivc.smoothing.kinds import kind_of
from semivc.smoothing.regions import Region

# Cross-products that are just short of singular lose all but this share of a result.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Reach:
    """The `region` of a `domain` that is covered by the `rows` that alone show some `directions`.

    Attributes
    ----------
    rows : str
        In words, as "g = old"; empty for all of them.
    directions : (m, curves) array
        Changes to the curves that would move no other row's predictor.
    baseline : (m,) array, optional
        Over follow-up, the change to the baseline hazard that goes with each.
    """

    domain: int
    rows: str
    directions: Array
    region: Region
    baseline: Array | None = None

    def bears_on_survival(self, rows: Array) -> Array:
        """Whether the hazard itself, and not just its ratio, rests on them for each of some
        rows."""
        own = np.zeros(len(self.directions)) if self.baseline is None else self.baseline
        whole = replace(self, directions=np.column_stack([self.directions, own]))
        return whole.needed_by(np.column_stack([rows, np.ones(len(rows))]))

    def needed_by(self, weights: Array) -> Array:
        """Whether a combination of the curves, or each row of several, rests on these rows."""
        size = np.abs(weights) @ np.abs(self.directions.T)
        return (np.abs(weights @ self.directions.T) > _ROUNDING * size).any(axis=-1)


@dataclass(frozen=True)
class _Cell:
    """The rows that have some `levels` of some variables, or else a `column` that is not zero."""

    rows: Array
    levels: Mapping[str, Any]
    column: str = ""

    def __str__(self) -> str:
        words = " and ".join(f"{name} = {level}" for name, level in self.levels.items())
        return words or f"{self.column} other than 0"


def _labels(values: Array, kind: Kind) -> tuple[Array, Sequence[Any]] | None:
    """The codes and levels of a factor, or of a number that has two values."""
    if kind.levels is not None:
        return values, kind.levels
    for some in (values[:50], values):
        low, high = some.min(), some.max()
        if kind.width > 1 or ((some != low) & (some != high)).any():
            return None
    return (values[:, 0] > low).astype(int), [f"{low:g}", f"{high:g}"]


def _cells(
    columns: Sequence[Column],
    x: Sequence[Array],
    values: Mapping[str, Array],
    kinds: Mapping[str, Kind],
) -> Iterator[_Cell]:
    """The sets of rows that may be alone in showing some of these columns' curves."""
    names = dict.fromkeys(name for column in columns for name in column.term)
    labels = {name: found for name in names if (found := _labels(values[name], kinds[name]))}
    for term in dict.fromkeys(tuple(n for n in c.term if n in labels) for c in columns):
        for place in np.ndindex(*(len(labels[name][1]) for name in term)) if term else ():
            rows = np.logical_and.reduce([labels[n][0] == i for n, i in zip(term, place)])
            if rows.any():
                yield _Cell(rows, {n: labels[n][1][i] for n, i in zip(term, place)})
    for column, own in zip(columns, x):
        if not labels.keys() >= set(column.term) and own.any() and not own.all():
            yield _Cell(own != 0, {}, column.name)


class _Curves:
    """The curves of one domain, with their `cells`."""

    def __init__(
        self,
        i: int,
        design: Design,
        layout: Layout,
        values: Mapping[str, Array],
        kinds: Mapping[str, Kind],
    ) -> None:
        self.domain, self.varying = design.terms.domains[i], design.x.varying
        self.own = np.flatnonzero(np.equal(design.terms.curve_index, i))
        self.count = self.varying.shape[1]
        columns = [layout.varying[j] for j in self.own]
        self.cells = _cells(columns, [self.varying[:, j] for j in self.own], values, kinds)
        if self.domain.follow_up:  # The baseline hazard is one more curve, which is not reported.
            self.varying = np.column_stack([self.varying, np.ones(design.nobs)])
        self.held = np.append(self.own, np.arange(self.count, self.varying.shape[1]))
        self.points = self.domain.points(design.x.index)

    @cached_property
    def _whitener(self) -> tuple[Array, Array]:
        """What makes the covariates orthonormal once they have unit length, and those lengths."""
        gram = (self.varying.T @ self.varying)[np.ix_(self.held, self.held)]
        lengths = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        sizes, axes = spectral.eigh(gram / np.outer(lengths, lengths))
        kept = sizes > linalg.SINGULAR
        return axes[:, kept] / np.sqrt(sizes[kept]), lengths

    def directions(self, cell: _Cell) -> Array:
        """`Reach.directions`: those in which the cell's rows hold all of the information."""
        whitener, lengths = self._whitener
        white = self.varying[np.ix_(cell.rows, self.held)] @ (whitener / lengths[:, None])
        shares, axes = spectral.eigh(white.T @ white)
        found = (whitener @ axes[:, shares > 1 - _ROUNDING]).T
        found[np.abs(found) < _ROUNDING * np.abs(found).max(initial=0)] = 0
        directions = np.zeros((len(found), self.varying.shape[1]))
        directions[:, self.held] = found / lengths
        return directions


def _each_domain(design: Design, *rest: Any) -> list[_Curves]:
    return [_Curves(i, design, *rest) for i in range(len(design.terms.given_domains))]


def reaches(
    design: Design, layout: Layout, values: Mapping[str, Array], kinds: Mapping[str, Kind]
) -> tuple[Reach, ...]:
    """Those that fall short of their domain. `values` are the variables, in the design's order."""
    found = []
    # Past a hurdle, the zeros say nothing of the mean's curves.
    positive = _Cell(design.endog > 0, {}, design.terms.response)
    truncated = "hurdle" in design.family.parts
    for i, curves in enumerate(_each_domain(design, layout, values, kinds)):
        whole, cover = kind_of(curves.domain).regions(curves.points, curves.domain)
        every = np.eye(len(layout.varying))[curves.own]
        if whole is not None:
            found.append(Reach(i, "", every, whole))
        if truncated and (region := cover(positive.rows)):
            found.append(Reach(i, str(positive), every, region))
        for cell in curves.cells:
            own, words = cell.rows, str(cell)
            if truncated and (own & positive.rows).any():
                own, words = own & positive.rows, f"{cell} and {positive}"
            if (region := cover(own)) and len(directions := curves.directions(cell)):
                rest, baseline = np.hsplit(directions, [curves.count])
                found.append(
                    Reach(i, words, rest, region, baseline[:, 0] if baseline.size else None)
                )
    return tuple(found)


def check_spread(
    design: Design, layout: Layout, values: Mapping[str, Array], kinds: Mapping[str, Kind]
) -> None:
    """Refuse a curve whose own rows all have one value of its index."""
    for curves in _each_domain(design, layout, values, kinds):
        names = [design.terms.index_columns[c] for c in curves.domain.columns]
        varies = np.atleast_1d(np.ptp(curves.points, axis=0) > 0)
        for cell in () if curves.domain.period else curves.cells:
            stuck = varies & (np.ptp(curves.points[cell.rows], axis=0) == 0)
            if not (stuck.any() and len(directions := curves.directions(cell))):
                continue
            moved = directions[:, : curves.count].any(axis=0)
            held = [layout.varying[j].name for j in np.flatnonzero(moved)]
            remedy = f"Hold it constant: add constant={held!r} to its term."
            if len(held) > len(directions):  # The other levels are measured from this one.
                factors = [n if kinds[n].levels else f"C({n})" for n in cell.levels]
                held = [":".join(f"{f}[{v}]" for f, v in zip(factors, cell.levels.values()))]
                remedy = (
                    "Give each level its own curve and hold that one constant, as in "
                    f"vc(0 + {':'.join(factors)}, {', '.join(names)}, constant={held!r})."
                )
            raise DataError(
                f"The rows with {cell} all have the same value of {names[stuck.argmax()]!r}, so "
                f"they cannot have a curve in it. {remedy}"
            ) from None
