"""Each cluster's own curve, gathered for a plot."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, choose, listing
from semivc.formula.data.labels import match
from semivc.formula.design.layout import RandomCurve
from semivc.formula.state import ModelState
from semivc.inference import bands
from semivc.inference.means import OtherPredictors, response_mean
from semivc.reports.figures import canvas
from semivc.reports.figures.trajectories import Trajectories
from semivc.results.curves.curves import Curves
from semivc.results.curves.meanings import predictor_scale
from semivc.results.curves.points import IndexColumns
from semivc.results.display.mean_lines import MeanLines
from semivc.results.margins.scenarios import as_numbers

_MOST_CLUSTERS = 100


def _shown_levels(state: ModelState, factor: int, levels: Any) -> tuple[Array, pd.Index, str]:
    """The positions and labels of the clusters to draw, and a word if some are left out."""
    labels, name = state.recipe.factor_labels[factor], state.recipe.layout.terms.factors[factor]
    note = ""
    if levels is None:
        at = canvas.thinned(len(labels), _MOST_CLUSTERS)
        if len(at) < len(labels):
            note = f" {len(at)} of the {len(labels):,} clusters are shown."
    else:
        wanted = list(levels) if pd.api.types.is_list_like(levels) else [levels]
        at = match(wanted, labels.tolist())
        if not len(at) or (at < 0).any():
            raise DataError(
                f"Choose among the levels of {name}, such as {listing(labels.tolist(), 3)}."
            )
    return at, pd.Index(labels[at].tolist(), name=name, tupleize_cols=False), note


def _where_seen(grid: Array, u: Array, codes: Array, levels: Array) -> Array:
    """(grid, levels): whether each point lies in the stretch of `u` that each level has."""
    ends = pd.Series(u).groupby(codes).agg(["min", "max"]).loc[levels].to_numpy()
    step = np.ptp(grid) / (len(grid) - 1)
    return (grid[:, None] > ends[:, 0] - step) & (grid[:, None] < ends[:, 1] + step)


def _mean_curve(curves: Curves, curve: RandomCurve) -> str | None:
    """The curve that the random one departs from: the same coefficient, in the same index."""
    for j, column in enumerate(curves.recipe.layout.varying):
        if column.name == curve.coefficient and curves.columns(j).names == (curve.index,):
            return curves.terms.varying[j]
    return None


def _panel(curves: Curves, curve: RandomCurve, levels: Any, alpha: float) -> Trajectories:
    state, scale = curves.state, predictor_scale(curves.state)
    grid = np.linspace(curve.basis.knots[0], curve.basis.knots[-1], 101)
    variable = state.recipe.variables[curve.index]
    axis = IndexColumns((curve.index,), (variable,), state.recipe).label(0, grid)
    if (name := _mean_curve(curves, curve)) is None:
        band = pd.DataFrame(0.0, axis, ["estimate", "lower", "upper"])
        ylabel, note = f"Departure from the mean, in {scale}", ""
    else:
        band = curves.band(name, alpha, "simultaneous", grid, 0)
        ylabel = (
            f"Baseline of {scale}" if curve.coefficient == "Intercept" else f"Effect on {scale}"
        )
        note = f"Shaded: the mean curve's {canvas.percent(alpha)} simultaneous band."
    at, labels, left_out = _shown_levels(state, curve.factor, levels)
    effects = curves.fit.variances.effects[curve.factor][at][:, list(curve.columns)]
    own = band[["estimate"]].to_numpy() + curve.basis.columns(grid) @ effects.T
    if (sample := state.sample) is not None and sample.data is not None:
        u = variable.replay(variable.raw(sample.data), len(sample.labels))[sample.order, 0]
        own[~_where_seen(grid, u, sample.design.factors[curve.factor].codes, at)] = np.nan
    title, note = f"({curve.name} | {labels.name})", (note + left_out).strip()
    return Trajectories(band, pd.DataFrame(own, axis, labels), ylabel, title, note)


def random_curves(
    curves: Curves, name: str | None, levels: Any, alpha: float
) -> list[Trajectories]:
    """A panel for each random curve, or for those of one name."""
    if not (random := curves.recipe.layout.random_curves):
        raise SemivcError(
            "This model has no random curve such as (s(u)|g). For random intercepts and slopes, "
            "use plot_predictions(x, by=g)."
        )
    if name is not None:
        choose("name", name, dict.fromkeys(curve.name for curve in random))
    return [_panel(curves, c, levels, alpha) for c in random if name in (None, c.name)]


def cluster_means(lines: MeanLines, factor: int, levels: Any) -> Trajectories:
    """The mean response, and each cluster's own from its predicted effects and its covariates."""
    state, fit, terms = lines.population.state, lines.population.margins.fit, lines.terms
    assert state.sample is not None
    grid, axis = lines.grid(np.arange(lines.data.nobs))
    if isinstance(axis, pd.CategoricalIndex) or lines.family.categories:
        raise SemivcError(
            "A line for each cluster needs a quantity as x, and a response that is not ordinal. "
            "Use predict(random_effects=True)."
        )
    lines.settle_seasons()
    overall, factors = lines.along(grid, {}), state.sample.design.factors
    codes = state.sample.in_input_order(factors[factor].codes)
    at, labels, left_out = _shown_levels(state, factor, levels)
    effects = {
        k: fit.variances.effects[k][factors[factor].parents(outer)]
        for k, outer in enumerate(factors)
        if factors[factor].within(outer)
    }
    own = np.empty((len(grid), len(at)))
    for i, level in enumerate(at):
        x = replace(lines.along(grid, {}, np.flatnonzero(codes == level)), offset=overall.offset)
        eta = bands.linear_predictor(fit, x, terms)
        for k, values in effects.items():
            eta += terms.effect_columns(x, k) @ values[level]
        others = OtherPredictors.of(fit, lines.family, terms, x, errors=False)
        own[:, i] = response_mean(fit, lines.family, eta, None, others)[0][:, 0]
    like = lines.data.columns[lines.x]
    own[~_where_seen(as_numbers(grid, like), as_numbers(like, like), codes, at)] = np.nan
    observed, moved = lines.observed(overall.offset)
    observed["cluster"] = pd.Index(at).get_indexer(codes)
    (band,), rows = lines.bands(overall, axis), observed[observed["cluster"] >= 0]
    note = f"{lines.note((), moved)} Each cluster is at its own covariates.{left_out}"
    return Trajectories(band, pd.DataFrame(own, axis, labels), lines.ylabel, "", note, rows)
