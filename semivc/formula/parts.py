"""The formulas of ``dispersion=``, ``inflation=`` and ``hurdle=``, coded on a model's rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.engine.parts import part_design
from semivc.errors import DataError, FormulaError
from semivc.formula.data.frames import Frame
from semivc.formula.design import identification, supports
from semivc.formula.design.blocks import collinear_constants, laid_out
from semivc.formula.design.coding import Kind
from semivc.formula.design.evaluate import Evaluator
from semivc.formula.design.settings import Settings
from semivc.formula.design.shorthands import spelt_out
from semivc.formula.expressions.variables import columns_of
from semivc.formula.recipe import PartRecipe, Recipe, covariates
from semivc.formula.syntax.parser import parse
from semivc.formula.syntax.spec import Spec, fault
from semivc.likelihoods.zeros import ZEROS


def _spec(name: str, text: Any) -> Spec:
    left, _, right = text.rpartition("~") if isinstance(text, str) else ("", "", "")
    if left.strip() or not right.strip():
        raise FormulaError(
            f"{name}={text!r}: give a formula with nothing on its left, such as '~ 1' or "
            "'~ sex + s(age)'."
        )
    spec = parse(f"{name} ~ {right.strip()}")
    refused = [(bar.where, "Bar terms belong to the mean") for bar in spec.bars]
    refused += [(group.where, "fe(...) belongs to the mean") for group in spec.absorbed]
    refused += [(term[0], "A single index belongs to the mean") for term in spec.single]
    dots = (e for term in spec.all_terms for e in term if e.code == ".")
    for where, why in refused + [(dot, "The dot stands for nothing here") for dot in dots]:
        raise fault(spec.text, where, f"{why}. Give {name}= constants, s(...) and vc(...) terms.")
    return spec


def part_specs(settings: Settings, frame: Frame, namespace: Mapping[str, Any]) -> dict[str, Spec]:
    """Each further predictor's formula, with its own name as the response."""
    texts = settings.parts.items()
    return {name: spelt_out(_spec(name, text), frame, namespace) for name, text in texts}


def _check_free_of_response(rows: Evaluator, spec: Spec) -> None:
    own = set(columns_of(rows.outcomes))
    indices = [index for smooth in spec.smooths for index in smooth.indices]
    for e in (*indices, *spec.offsets, *(e for term in spec.all_terms for e in term)):
        if own <= set(columns_of([rows.variables[e.code]])):
            raise fault(
                spec.text,
                e,
                "The response cannot explain its own distribution. Use the mean's covariates, or "
                "the fitted values of an earlier fit.",
            )


def _coded(
    rows: Evaluator,
    design: Design,
    values: Mapping[str, Array],
    kinds: Mapping[str, Kind],
    dropped: tuple[str, ...],
) -> tuple[Design, PartRecipe, frozenset[str]]:
    """One part's own design and recipe, and the columns whose level others carry."""
    layout, carried, aliased = laid_out(rows, values, kinds, False, dropped)
    terms, name = replace(layout.terms, response=design.terms.response), rows.spec.response.code
    alone = replace(design, terms=terms, x=covariates(layout, values, rows.nobs))
    own = part_design(design.with_part(name, alone), name)
    layout = replace(layout, terms=own.terms)
    reaches = supports.reaches(own, layout, values, kinds)
    return own, PartRecipe(rows.spec.text, layout, aliased, reaches, dropped), carried


def with_parts(
    rows: Evaluator,
    design: Design,
    recipe: Recipe,
    values: Mapping[str, Array],
    kinds: Mapping[str, Kind],
    drop: bool,
) -> tuple[Design, Recipe, dict[str, frozenset[str]]]:
    """A model with its further predictors, and for each the columns whose level others carry.

    `values` are in the design's order. With `drop`, collinear constants are left out.
    """
    parts, carried = {}, {}
    for name, spec in rows.parts.items():
        _check_free_of_response(rows, spec)
        arguments = rows.of_part(name), design, values, kinds
        try:
            own, parts[name], carried[name] = _coded(*arguments, ())
            if drop and (collinear := collinear_constants(spec, parts[name].layout, own)):
                own, parts[name], _ = _coded(*arguments, collinear)
                rows.notes.append(f"Dropped from {name}= as collinear: {', '.join(collinear)}.")
            identification.check_part(design, own)
        except DataError as error:
            raise DataError(f"In {name}=: {error}") from None
        design = design.with_part(name, own)
    for name in parts.keys() & ZEROS.keys():
        identification.check_positive_rows(design, name)
    moving = {name: parts[name] for name in design.family.parts_of_mean}
    layout = replace(
        recipe.layout, terms=design.terms, parts={name: own.layout for name, own in moving.items()}
    )
    aliases = sum((own.aliases for own in moving.values()), recipe.aliases)
    return design, replace(recipe, layout=layout, aliases=aliases, parts=parts), carried
