"""Terms to columns: Patsy's choice of contrasts and names, kept as plain recipes."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import patsy

from semivc.core import limits
from semivc.core.design import Domain, Terms
from semivc.core.linalg import Array
from semivc.errors import listing
from semivc.formula.spec import Spec, Term, fault, term_key, term_name


@dataclass(frozen=True)
class Kind:
    """All that coding needs to know of a variable: its width, or its levels and contrast."""

    width: int = 1
    levels: tuple[Any, ...] | None = None
    contrast: Any = None


@dataclass(frozen=True)
class Column:
    """A product of parts, each a variable with one of its columns or a value for each level."""

    name: str
    parts: tuple[tuple[str, Any], ...]
    term: Term = field(default=(), metadata={"stored": False})

    def values(self, variables: Mapping[str, Array], nobs: int) -> Array:
        """The column, from (n, width) numbers and length-n level codes."""
        result = np.ones(nobs)
        for name, pick in self.parts:
            result *= variables[name][:, pick] if isinstance(pick, int) else pick[variables[name]]
        return result


@dataclass(frozen=True)
class Layout:
    """The columns of each block, and the variables that are indices and offsets."""

    terms: Terms
    constant: tuple[Column, ...]
    varying: tuple[Column, ...]
    single: tuple[Column, ...]
    random: tuple[Column, ...]
    index: tuple[str, ...]
    offsets: tuple[str, ...]


class _Stand:
    """A Patsy factor that shows one row of a variable's kind, which is all that coding reads."""

    origin = None

    def __init__(self, code: str, kind: Kind) -> None:
        self.code, self.kind = code, kind

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        levels = self.kind.levels
        if levels is None:
            return np.zeros((1, self.kind.width))
        return patsy.builtins.C([levels[0]], self.kind.contrast, list(levels))


