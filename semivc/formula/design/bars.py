"""Bar terms to random columns, in blocks of correlated effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from semivc.core import limits, memory
from semivc.core.linalg import Array
from semivc.errors import listing
from semivc.formula.design.coding import Column, Kind, code
from semivc.formula.design.layout import Layout, RandomCurve, curve_name
from semivc.formula.syntax.spec import Bar, Spec, fault
from semivc.smoothing.trajectories import TrajectoryBasis, bands


def _check_count(count: int, nobs: int, group: str) -> None:
    remedy = f"Simplify the bar term of {group!r}, or give its curves a smaller k=."
    limits.check(count, limits.MAX_RANDOM, "random effects", remedy)
    memory.require(3 * nobs * count, "its random effects' columns", remedy)


class _RandomColumns:
    """The random columns of one grouping factor, gathered bar by bar."""

    def __init__(
        self, position: int, spec: Spec, kinds: Mapping[str, Kind], values: Mapping[str, Array]
    ) -> None:
        self.position, self.spec, self.kinds, self.values = position, spec, kinds, values
        self.columns: list[Column] = []
        self.blocks: list[int] = []
        self.wiggles: list[bool] = []
        self.curves: list[RandomCurve] = []

    def _append(self, columns: list[Column], blocks: list[int], wiggles: bool) -> range:
        start = len(self.columns)
        self.blocks += [start + blocks.index(block) for block in blocks]
        self.wiggles += [wiggles] * len(columns)
        self.columns += columns
        return range(start, len(self.columns))

    def add(self, bar: Bar) -> None:
        """A bar's plain terms and its curves' levels and slopes, then each curve's wiggles."""
        smooth = {column.name: column for column in code(self.spec, bar.terms, self.kinds)}
        pending = []
        for curve in bar.curves:
            (index,) = curve.columns
            u = self.values[index][:, 0]
            if curve.size:
                _check_count(min(curve.size, len(np.unique(u))), len(u), bar.group.name)
            basis = TrajectoryBasis.for_index(u, curve.size)
            width = basis.columns(u[:1]).shape[1]
            for column in code(self.spec, curve.terms, self.kinds):
                name = curve_name(column, index)
                record = RandomCurve(self.position, name, column.name, index, basis, ())
                slope = f"{column.name}:{index}" if column.parts else index
                own = [
                    Column(label, (*column.parts, (record.key, j)), column.term)
                    for j, label in enumerate([column.name, slope, *[name] * (width - 2)])
                ]
                if slope in smooth:
                    message = f"{slope!r} is already the slope of a random curve. Remove it."
                    raise fault(self.spec.text, bar.where, message)
                smooth.setdefault(column.name, own[0])
                smooth[slope] = own[1]
                pending.append((record, slope, own[2:]))
        if twice := {column.name for column in self.columns} & smooth.keys():
            remedy = (
                "A random curve has its own level and slope; put other effects in its bar."
                if self.curves or bar.curves
                else "Write (0 + x|g) to omit an intercept."
            )
            message = f"{listing(sorted(twice))} is already a random effect of {bar.group.name!r}."
            raise fault(self.spec.text, bar.where, f"{message} {remedy}")
        blocks = [0 if bar.correlated else i for i in range(len(smooth))]
        at = dict(zip(smooth, self._append(list(smooth.values()), blocks, False)))
        for record, slope, wiggles in pending:
            bends = self._append(wiggles, bands(len(wiggles)).tolist(), True)
            columns = (at[record.coefficient], at[slope], *bends)
            self.curves.append(replace(record, columns=columns))


def with_bars(
    layout: Layout, spec: Spec, kinds: Mapping[str, Kind], values: Mapping[str, Array], nobs: int
) -> Layout:
    """The layout with the random columns of every bar."""
    for position, group in enumerate(spec.factors if spec.bars else ()):
        factor = _RandomColumns(position, spec, kinds, values)
        for bar in spec.bars:
            if bar.group.key == group.key:
                factor.add(bar)
        count, terms = len(factor.columns), layout.terms
        _check_count(count, nobs, group.name)
        terms = replace(
            terms,
            random=(*terms.random, *(column.name for column in factor.columns)),
            random_factor=terms.random_factor + (position,) * count,
            random_blocks=(*terms.random_blocks, *(len(terms.random) + b for b in factor.blocks)),
            random_wiggles=(*terms.random_wiggles, *factor.wiggles),
        )
        layout = replace(
            layout,
            terms=terms,
            random=(*layout.random, *factor.columns),
            random_curves=(*layout.random_curves, *factor.curves),
        )
    return layout
