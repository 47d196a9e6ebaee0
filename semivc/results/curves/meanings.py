"""What a curve means, in the words of an axis: a mean, a difference or an effect."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from semivc.core.linalg import Array
from semivc.formula.design.coding import Column
from semivc.formula.recipe import Recipe
from semivc.formula.state import ModelState
from semivc.likelihoods.hazard import Hazard
from semivc.likelihoods.part_scale import PartScale
from semivc.reports.figures.canvas import ValueAxis


def response_name(state: ModelState) -> str:
    """The response as it is written; of ``cbind(hits, misses)``, the hits."""
    return re.sub(r"^cbind\(\s*([^,()]+),.*", r"\1", state.recipe.layout.terms.response)


def predictor_scale(state: ModelState) -> str:
    """The scale of the linear predictor, such as "log odds of y"."""
    family, response = state.family, response_name(state)
    link = family.link_name
    if isinstance(family, PartScale):
        return family.predictor_of(response)
    if isinstance(family, Hazard):
        return "log hazard"
    if family.parts_of_mean:
        return f"log mean {response} (count part)"
    if family.categories:
        return f"log odds of higher {response}" if link == "logit" else f"latent {response}"
    words = {"identity": "", "logit": "log odds of ", "log": "log mean "}
    return words[link] + response if link in words else f"{link}(mean {response})"


def _signature(column: Column) -> tuple[Hashable, ...]:
    """What the columns for the levels of one term have in common."""
    return tuple((name, pick if isinstance(pick, int) else None) for name, pick in column.parts)


def left_out(recipe: Recipe, column: Column) -> dict[str, list[object]]:
    """For each factor in a column, the levels that no column of its term stands for."""
    layout = recipe.layout
    term = [c for c in (*layout.varying, *layout.constant) if _signature(c) == _signature(column)]
    result = {}
    for i, (name, pick) in enumerate(column.parts):
        if not isinstance(pick, int):
            covered = np.any([c.parts[i][1] != 0 for c in term], axis=0)
            levels = recipe.variables[name].levels or []
            result[name] = [level for level, seen in zip(levels, covered) if not seen]
    return result


def is_level(recipe: Recipe, j: int) -> bool:
    """Whether curve j is the whole predictor of some rows, when other covariates are zero."""
    column = recipe.layout.varying[j]
    indicators = all(
        not isinstance(pick, int) and set(pick) == {0, 1} and pick.sum() == 1
        for _, pick in column.parts
    )
    centred = recipe.layout.terms.centred[j]
    return indicators and not centred and not any(left_out(recipe, column).values())


def centred_in(recipe: Recipe, weights: Array) -> list[int]:
    """A combination's curves whose level is left to another term, unless it adds constants."""
    terms = recipe.layout.terms
    own, on_curves = np.split(weights, [len(terms.params)])
    return [] if own.any() else [j for j in np.flatnonzero(on_curves).tolist() if terms.centred[j]]


def meaning(state: ModelState, weights: Array) -> ValueAxis:
    """The meaning of a combination, which has a weight for each parameter and then each curve."""
    axis, centred = _uncentred(state, weights), centred_in(state.recipe, weights)
    if len(centred) < np.count_nonzero(weights):
        return axis
    effect = any(state.recipe.layout.varying[j].parts for j in centred)
    words = "relative to its average" if effect else "against the average"
    return replace(axis, label=f"{axis.label}\n{words}")


def _uncentred(state: ModelState, weights: Array) -> ValueAxis:
    recipe, scale = state.recipe, predictor_scale(state)
    layout, terms = recipe.layout, recipe.layout.terms
    on_curves = weights[len(terms.params) :]
    used = np.flatnonzero(on_curves).tolist()
    column, domain = layout.varying[used[0]], terms.curve_index[used[0]]
    levels = [j for j in used if is_level(recipe, j)]
    if levels and np.isclose(on_curves[levels].sum(), 1):
        if state.family.carries_level:
            return ValueAxis(f"Contribution to {scale}", False, ("level", domain))
        whole = not terms.constant and all(is_level(recipe, j) for j in range(len(on_curves)))
        if whole and column.parts:
            label = f"Mean {scale}" if state.family.link_name == "identity" else scale
            return ValueAxis(label[0].upper() + label[1:], False, ("level", domain))
        return ValueAxis(f"Baseline of {scale}", False, ("level", domain))
    if levels:
        return ValueAxis(f"Difference in {scale}", True, ("difference", domain))
    if not column.parts:
        return ValueAxis(f"Contribution to {scale}", False)
    references = left_out(recipe, column)
    alike = all(_signature(layout.varying[j]) == _signature(column) for j in used)
    group = (_signature(column), domain) if references and alike else None
    if not alike or len(references) < len(column.parts):
        return ValueAxis(f"Effect on {scale}", True, group)
    label = f"Difference in {scale}"
    if np.count_nonzero(weights) == 1 and [len(v) for v in references.values()] == [1]:
        ((name, (reference,)),) = references.items()
        label += f"\nfrom {recipe.variables[name].plain_name} = {reference}"
    return ValueAxis(label, True, group)
