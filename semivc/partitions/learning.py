"""The centres and scales in a formula's expressions, learnt from all the rows."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.formula.data.dtypes import unboxed
from semivc.formula.expressions.variables import Variable
from semivc.partitions.passes import Partition, Passes, Variation
from semivc.partitions.refusals import COMPUTE_FIRST, refuse

_SCALINGS, _SUMMARIES = ("center", "scale", "standardize"), ("mean", "sd")


def _calls(node: ast.AST) -> Iterator[ast.Call]:
    """In the order in which they are made."""
    for child in ast.iter_child_nodes(node):
        yield from _calls(child)
    if isinstance(node, ast.Call):
        yield node


def _lessons(variable: Variable) -> list[tuple[str, int, str]]:
    """Each call that needs a mean or a variance: its name, its place as `Variable.summaries` counts
    them, and its argument."""
    found, place, others = [], 0, False
    for call in _calls(ast.parse(variable.code)):
        name, args = ast.unparse(call.func), call.args
        if name == "_call":
            place, name, args = place + 1, ast.unparse(args[0]), args[1:]
        others |= name in ("relevel", "cut")
        if name in (*_SCALINGS, *_SUMMARIES) and name not in variable.outside:
            inner = replace(variable, code=ast.unparse(args[0])) if len(args) == 1 else None
            refuse({variable.name: not inner or call.keywords or _lessons(inner)}, COMPUTE_FIRST)
            found.append((name, place, ast.unparse(args[0])))
    refuse({variable.name: others and any(name in _SCALINGS for name, *_ in found)}, COMPUTE_FIRST)
    return found


def value_of(variable: Variable, rows: pd.DataFrame) -> Any:
    """A variable on some rows, which teach it nothing. None if it fails there.

    Laying out the columns reports that, in better words. The rows need not have a reference level.
    """
    unlearnt = {} if variable.states else {"relevel": lambda x, *_, **__: x}
    own = replace(variable, outside=unlearnt | variable.outside, states=list(variable.states))
    with suppress(Exception):
        return own.raw(rows)
    return None


def _variations(partition: Partition, arguments: Mapping[Any, Variable]) -> dict[Any, Variation]:
    found = {}
    for key, argument in arguments.items():
        with suppress(TypeError, ValueError), np.errstate(all="ignore"):
            found[key] = Variation.of(np.array(value_of(argument, partition.rows), float, ndmin=1))
    return found


class Lessons:
    """What some variables have to learn."""

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self.variables = variables
        self.calls = {code: _lessons(variable) for code, variable in variables.items()}

    def learnt(self, passes: Passes) -> dict[str, Variable]:
        """The variables, with their centres and scales."""
        found = {code: replace(v, states=[], summaries={}) for code, v in self.variables.items()}
        arguments = {
            (code, argument): replace(found[code], code=argument)
            for code, calls in self.calls.items()
            for *_, argument in calls
        }
        sums = passes.summed("centres", _variations, arguments) if arguments else {}
        for code, variable in found.items():
            assert variable.summaries is not None
            for name, place, argument in self.calls[code]:
                own = sums.get((code, argument), Variation(2, np.nan, np.nan))
                if name in _SCALINGS:
                    sd = 1.0 if name == "center" else np.sqrt(own.squares / own.weight)
                    variable.states.append({"mean": own.mean, "sd": sd})
                else:
                    sd = np.sqrt(own.squares / max(own.weight - 1, 1))
                    variable.summaries[place] = own.mean if name == "mean" else sd
        return found


def _same(first: Array, second: Array) -> bool:
    with suppress(TypeError, ValueError):  # Vectorised arithmetic can round by position.
        return np.allclose(first.astype(float), second.astype(float), 1e-12, 0, equal_nan=True)
    return pd.Series(first.ravel()).equals(pd.Series(second.ravel()))


def check_rowwise(variable: Variable, rows: pd.DataFrame) -> None:
    """Refuse an expression, such as a rank, whose value in a row depends on the other rows."""

    def values(some: pd.DataFrame) -> Array | None:
        found = value_of(variable, some.reset_index(drop=True))
        return (
            found
            if found is None
            else np.asarray(found if np.ndim(found) > 1 else unboxed(found), object)
        )

    if variable.bare or len(rows) < 2:
        return
    rows = rows.sort_values(list(dict.fromkeys(variable.columns.values())))
    if (whole := values(rows)) is None:
        return
    middle, alone = len(rows) // 2, np.linspace(0, len(rows) - 1, 9).astype(int)
    for piece in (slice(middle), slice(middle, None), *(slice(k, k + 1) for k in alone)):
        own, expected = values(rows.iloc[piece]), whole[piece]
        if own is None and len(expected) == 1:  # It may need two rows to run, yet treat each alone.
            continue
        same = own is not None and own.shape == expected.shape and _same(own, expected)
        refuse({f"{variable.name}, whose value depends on the other rows": not same}, COMPUTE_FIRST)
