"""Which unit a model's lags go within, and which rows they may reach."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from semivc.errors import SemivcError
from semivc.formula.data.columns import Columns
from semivc.formula.design.row_options import Subset
from semivc.formula.expressions.panel import Evaluate, Panel, shifts_of
from semivc.formula.expressions.variables import Shift, Variable, columns_of

Factors = list[list[Variable]]


def unit_choices(
    effects: Factors, ways: list[Variable], time: Variable, absorbed: bool
) -> list[Factors]:
    """The factors that have effects, and then the clusters. With neither, there is one series."""

    def timeless(factors: Factors) -> Factors:
        """A level of the time itself, or of ``state:time``, has no earlier row."""
        return [f for f in factors if not any(v.bare and v.columns == time.columns for v in f)]

    effects = timeless(effects)[:1] if absorbed else timeless(effects)
    unshifted = [factor for factor in effects if not shifts_of(factor)]
    if effects and not unshifted:
        raise SemivcError("A lag goes within a unit, so the first factor cannot be one itself.")
    clusters = timeless([[way] for way in ways])[:1]
    return [choice for choice in (unshifted, clusters) if choice] or [[]]


def take(
    shifts: Sequence[Shift],
    choices: list[Factors],
    time: Variable,
    columns: Columns,
    subset: Subset | None,
    evaluate: Evaluate,
) -> tuple[Panel, dict[Any, pd.Series], list[str]]:
    """The panel, each shift's column, and notes, by the first choice with one row a period."""

    def within(units: Factors, data: Columns) -> tuple[Panel, dict[Any, pd.Series]]:
        for shift in shifts:
            shift.source.forget()
        panel = Panel.learn(units, time, data, evaluate)
        extended = panel.extend(data, shifts, evaluate)
        return panel, {shift.name: extended[shift.name] for shift in shifts}

    failures = []
    for units in choices:
        notes = []
        if subset is not None:
            behind = [time, *(s.source for s in shifts), *(v for unit in units for v in unit)]
            try:
                whole = {name: subset.whole.read(name) for name in columns_of(behind, less=shifts)}
                panel, shifted = within(units, whole)
                own = {k: c.take(subset.rows).reset_index(drop=True) for k, c in shifted.items()}
                return panel, own, [panel.describe()]
            except SemivcError:
                notes.append(
                    "Lags reach only the rows of subset=. To reach the others, each unit needs "
                    "one row a period there too, and time= and groups= must name columns."
                )
        try:
            panel, shifted = within(units, columns)
            return panel, shifted, [panel.describe(), *notes]
        except SemivcError as error:
            failures.append(error)
    raise failures[0]
