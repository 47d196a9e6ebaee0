"""The lines and panels that ``by=`` asks `plot_predictions` for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import limits
from semivc.core.families import Response
from semivc.core.linalg import Array
from semivc.errors import SemivcError
from semivc.likelihoods.part_scale import PartScale
from semivc.reports.figures import canvas
from semivc.reports.figures.predictions import Mean, MeanPanel
from semivc.results.display.labels import worded
from semivc.results.display.mean_lines import MeanLines
from semivc.results.margins.scenarios import Scenario, as_column, as_numbers

_FEW_VALUES = 7  # as many as there are colours, so that each value's line has its own


@dataclass(frozen=True)
class _Group:
    """One value of a column: its name, and marks for the rows that are shown with it and for those
    whose range its line covers."""

    name: str
    value: Mapping[Any, pd.Series]
    shown: Array
    spanned: Array


def read_by(by: Any) -> list[tuple[Any, Any]]:
    """The column for lines and any for panels, each with its chosen values or None."""
    found: list[tuple[Any, Any]] = []
    for each in [] if by is None else by if isinstance(by, (list, tuple)) else [by]:
        found += each.items() if isinstance(each, Mapping) else [(each, None)]
    if len(found) > 2:
        raise SemivcError("by= takes a column for lines and one for panels. Fix the rest with at=.")
    return found


def _usual_values(numbers: Array) -> Array:
    """The middles of a quantity's thirds."""
    middles = np.quantile(numbers, [1 / 6, 1 / 2, 5 / 6], method="nearest")
    # Rounded at the second significant figure of their range, for the legend.
    digits = 1 - int(np.floor(np.log10(np.ptp(middles) or np.ptp(numbers))))
    return np.unique(middles.round(digits).clip(numbers.min(), numbers.max()))


def groups_of(data: Scenario, by: Any, wanted: Any) -> list[_Group]:
    """The values that are `wanted`; or a factor's levels, or a few values of a quantity. Without
    a column, all the rows are one group."""
    every = np.ones(data.nobs, bool)
    if by is None:
        return [_Group("", {}, every, every)]
    column = data.columns[by]
    chosen = None if wanted is None else data.chosen(by, wanted).drop_duplicates()
    if by in data.factors:
        values = data.factors[by].values if chosen is None else chosen
    else:
        numbers = as_numbers(column, column)
        few = len(seen := np.unique(numbers)) <= _FEW_VALUES
        values = as_column(seen if few else _usual_values(numbers), column)
        values = values if chosen is None else chosen
    what, remedy = f"values of {by!r} to draw", f"Choose some, as in by={{{by!r}: [...]}}."
    limits.check(len(values), canvas.MOST_LINES, what, remedy)
    if by in data.factors:
        marks = spans = [(column == value).to_numpy(bool) for value in values]
    else:
        places = as_numbers(values, column)
        distance = np.abs(numbers[:, None] - places)
        # A chosen value takes the rows up to halfway to the next, on both its sides.
        gaps = np.diff(np.sort(places))
        reach = 0 if few else gaps.max() / 2 if len(gaps) else numbers.std() / 2
        near = (distance.min(axis=1) <= reach) | (chosen is None)
        marks = [near & (distance.argmin(axis=1) == i) for i in range(len(places))]
        spans = [own if chosen is None or (few and own.any()) else every for own in marks]
    return [
        _Group(worded(value), {by: values.iloc[[i]]}, marks[i], spans[i])
        for i, value in enumerate(values)
    ]


def _means(lines: MeanLines, group: _Group, panel: _Group) -> tuple[list[Mean], bool]:
    """One line of a panel, for each category; and whether its rows were moved to its offset."""
    spanned = np.flatnonzero(group.spanned & panel.spanned)
    grid, axis = lines.grid(spanned if len(spanned) else np.arange(lines.data.nobs))
    x = lines.along(grid, {**group.value, **panel.value})
    observed, moved = lines.observed(x.offset)
    rows, bands = observed[group.shown & panel.shown], lines.bands(x, axis)
    if not len(spanned):  # An empty cell keeps its colour, and has no line.
        bands = [band * np.nan for band in bands]
    shares = [rows.assign(y=rows["y"] == k) for k in range(len(lines.family.categories))] or [rows]
    return [Mean(group.name, *pair) for pair in zip(bands, shares)], moved


def mean_panels(lines: MeanLines, by: list[tuple[Any, Any]]) -> tuple[list[MeanPanel], str]:
    """The panels for what `read_by` gives, and a note on what they show."""
    names = [lines.identified(name, "by=") for name, _ in by]
    for name in (n for n in names if [lines.x, *lines.fixed, *names].count(n) > 1):
        raise SemivcError(f"by={name!r} is also x, in at= or twice. Give each column one role.")
    lines.settle_seasons(names)
    family = lines.family
    groups = [groups_of(lines.data, name, wanted) for name, (_, wanted) in zip(names, by)]
    for name, values in zip(names, groups):
        column = lines.data.columns[name]
        for group in () if name in lines.data.factors else values:
            if not group.value[name].between(column.min(), column.max()).all():
                lines.explain(f"{name} = {group.name} lies outside the data.")
    groups += [groups_of(lines.data, None, None)] * (2 - len(groups))
    found = [[_means(lines, group, panel) for group in groups[0]] for panel in groups[1]]

    observed = pd.concat([mean.data for own in found for means, _ in own for mean in means])
    note = lines.note(names, any(moved for own in found for _, moved in own))
    seen = not isinstance(family, PartScale) or family.observed
    if family.support.discrete and seen:
        note += " Circles: the data's means in bins."
    if observed["bound"].any():
        note += " Triangles: censored rows."
    response = Response(*observed[["y", "weight"]].to_numpy(float).T)
    dots = family.outcomes_in_rows(response) is None and not isinstance(family, PartScale)
    made = partial(MeanPanel, points=dots, bins=family.support.discrete and seen)
    legend, outcome, shown = str(names[0]) if names else "", lines.terms.response, []
    for panel, own in zip(groups[1], found):
        title = [f"{name} = {panel.name}" for name in names[1:]]
        by_category = list(zip(*(means for means, _ in own)))
        if not family.categories:
            shown.append(made(by_category[0], lines.ylabel, legend, title="".join(title)))
        elif not names:
            means = (replace(one, name=str(k)) for k, (one,) in zip(family.categories, by_category))
            shown.append(made(tuple(means), "Probability", outcome))
        else:
            for category, together in zip(family.categories, by_category):
                words = "\n".join([f"{outcome} = {category}", *title])
                shown.append(made(together, "Probability", legend, title=words))
    return shown, note