def _code(
    spec: Spec, terms: Sequence[Term], kinds: Mapping[str, Kind], context: Sequence[Term] = ()
) -> list[Column]:
    """Patsy's columns for `terms`, coded as if the `context` terms came before them."""
    stands = {e.code: _Stand(e.code, kinds[e.code]) for term in (*context, *terms) for e in term}
    wanted = {term_key(term): term for term in terms}
    unique = {term_key(term): term for term in (*context, *terms)}
    listed = {patsy.Term([stands[e.code] for e in term]): key for key, term in unique.items()}
    try:
        (info,) = patsy.design_matrix_builders(
            [list(listed)], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except Exception as error:
        where = next(e for term in terms for e in term if kinds[e.code].levels is not None)
        message = getattr(error, "message", error)
        raise fault(
            spec.text, where, f"A factor cannot be coded: {message}. Check its contrast."
        ) from None
    columns, names = [], iter(info.column_names)
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            choices = [
                [(f.code, np.array(c)) for c in subterm.contrast_matrices[f].matrix.T]
                if f in subterm.contrast_matrices
                else [(f.code, c) for c in range(f.kind.width)]
                for f in subterm.factors
            ]
            for parts in itertools.product(*choices[::-1]):  # the first factor moves fastest
                name = next(names)
                if listed[term] in wanted:
                    columns.append(Column(name, parts[::-1], wanted[listed[term]]))
    return columns


def _factors_only(term: Term, kinds: Mapping[str, Kind]) -> bool:
    """Whether a term, fully coded, spans the intercept."""
    return all(kinds[e.code].levels is not None for e in term)


def _check_width(spec: Spec, kinds: Mapping[str, Kind], nobs: int) -> None:
    def width(term: Term) -> int:
        return math.prod(len(kinds[e.code].levels or ()) or kinds[e.code].width for e in term)

    varying = [term for smooth in spec.smooths for term in smooth.terms]
    others = [*spec.constant, *spec.single, *(term for bar in spec.bars for term in bar.terms)]
    if varying or others:
        widest = term_name(max(varying + others, key=width))
        limits.check_columns(nobs, sum(map(width, varying)), sum(map(width, others)), widest)


def _curves(spec: Spec, kinds: Mapping[str, Kind]) -> tuple[list[tuple[Column, str]], list[Column]]:
    """The varying columns with their indices, and the columns of vc terms held constant."""
    curves, held = [], []
    for smooth in spec.smooths:
        beside = [t for s in spec.smooths if s.index.code == smooth.index.code for t in s.terms]
        columns = _code(spec, smooth.terms, kinds, beside)
        names = [column.name for column in columns]
        if unknown := [name for name in smooth.held if name not in names]:
            message = (
                f"{listing(unknown)} is not a column of this term, which has {listing(names)}."
            )
            raise fault(spec.text, smooth.where, message)
        held += [column for column in columns if column.name in smooth.held]
        curves += [(c, smooth.index.code) for c in columns if c.name not in smooth.held]
    return curves, held


def _random(spec: Spec, kinds: Mapping[str, Kind]) -> tuple[list[Column], list[int]]:
    columns: list[Column] = []
    blocks: list[int] = []
    for bar in spec.bars:
        new = _code(spec, bar.terms, kinds)
        if twice := {c.name for c in columns} & {c.name for c in new}:
            message = (
                f"{listing(sorted(twice))} is already a random effect. Write (0 + x|g) to omit an "
                "intercept."
            )
            raise fault(spec.text, bar.where, message)
        blocks += [len(columns) + (0 if bar.correlated else i) for i in range(len(new))]
        columns += new
    limits.check(len(columns), limits.MAX_RANDOM, "random effects", "Simplify the bar term.")
    return columns, blocks


def _single(spec: Spec, kinds: Mapping[str, Kind]) -> list[Column]:
    columns = _code(spec, spec.single, kinds, [()]) if spec.single else []
    if spec.single and len(columns) < 2:
        where = spec.single[0][0]
        raise fault(
            spec.text,
            where,
            f"An index of one variable has no direction to find. Write s({where.code}).",
        )
    return columns


def layout(spec: Spec, kinds: Mapping[str, Kind], nobs: int, group: str | None) -> Layout:
    """Code every block of a formula."""
    _check_width(spec, kinds, nobs)
    curves, held = _curves(spec, kinds)
    smooth_terms = [term for smooth in spec.smooths for term in smooth.terms]
    spans = any(_factors_only(term, kinds) for term in smooth_terms)
    spans = spans or bool(spec.single) or spec.absorbed is not None
    own = [term for term in spec.constant if term or not spans]
    constant = _code(spec, own, kinds, [()] * spans + smooth_terms) if own else []

    # A column's level belongs to the fixed effects, to a curve for every level of a factor, or
    # else to its first curve. Its other curves are centred, so holding them constant drops them.
    with_baseline = {smooth.index.code for smooth in spec.smooths if () in smooth.terms}
    by_level = any(
        _factors_only(c.term, kinds) and index not in with_baseline for c, index in curves
    )
    levelled = {"Intercept"} if spec.absorbed or by_level else set()
    taken = levelled | {column.name for column, _ in curves}
    constant += [column for name, column in {c.name: c for c in held}.items() if name not in taken]
    centred = []
    for column, _ in curves:
        centred.append(column.name in levelled)
        levelled.add(column.name)
    counts = Counter(column.name for column, _ in curves)
    names = [
        c.name if counts[c.name] == 1 else f"vc({c.name}, {index})" if c.parts else f"s({index})"
        for c, index in curves
    ]
    index = tuple(dict.fromkeys(index for _, index in curves))
    single, (random, blocks) = _single(spec, kinds), _random(spec, kinds)
    terms = Terms(
        response=spec.response.code,
        constant=tuple(column.name for column in constant),
        varying=("link",) if single else tuple(names),
        index=("index",) if single else index,
        single=tuple(column.name for column in single),
        random=tuple(column.name for column in random),
        curve_index=(0,) if single else tuple(index.index(name) for _, name in curves),
        centred=(spec.absorbed is not None,) if single else tuple(centred),
        random_blocks=tuple(blocks),
        group=group,
        absorbed=spec.absorbed is not None,
        domains=tuple(Domain((i,)) for i in range(1 if single else len(index))),
        index_columns=("index",) if single else index,
        factors=(group,) if group and spec.group else (),
        random_factor=(0,) * len(random),
        random_wiggles=(False,) * len(random),
    )
    varying = (Column("link", ()),) if single else tuple(column for column, _ in curves)
    offsets = tuple(offset.code for offset in spec.offsets)
    return Layout(terms, tuple(constant), varying, tuple(single), tuple(random), index, offsets)
