"""The curves of `plot_centiles`: a new row's distribution along one column."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import SemivcError
from semivc.inference.bands import linear_predictor
from semivc.reports.figures.centiles import Chart
from semivc.results.display.mean_groups import groups_of, read_by
from semivc.results.display.mean_lines import MeanLines
from semivc.results.fitted import Fitted
from semivc.results.margins.population import Population
from semivc.results.margins.scenarios import estimable
from semivc.results.prediction.spread import NewResponses


def _levels(centiles: Any) -> Array:
    try:
        levels = np.unique(np.asarray(centiles, float))
    except (TypeError, ValueError):
        levels = np.zeros(0)
    if not (len(levels) and ((levels > 0) & (levels < 100)).all() and levels.max() > 1):
        raise SemivcError(f"centiles={centiles!r}: give percentages, such as (5, 50, 95).")
    return levels


def _check(fitted: Fitted) -> None:
    family, state = fitted.state.family, fitted.state
    fitted.refuse_hazard("Centiles", "Use plot_survival()")
    if family.categories or family.takes_trials:
        raise SemivcError("A response in categories has no centiles. Use plot_predictions().")
    quasi = fitted.fit.procedure.quasi and family.known_scale and fitted.fit.variances.scale != 1
    if quasi or state.cov_struct == "known" or fitted.outline.endogenous:
        raise SemivcError(
            "This fit does not give a new row's distribution, as scale=, instruments= and a known "
            "covariance do not. Leave those out."
        )


def _times(fitted: Fitted, lines: MeanLines, grid: pd.Series) -> Array | None:
    """The grid as times, if the variance follows those."""
    time = fitted.state.recipe.time
    if fitted.fit.variances.variance_path is None or time is None:
        return None
    if set(time.columns.values()) != {lines.x}:
        raise SemivcError(
            f"The variance changes with {time.name}, so plot the centiles along that. Or give the "
            "variance a formula of its own, with dispersion=."
        )
    return fitted.state.recipe.evaluate(time, {lines.x: grid})


def charts(fitted: Fitted, x: Any, centiles: Any, by: Any, at: Any) -> tuple[list[Chart], str]:
    """A chart for each value of `by`, and a note on what they show."""
    _check(fitted := fitted.whole("have centiles").with_spread())
    levels, lines = (
        _levels(centiles),
        MeanLines(Population(fitted, False, effects=True), x, at, 0.5),
    )
    if lines.x in lines.data.factors:
        raise SemivcError(f"Centile curves run along a quantity. Give the factor {x!r} as by=.")
    if len(columns := read_by(by)) > 1:
        raise SemivcError("by= takes one column, for the panels. Fix others with at=.")
    names = [lines.identified(name, "by=") for name, _ in columns]
    if {*names} & {lines.x, *lines.fixed}:
        raise SemivcError(f"by={names[0]!r} is also x, or in at=. Give each column one role.")
    lines.settle_seasons(names)
    found, moved = [], False
    name, wanted = (names[0], columns[0][1]) if names else (None, None)
    for group in groups_of(lines.data, name, wanted):
        grid, axis = lines.grid(np.flatnonzero(group.spanned))
        rows, known = estimable(lines.along(grid, group.value))
        eta, unit = linear_predictor(fitted.fit, rows, fitted.terms), np.ones(len(grid))
        new = NewResponses(fitted, rows, eta, _times(fitted, lines, grid), unit)
        values = np.clip(new.quantiles(levels / 100), *lines.family.bounds)
        values[~known | lines.population.supports.rows_lacking(rows)] = np.nan
        observed, moved = lines.observed(rows.offset)
        title = f"{name} = {group.name}" if names else ""
        frame = pd.DataFrame(values, axis, levels)
        found.append(Chart(frame, observed[group.shown], fitted.terms.response, title))
    whose = "in a new cluster" if fitted.terms.factors else "of a new row"
    note = f"Fitted centiles {whose}{lines.held(names)}."
    return found, note + " Rows are scaled to one exposure or offset." * moved
