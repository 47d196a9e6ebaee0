"""A formula's columns once the data are known: levels that others carry, knots and collinearity."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.formula.design import bars, coding, event_terms, identification, knots, levels
from semivc.formula.design.aliases import Alias, aliases
from semivc.formula.design.evaluate import Evaluator
from semivc.formula.design.layout import Layout, lay_out, with_slopes, without
from semivc.formula.syntax.spec import Spec, term_key


def laid_out(
    rows: Evaluator,
    values: Mapping[str, Array],
    kinds: Mapping[str, coding.Kind],
    levelled: bool,
    drop_cols: Sequence[str],
) -> tuple[Layout, frozenset[str], tuple[Alias, ...]]:
    """Every block's columns, the names of those whose level the data shows to be carried, and the
    dropped ones that could not have been estimated."""
    spec, carried = rows.spec, set[str]()
    absorbed = [rows.factor(group).rows for group in rows.groups] if spec.absorbed else []
    if levelled and not absorbed:
        absorbed = [rows.stratified()]
    if absorbed and spec.smooths:
        absorbed += event_terms.cells(rows, values)

    lines = {smooth.columns for smooth in spec.smooths if () in smooth.terms and not smooth.period}

    def redundant(columns: list[coding.Column], domains: list[Any]) -> set[str]:
        spanned = levels.carried([c.values(values, rows.nobs) for c in columns], domains, absorbed)
        carried.update(column.name for column, found in zip(columns, spanned) if found)
        if spec.survival:  # s(x) holds the proportional part of vc(x, time).
            carried.update(c.name for c in columns if (c.name,) in lines)
        return carried

    identification.check_intercept_column(spec, values)
    whole = lay_out(spec, kinds, rows.nobs, levelled, redundant)
    whole = knots.placed(whole, spec, rows.variables, values)
    layout = bars.with_bars(without(whole, drop_cols), spec, kinds, values, rows.nobs)
    layout = with_slopes(layout, spec)
    offsets = (*layout.offsets, *(variable.name for variable in rows.offsets))
    aliased = aliases(whole, layout, values, rows.nobs, levelled)
    return replace(layout, offsets=offsets), frozenset(carried), aliased


def collinear_constants(spec: Spec, layout: Layout, design: Design) -> tuple[str, ...]:
    """The constants that others span. Those that the formula writes later give way."""
    places = {term_key(term): k for k, term in enumerate(spec.constant)}
    written = [places.get(frozenset(column.term), -1) for column in layout.constant]
    order = np.argsort(written, kind="stable").tolist()
    names = (layout.terms.constant[j] for j in identification.spanned(design, order))
    endogenous = design.instruments.endogenous if design.instruments else ()
    return tuple(name for name in names if name not in endogenous)
