"""The lines of `plot_survival`: for given rows, or for average ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import limits
from semivc.core.design import Covariates
from semivc.errors import DataError, SemivcError
from semivc.formula.data.frames import open_frame
from semivc.formula.expressions.variables import columns_of
from semivc.formula.recipe import covariates
from semivc.reports.figures import canvas
from semivc.reports.figures.survival import Steps
from semivc.results.display.labels import as_text, worded
from semivc.results.display.mean_groups import groups_of, read_by
from semivc.results.fitted import Fitted
from semivc.results.margins.population import Population
from semivc.results.margins.scenarios import estimable
from semivc.results.survival.curves import COLUMNS, SurvivalCurves

# More steps than this cannot be seen.
_MOST_STEPS = 400


def _steps(curves: SurvivalCurves, x: Covariates, stratum: int, name: str) -> Steps:
    baseline = curves.digest.baseline
    events = baseline.times[baseline.slots(stratum)]
    events = events[canvas.thinned(len(events), _MOST_STEPS)] if len(events) else events
    times = np.unique([baseline.starts[stratum], *events, baseline.ends[stratum]])
    x, known = estimable(x)
    values = curves(x, np.array([stratum]), times)[0]
    values[curves.unsupported(x, times)[0] | ~known[0]] = np.nan
    return Steps(name, pd.DataFrame(values, times, COLUMNS))


def _covariate_columns(fitted: Fitted) -> list[Any]:
    """The data's columns that the hazard ratio depends on, but for its time."""
    recipe, terms = fitted.state.recipe, fitted.terms
    domains = (k for k, domain in enumerate(terms.domains) if domain.follow_up)
    times = columns_of(v for k in domains for v in recipe.index_variables(k))
    return [name for name in columns_of(recipe.needed(False).values()) if name not in times]


def of_rows(curves: SurvivalCurves, data: Any) -> dict[str, list[Steps]]:
    """One panel, whose lines are named by the columns in which their rows differ."""
    rows, recipe = curves.read(data, None), curves.digest.fitted.state.recipe
    if not rows.complete.all():
        raise DataError("Some of the new rows lack a value. Fill those in, or leave the rows out.")
    limits.check(len(rows.labels), canvas.MOST_LINES, "rows to draw", "Choose a few of them.")
    frame = open_frame(data).to_pandas()
    used = dict.fromkeys([*_covariate_columns(curves.digest.fitted), *columns_of(recipe.strata)])
    differ = [name for name in used if name in frame and frame[name].nunique() > 1]
    names = [
        ", ".join(f"{name} = {worded(frame[name].iloc[i])}" for name in differ) or str(label)
        for i, label in enumerate(rows.labels)
    ]
    x = rows.x
    if rows.inestimable is not None:
        x = replace(x, offset=np.where(rows.inestimable, np.nan, x.offset))
    return {
        "": [
            _steps(curves, x.take(slice(i, i + 1)), rows.levels[0][i], n)
            for i, n in enumerate(names)
        ]
    }


def _strata(fitted: Fitted) -> list[str]:
    if (labels := fitted.state.recipe.strata_labels) is None:
        return [""]
    remedy = "Give the rows to draw, each with its stratum."
    limits.check(len(labels), canvas.MOST_LINES, "strata to draw", remedy)
    return [", ".join(map("{} = {}".format, labels.names, own)) for own in as_text(labels)]


def _average_rows(curves: SurvivalCurves, by: list[tuple[Any, Any]]) -> dict[str, Covariates]:
    fitted = curves.digest.fitted
    if not (by or fitted.state.recipe.needed(curves.average)):
        return {"": covariates(fitted.state.recipe.layout, {}, 1)}
    curves.digest.design("an average row, so give the rows to draw")
    population = Population(fitted, False, effects=curves.average)
    name, wanted = by[0] if by else (None, None)
    name = name if name is None else population.rows.column_of(name, "by=")
    if name is not None and name not in _covariate_columns(fitted):
        raise SemivcError(
            f"by={name!r} is not a covariate of the hazard ratio. Choose one that is."
        )
    return {
        f"{name} = {group.name}" if by else "": population.rows.typical(
            "mean", population.weights, group.value
        ).covariates()
        for group in groups_of(population.rows, name, wanted)
    }


def of_averages(curves: SurvivalCurves, by: Any) -> tuple[dict[str, list[Steps]], str]:
    """A line for each value of `by`, with a panel for each stratum, or else for each stratum. Also
    where the other columns are held, as the end of a sentence."""
    fitted = curves.digest.fitted
    if len(chosen := read_by(by)) > 1:
        raise SemivcError("by= takes one column. For others, give the rows to draw.")
    stratifying = columns_of(fitted.state.recipe.strata)
    chosen = [
        (name, wanted) for name, wanted in chosen if wanted is not None or name not in stratifying
    ]
    rows, strata = (
        _average_rows(curves, chosen),
        sorted(enumerate(_strata(fitted)), key=lambda pair: pair[1]),
    )
    others = [str(name) for name in _covariate_columns(fitted) if name not in dict(chosen)]
    held = f", at the average {', '.join(others) if len(others) < 6 else 'of the rest'}"
    if chosen:
        panels = {s: [_steps(curves, x, k, name) for name, x in rows.items()] for k, s in strata}
    else:
        panels = {"": [_steps(curves, rows[""], k, name) for k, name in strata]}
    return panels, held * bool(others)
