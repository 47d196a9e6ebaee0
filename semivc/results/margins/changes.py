"""The changes to the data that marginal effects compare: one for each quantity or level.

A change is made to a raw column and the formula is evaluated again, so it passes through every
transform, interaction and index that the column is in.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.design import Covariates
from semivc.core.linalg import Array
from semivc.errors import DataError
from semivc.formula.expressions.variables import Variable
from semivc.inference.margins import Change
from semivc.results.margins.scenarios import Levels, Scenario, as_column, as_numbers

# A central difference errs by O(h^2) + O(eps / h), which is least near h = eps^(1/3) = 6e-6.
_STEP = 1e-5


@dataclass(frozen=True)
class Input:
    """One row of a table of marginal effects.

    Attributes
    ----------
    columns : tuple
        The raw columns behind it.
    change : callable
        Gives the two sides of the comparison for some rows.
    discrete : str
        For a discrete change, where it starts from, in words.
    stairs : tuple of str
        The variables whose jumps its slope leaves out.
    missing : str
        Why it has no effect, if it has none.
    """

    name: str
    columns: tuple[Any, ...]
    change: Callable[[Scenario], Change]
    discrete: str = ""
    stairs: tuple[str, ...] = ()
    missing: str = ""


def _is_step(data: Scenario, variable: Variable) -> bool:
    """Whether a variable, such as ``I(x > 5)``, cuts a quantity into levels."""
    values, own = data.values[variable.name], variable.columns.values()
    if variable.levels is None and (values.shape[1] > 1 or len(np.unique(values)) != 2):
        return False
    quantities = [data.columns[c] for c in own if c not in data.factors]
    return any(variable.levels is not None or column.nunique() > 2 for column in quantities)


def _stairs(data: Scenario, column: Any, held: list[str]) -> list[str]:
    """The variables, such as ``floor(x)``, that are flat in a column between their jumps."""
    names = [v.name for v in data.readers(column) if v.name not in held and not v.bare]
    if not names:
        return []
    like = data.columns[column]
    x = as_numbers(like, like)
    # Inwards, since a transform such as bs() may not be defined beyond the data.
    h = _STEP * x.std() * np.where(x > x.mean(), -1, 1)
    try:
        first, second, third = (
            data.with_columns({column: as_column(x + k * h, like)}, held).values for k in (1, 2, 3)
        )
    except DataError:
        return []  # `_slope` says why
    # One of two neighbouring steps may cross a jump.
    flat = (n for n in names if ((first[n] == second[n]) | (second[n] == third[n])).all())
    return [name for name in flat if np.ptp(data.values[name], axis=0).any()]


def _slope(data: Scenario, column: Any, held: list[str], rows: Scenario) -> Change:
    """A central difference, whose step shrinks in the rows where a transform bends sharply."""
    like = data.columns[column]
    seen, x = as_numbers(like, like), as_numbers(rows.columns[column], like)
    moving = [v.name for v in data.readers(column) if v.name not in held]
    # A transform such as bs() may not be defined beyond the data.
    least, most = np.minimum(x, seen.min()), np.maximum(x, seen.max())
    if least.min() == most.max():
        least, most = least - 1, most + 1

    def sides(h: Array) -> tuple[Scenario, Scenario, Array]:
        ends = [as_column(np.clip(x + move, least, most), like) for move in (h, -h)]
        high, low = (rows.with_columns({column: end}, held) for end in ends)
        return high, low, as_numbers(ends[0], like) - as_numbers(ends[1], like)

    h = np.full(rows.nobs, _STEP * (seen.std() or 1))
    for _ in range(6):  # the last compares h = 1e-10 with 1e-11, where eps / h nears 1e-4
        (high, low, step), (near_high, near_low, near_step) = sides(h), sides(h / 10)
        rough, jumps = np.zeros(rows.nobs, bool), {}
        for name in moving:
            far = high.values[name] - low.values[name]
            near = near_high.values[name] - near_low.values[name]
            slope, usual = far / step[:, None], np.ptp(data.values[name]) / (np.ptp(seen) or 1)
            # A smooth slope is the same at h and h / 10, here to the four figures that are printed.
            # Across a jump the difference does not shrink at all, where a slope's falls to a tenth.
            apart = np.abs(slope - near / near_step[:, None]) > 1e-4 * (np.abs(slope) + usual)
            jumps[name] = apart & (np.abs(near) > 0.99 * np.abs(far))
            rough |= (apart & ~jumps[name]).any(axis=1)
        if not rough.any():
            # A jump, as in np.floor(x), is no part of the slope on either side of it.
            high, low = (
                side.with_values(
                    {n: np.where(at, rows.values[n], side.values[n]) for n, at in jumps.items()}
                )
                for side in (high, low)
            )
            size = None if like.dtype.kind == "M" else rows.mixed(x)  # a date has no logarithm
            return Change(high.covariates(), low.covariates(), rows.mixed(step), size, slope=True)
        h[rough] /= 10
    raise DataError(f"its slope is infinite where it is {rows.columns[column][rough].iloc[0]}")


def _count(column: Any, rows: Scenario) -> Change:
    high, low = (rows.with_columns({column: rows.columns[column] + d}) for d in (1, -1))
    return Change(high.covariates(), low.covariates(), 2.0)


def _switch(column: Any, high: pd.Series, low: pd.Series, rows: Scenario) -> Change:
    to, start = (rows.with_columns({column: level}).covariates() for level in (high, low))
    return Change(to, start, 1.0)


def _step(name: str, high: Array, low: Array, rows: Scenario) -> Change:
    to, start = (rows.with_values({name: v.repeat(rows.nobs, axis=0)}) for v in (high, low))
    return Change(to.covariates(), start.covariates(), 1.0)


def _as_slope(switch: Callable[[Scenario], Change], dummy: Any, rows: Scenario) -> Change:
    """The derivative in a dummy, as if it were a quantity."""
    change, x = switch(rows), rows.covariates()

    def moved(share: float) -> Covariates:
        return x.mapped(lambda own, high, low: own + share * (high - low), change.high, change.low)

    size = rows.mixed(dummy(rows).ravel().astype(float))
    return Change(moved(_STEP), moved(-_STEP), 2 * _STEP, size, slope=True)


def _levels(column: Any, levels: Levels, slopes: bool) -> Iterator[Input]:
    base = levels.reference
    for i, label in enumerate(levels.labels):
        if i != base:
            change = partial(_switch, column, levels.values.iloc[[i]], levels.values.iloc[[base]])
            if slopes:
                change = partial(_as_slope, change, lambda rows, i=i: rows.codes(column) == i)
            how = "" if slopes else f"{levels.name} from {levels.labels[base]}"
            yield Input(f"{levels.name}[T.{label}]", (column,), change, how)


def _steps(data: Scenario, variable: Variable, slopes: bool) -> Iterator[Input]:
    name, columns, levels = variable.name, tuple(variable.columns.values()), variable.levels
    first, *others = np.unique(data.values[name], axis=0)[:, None]
    base = first.item() if levels is None else levels[first.item()]
    for value in others:
        change = partial(_step, name, value, first)
        if slopes:
            change = partial(_as_slope, change, lambda rows, v=value: rows.values[name] == v)
        label = name if levels is None else f"{name}[T.{levels[value.item()]}]"
        yield Input(label, columns, change, "" if slopes else f"{name} from {base}")


def _quantity(data: Scenario, column: Any, held: list[str], dummy: bool, count: bool) -> Input:
    values = data.columns[column]
    whole = values.dtype.kind in "iuf" and bool((values % 1 == 0).all() and values.min() >= 0)
    binary = whole and values.max() == 1
    if binary and dummy:
        switch = partial(_switch, column, pd.Series([1]), pd.Series([0]))
        return Input(str(column), (column,), switch, f"{column} from 0")
    if whole and count and not binary:
        how = f"{column} from one less to one more, halved"
        return Input(str(column), (column,), partial(_count, column), how)
    stairs, missing = _stairs(data, column, held), ""
    if stairs and all(v.name in (*held, *stairs) for v in data.readers(column)):
        remedy = (
            "count=True gives its change per unit"
            if whole and not binary
            else "see the coefficients"
        )
        missing = f"{', '.join(stairs)} is flat between its jumps, so there is no slope; {remedy}"
    slope = partial(_slope, data, column, held)
    return Input(str(column), (column,), slope, stairs=tuple(stairs), missing=missing)


def inputs(data: Scenario, dummy: bool | None, count: bool) -> list[Input]:
    """Every quantity and level that the mean depends on, other than through an offset.

    `dummy` and `count` are as in `get_margeff`.
    """
    layout, slopes = data.recipe.layout, dummy is False
    names = [*(name for c in layout.mean_columns for name, _ in c.parts), *layout.mean_indices]
    variables = [data.recipe.variables[name] for name in dict.fromkeys(names)]
    held = [name for name in data.values if _is_step(data, data.recipe.variables[name])]
    found: list[Input] = []
    done = set()
    for variable in variables:
        if variable.name in held:
            found += _steps(data, variable, slopes)
        for column in variable.columns.values():
            if column in done:
                continue
            if column in data.factors:
                found += _levels(column, data.factors[column], slopes)
            elif variable.name not in held:
                found.append(_quantity(data, column, held, bool(dummy), count))
            else:
                continue
            done.add(column)
    return found
