"""Which columns ``instruments=`` makes endogenous, and the columns that stand in for them."""

from __future__ import annotations

import ast
from collections.abc import Mapping

import numpy as np

from semivc.core import limits, memory
from semivc.core.design import Instruments
from semivc.core.linalg import Array
from semivc.errors import SemivcError, listing
from semivc.formula.design import coding
from semivc.formula.design.evaluate import Evaluator
from semivc.formula.design.layout import Layout
from semivc.formula.expressions.panel import shifts_of
from semivc.formula.expressions.variables import Variable
from semivc.formula.syntax.spec import Term, term_name


def _pieces(variable: Variable) -> list[str]:
    """Every sub-expression with its columns spelt out, starting with the whole."""
    tree = ast.parse(variable.code, mode="eval").body
    while isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "I" and tree.args:
        tree = tree.args[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in variable.columns:
            node.id = _spelt(variable.columns[node.id])
    return [ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.expr)]


def _pieces_with_shifts(variable: Variable) -> list[str]:
    """The pieces of a variable, and of whatever it holds a lag, lead or difference of."""
    sources = (shift.source for shift in shifts_of([variable]))
    return [piece for each in (variable, *sources) for piece in _pieces(each)]


def _spelt(column: object) -> str:
    return f"<{column!r}>"


def _endogenous_piece(variable: Variable) -> str:
    """What is endogenous: the column behind a transform of one, or else the whole expression."""
    columns = set(variable.columns.values())
    return _spelt(*columns) if len(columns) == 1 else _pieces(variable)[0]


def _check_width(terms: tuple[Term, ...], kinds: Mapping[str, coding.Kind], nobs: int) -> None:
    widths = {term_name(term): coding.width(term, kinds) for term in terms}
    count, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
    remedy = (
        f"The widest instrument is {widest!r}. Merge its levels, or use one column in its place, "
        "such as the mean of the endogenous variable in each level's other rows."
    )
    limits.check(count, limits.MAX_COLUMNS, "instruments", remedy)
    limits.check(nobs * count, limits.MAX_CELLS, "cells (rows times instruments)", remedy)
    # They are held, multiplied by what each endogenous column holds besides, and joined.
    memory.require(3 * nobs * count, "its instruments", remedy)


def instruments(
    rows: Evaluator, layout: Layout, kinds: Mapping[str, coding.Kind], values: Mapping[str, Array]
) -> Instruments:
    """The design's record, from the variables' `values` in the design's order."""
    terms, variables, nobs = rows.instruments, rows.variables, rows.nobs
    marks = {_endogenous_piece(variable): variable.name for variable in rows.endogenous}
    holds = {name: marks.keys() & _pieces_with_shifts(variables[name]) for name in values}
    if index := [name for name in layout.index if holds[name]]:
        raise SemivcError(
            f"The index {index[0]!r} is endogenous. A curve in an endogenous variable needs a "
            "nonparametric first stage, which is not offered. Enter it as a constant, or let its "
            "coefficient vary with an exogenous index."
        )
    if own := [e.code for term in terms for e in term if marks.keys() & _pieces(variables[e.code])]:
        raise SemivcError(f"{own[0]!r} is endogenous, so it cannot be an instrument. Remove it.")
    names = (*layout.terms.constant, *layout.terms.varying)
    columns = dict(zip(names, (*layout.constant, *layout.varying)))
    used = {mark for c in columns.values() for part, _ in c.parts for mark in holds[part]}
    if unused := [name for mark, name in marks.items() if mark not in used]:
        raise SemivcError(
            f"instruments= makes {listing(unused)} endogenous, but the formula has no such term. "
            "Add it to the formula."
        )
    rests = {
        name: coding.Column(name, tuple(part for part in column.parts if not holds[part[0]]))
        for name, column in columns.items()
        if any(holds[part] for part, _ in column.parts)
    }
    # R's ivreg lists the exogenous terms among the instruments; here they are implied.
    included = {frozenset(column.term) for column in columns.values()}
    _check_width(terms, kinds, nobs)
    coded = coding.code(rows.spec, terms, kinds, [()])
    excluded = [column for column in coded if frozenset(column.term) not in included]
    if not excluded:
        raise SemivcError(
            "There are too few instruments: each of them is a term of the formula too. An "
            "instrument must be left out of the formula."
        )
    return Instruments(
        tuple(column.name for column in excluded),
        np.array([column.values(values, nobs) for column in excluded]).T,
        tuple(rests),
        np.array([rest.values(values, nobs) for rest in rests.values()]).T,
    )
