"""The left-hand side as numbers, with its weights and censoring."""

from __future__ import annotations

from typing import Any

import numpy as np

from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.core.supports import CATEGORIES
from semivc.errors import DataError, listing
from semivc.formula.data import labels
from semivc.formula.data.dtypes import dtype_kind, is_boxed, is_factor, unboxed
from semivc.formula.design.evaluate import Evaluator
from semivc.formula.expressions.variables import Variable


def response(rows: Evaluator, family: Family) -> tuple[Array, Family]:
    """The response as numbers, and the family, which may have learnt its categories."""
    if rows.spec.counts:
        hits, misses = counts(rows)
        values = hits / (hits + misses)
    elif family.support == CATEGORIES:
        values, levels = _categories(rows, rows.outcomes[0])
        family = family.with_levels(levels)
    else:
        values = _numbers(rows, rows.outcomes[0], family)
    if np.isfinite(family.bounds).any():
        values = _within_limits(values, family.bounds, rows.spec.response.code)
    family.check(values, rows.spec.response.code)
    return values, family


def _within_limits(values: Array, bounds: tuple[float, float], name: str) -> Array:
    if not ((values > bounds[0]) & (values < bounds[1])).any():
        raise DataError(
            f"Every value of {name!r} is at or past a limit, so all the rows are censored. It runs "
            f"from {values.min():g} to {values.max():g}: give limits= on that scale."
        )
    return np.clip(values, *bounds)


def _categories(rows: Evaluator, variable: Variable) -> tuple[Array, list[Any]]:
    """An ordinal response's codes and labels, from the lowest."""
    value, name = rows.raw(variable), variable.name
    stated = getattr(value, "levels", None) if is_boxed(value) else None
    values = unboxed(value)
    if stated is None and getattr(values.dtype, "ordered", False):
        # Unused categories were removed from the rows, so ask the column as it came.
        column = rows.columns.get(variable.columns.get(variable.code), values)
        stated = labels.merged(getattr(column.dtype, "categories", values.cat.categories).tolist())
    if stated is None:
        if is_factor(values) and dtype_kind(values) != "b":
            raise DataError(
                f"The response {name!r} has the levels {listing(values.unique().tolist())}, "
                "with no order. State it: pandas.Categorical(values, categories=[lowest, "
                "..., highest], ordered=True)."
            )
        scores = variable.numbers(values, rows.nobs, True)[:, 0]
        if (broken := scores % 1 != 0).any():
            raise DataError(
                f"The response {name!r} has values such as {scores[broken][0]:g}. An ordinal "
                "response is whole-number scores or an ordered categorical; see pandas.cut."
            )
        levels, codes = np.unique(scores, return_inverse=True)
        return codes.astype(float), [int(label) for label in levels]
    stated = list(dict.fromkeys(stated))
    probe = Variable(name, variable.code, variable.columns, levels=stated)
    return probe.codes(values, rows.nobs, False).astype(float), stated


def _numbers(rows: Evaluator, variable: Variable, family: Family) -> Array:
    value = rows.raw(variable)
    if not is_factor(value) or dtype_kind(value) == "b":
        return rows.vector(variable)
    probe = Variable(variable.name, variable.code, variable.columns)
    codes, levels = probe.codes(value, rows.nobs, True), probe.levels or []
    if len(levels) == 2 and family.takes_trials:
        rows.notes.append(
            f"The model is for the probability that {variable.name} is {levels[1]!r}."
        )
        return codes.astype(float)
    if len(levels) == 2 or (family.takes_trials and len(levels) < 10):  # more are refused as text
        raise DataError(
            f"The response {variable.name!r} is text with the values {listing(levels)}. Text "
            "needs exactly two values and family='binomial'; otherwise recode it as numbers."
        )
    return rows.vector(
        variable,
        "For ordered categories, make it an ordered pandas.Categorical and use family='ordinal'; "
        f"for one against the rest, write I({variable.name} == {levels[-1]!r}) with "
        "family='binomial'",
    )


def counts(rows: Evaluator) -> Array:
    """The successes and the failures of a ``cbind`` response, as two rows."""
    both = np.array([rows.vector(variable) for variable in rows.outcomes])
    for variable, values in zip(rows.outcomes, both):
        if values.min() < 0:
            raise DataError(
                f"{variable.name!r} is negative in {(values < 0).sum()} rows (such as "
                f"{values.min():g}). cbind takes the successes and the failures."
            )
    return both


def events(rows: Evaluator, event: Variable) -> Array:
    """Where the response was observed, and not censored."""
    values = rows.vector(event)
    if not np.isin(values, (0, 1)).all() or not values.any():
        raise DataError(
            f"The event column {event.name!r} has the values "
            f"{listing(np.unique(values).tolist())}. Code it 1 where the response was observed "
            "and 0 where it was censored, with some 1s."
        )
    return values == 1


def weights(rows: Evaluator, weight_type: str, order: Array) -> Array:
    """Each row's weight times its trials, in `order`. Sampling weights average one."""
    if rows.weight is None or weight_type == "frequency":  # those rows are repeated instead
        values = np.ones(rows.nobs)
    else:
        values = rows.vector(rows.weight)[order]
    if weight_type == "sampling":
        values = values / values.mean()
    return values * counts(rows).sum(axis=0)[order] if rows.spec.counts else values
