"""The smaller models that leave out one term or one random effect."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.subsets import with_constants
from semivc.formula.recipe import Recipe
from semivc.formula.syntax.parser import parse
from semivc.formula.syntax.spec import Bar, term_key, term_name
from semivc.inference.subspaces import annihilator


def without_term(design: Design, hypothesis: Array) -> Design:
    """The design in which a hypothesis on the constants holds."""
    return with_constants(design, annihilator(hypothesis.T).T)


def _written(bar: Bar, alone: bool) -> str:
    """A bar as it is written; one of the several in ``(1|a/b)`` with its own factor."""
    text = bar.where.code.strip()
    text = text if text.startswith("(") else f"({text})"
    return text if alone else f"{text[: text.rindex('|') + 1]}{bar.group.name})"


def droppable_effects(recipe: Recipe) -> Iterator[tuple[str, list[int]]]:
    """Each slope and random curve that can leave its bar, and then the whole bar: a name, and its
    random columns."""
    layout, bars = recipe.layout, parse(recipe.formula).bars
    for bar in bars:
        name = _written(bar, sum(other.where == bar.where for other in bars) == 1)
        k = [frozenset(v.name for v in parts) for parts in recipe.factors].index(bar.group.key)
        own, whole = np.array(layout.terms.random_columns(k)), set[int]()
        curves = {
            curve.name: own[list(curve.columns)].tolist()
            for curve in layout.random_curves
            if curve.factor == k and any(curve.index in smooth.columns for smooth in bar.curves)
        }
        taken = {j for columns in curves.values() for j in columns[1:]}
        keys = [*map(term_key, bar.terms)]
        for term, key in zip(bar.terms, keys):
            columns = [
                j
                for j in own.tolist()
                if frozenset(layout.random[j].term) == key and j not in taken
            ]
            whole.update(columns)
            inner = any(key < other for other in keys)
            carries_curve = any(set(columns) & set(curve) for curve in curves.values())
            if term and (len(keys) > 1 or curves) and not (inner or carries_curve):
                yield f"{term_name(term)} in {name}", columns
        for curve, columns in curves.items():
            whole.update(columns)
            if len(columns) > 2:
                yield f"bends of {curve} in {name}", columns[2:]
        yield name, sorted(whole)
