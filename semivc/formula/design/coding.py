"""Terms to columns: Patsy's choice of contrasts and names, kept as plain recipes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from semivc.core.linalg import Array
from semivc.formula.syntax.spec import Spec, Term, fault, term_key


@dataclass(frozen=True)
class Kind:
    """All that coding needs to know of a variable: its width, or its levels and contrast. An index
    may be the time of a hazard's `follow_up`."""

    width: int = 1
    levels: tuple[Any, ...] | None = None
    contrast: Any = None
    follow_up: bool = False

    def example(self) -> Any:
        """One row of such a variable, which is all that Patsy reads to code it."""
        if self.levels is None:
            return np.zeros((1, self.width))
        return patsy.builtins.C([self.levels[0]], self.contrast, list(self.levels))


@dataclass(frozen=True)
class Column:
    """A product of parts, each a variable with one of its columns or a value for each level.

    `term` names the variables of the term that the column codes. It is empty for the intercept.
    """

    name: str
    parts: tuple[tuple[str, Any], ...]
    term: tuple[str, ...] = ()

    def values(self, variables: Mapping[str, Array], nobs: int, out: Array | None = None) -> Array:
        """The column, from (n, width) numbers and length-n level codes."""
        parts = (
            variables[name][:, pick] if isinstance(pick, int) else pick[variables[name]]
            for name, pick in self.parts
        )
        result = np.empty(nobs) if out is None else out
        result[:] = next(parts, 1.0)
        for part in parts:
            result *= part
        return result


def width(term: Term, kinds: Mapping[str, Kind]) -> int:
    """The most columns that a term can have."""
    return math.prod(len(kinds[e.code].levels or ()) or kinds[e.code].width for e in term)


def code(
    spec: Spec, terms: Sequence[Term], kinds: Mapping[str, Kind], context: Sequence[Term] = ()
) -> list[Column]:
    """Patsy's columns for `terms`, coded as if the `context` terms came before them."""
    used = [e for term in (*terms, *context) for e in term]
    factors = {e.code: patsy.LookupFactor(e.code) for e in used}
    row = {name: kinds[name].example() for name in factors}
    wanted = {term_key(term): tuple(e.code for e in term) for term in terms}
    unique = {term_key(term): term for term in (*context, *terms)}
    listed = {patsy.Term([factors[e.code] for e in term]): key for key, term in unique.items()}
    try:
        (info,) = patsy.design_matrix_builders(
            [list(listed)], lambda: iter([row]), patsy.EvalEnvironment([])
        )
    except Exception as error:
        where = next((e for e in used if kinds[e.code].levels is not None), used[0])
        message = getattr(error, "message", error)
        raise fault(
            spec.text, where, f"A factor cannot be coded: {message}. Check its contrast."
        ) from None
    columns, names = [], iter(info.column_names)
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            choices = [
                [(f.name(), np.array(c)) for c in subterm.contrast_matrices[f].matrix.T]
                if f in subterm.contrast_matrices
                else [(f.name(), c) for c in range(kinds[f.name()].width)]
                for f in subterm.factors
            ]
            for parts in itertools.product(*choices[::-1]):  # the first factor moves fastest
                name = next(names)
                if listed[term] in wanted:
                    columns.append(Column(name, parts[::-1], wanted[listed[term]]))
    return columns
