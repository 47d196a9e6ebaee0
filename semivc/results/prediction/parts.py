"""Each term's part of the linear predictor."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from semivc.core.linalg import Array
from semivc.formula.recipe import NewRows
from semivc.formula.written import written
from semivc.inference import bands
from semivc.results.prediction.newdata import ChosenEffects, Request


def _of_columns(request: Request, rows: NewRows) -> Iterator[tuple[str, Array]]:
    fit, recipe, x = request.fitted.fit, request.fitted.state.recipe, rows.x
    if fit.level is not None:
        yield "Intercept", np.full(len(x.offset), fit.level.value)
    for column, values, coefficient in zip(recipe.layout.constant, x.constant.T, fit.params):
        yield ":".join(column.term) or "Intercept", values * coefficient
    places = bands.places(fit, x, recipe.layout.terms)
    for j, own in enumerate(written(recipe)):
        yield own.term, x.varying[:, j] * fit.curve(j, places[j])
    if recipe.layout.offsets or x.offset.any():
        yield "offset", x.offset


def term_parts(request: Request, rows: NewRows, effects: ChosenEffects) -> dict[str, Array]:
    """The complete rows' values for each term, and then for each factor's effects."""
    terms, found = request.fitted.terms, dict[str, Array]()
    for name, values in _of_columns(request, rows):
        found[name] = found.get(name, 0) + values
    for k, values in zip(effects.factors, effects.each(request, rows)):
        found[f"{'fe' if terms.absorbed else 're'}({terms.factors[k]})"] = values
    return found
