"""The arguments of ``vc``, ``s``, ``te`` and ``si``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from semivc.formula.syntax.reader import USAGE, Reader
from semivc.formula.syntax.spec import Expression, SmoothTerm, Term, term_key

_NO_SURFACE = "A surface takes no knots=. Give it k=, or use a curve in each index."
_ESTIMATED = (
    "An si term is the only index of its curves, and takes neither period= nor knots=, as its "
    "scale is estimated. Write vc(x, si(a + b))."
)


def smooth(reader: Reader, piece: Expression, name: str, inside: Expression) -> SmoothTerm:
    """The term `piece`, which is a call of `name` on `inside`."""
    args, keywords = reader.arguments(inside)
    by = args.pop(0) if name == "vc" and args else None
    if name != "vc":
        by = keywords.pop("by", None)
    held = _held(reader, keywords.pop("constant")) if by and "constant" in keywords else ()
    period, size, knots = (keywords.pop(key, None) for key in ("period", "k", "knots"))
    usage = "vc(x1 + x2, u)" if name == "vc" else "s(u)"
    if "bs" in keywords:
        raise reader.error(
            piece,
            "There is no bs=. For bs='re' write (1|g) or (0 + x|g); for 'fs', (s(u)|g); for "
            "'cc', s(u, period=12); and for any other basis, s(u).",
        )
    if keywords or len(args) not in (1, 2) or not all(e.code for e in (*args, by) if e):
        raise reader.error(
            piece,
            f"Wrong arguments for {name}. Write it as {usage}, with one index or two and "
            "without a keyword for them. It takes k=, knots= and period=. Smoothness is an "
            "option of fit().",
        )
    terms = reader.terms(by, intercept=False) if by else ((),)
    if not terms:
        raise reader.error(piece, "vc needs a term. For a baseline write s(u) or vc(1, u).")
    if knots and (size or len(args) == 2):
        reason = "knots= sets the basis size, so leave out k=." if size else _NO_SURFACE
        raise reader.error(knots, reason)
    if calls := [call for arg in args if (call := reader.call(arg)) and call[0] == "si"]:
        if len(args) == 2 or period or knots:
            raise reader.error(piece, _ESTIMATED)
        single = index_terms(reader, args[0], calls[0][1])
        count = _size(reader, size, 1) if size else None
        return SmoothTerm(terms, (), piece, held, size=count, single=single)
    indices = tuple(map(reader.expression, args))
    for index in indices:
        if reader.literal(index) is not None:
            raise reader.error(
                index, f"An index is a column. Write it as {usage}; k= sets the basis size."
            )
    if len(indices) == 2 and indices[0].code == indices[1].code:
        raise reader.error(piece, "A surface needs two different indices. Remove one.")
    if len(indices) == 2 and period:
        raise reader.error(period, "A surface cannot be cyclic. Give period= with one index.")
    return SmoothTerm(
        terms,
        indices,
        piece,
        held,
        _period(reader, period) if period else None,
        _size(reader, size, len(indices) if name == "te" else 1) if size else None,
        _knots(reader, knots) if knots else (),
    )


def index_terms(reader: Reader, piece: Expression, inside: Expression) -> tuple[Term, ...]:
    """The terms `inside` a call of ``si``."""
    args, keywords = reader.arguments(inside)
    if len(args) != 1 or keywords or not args[0].code:
        raise reader.error(piece, f"Wrong arguments for si. Write it as {USAGE['si']}.")
    terms = reader.terms(inside, intercept=False)
    if not terms or () in terms:
        raise reader.error(inside, "An index has no intercept. Write it as si(z1 + z2).")
    return terms


def on_one_index(reader: Reader, smooths: Sequence[SmoothTerm]) -> tuple[SmoothTerm, ...]:
    """The terms, with every ``si`` spelt as the first is, and given the one basis size."""
    own = [smooth for smooth in smooths if smooth.single]
    sizes = [smooth.size for smooth in own if smooth.size]
    for smooth in own:
        if {*map(term_key, smooth.single)} != {*map(term_key, own[0].single)}:
            raise reader.error(
                smooth.where,
                "Only one si term is supported, though several curves may vary with it. Give "
                "each the same variables.",
            )
        if smooth.size and smooth.size != sizes[0]:
            raise reader.error(smooth.where, "The curves of an si term share a basis. Give one k.")
    size = sizes[0] if sizes else None
    return tuple(replace(s, single=own[0].single, size=size) if s.single else s for s in smooths)


def _knots(reader: Reader, where: Expression) -> tuple[float | str, ...]:
    """Numbers in order, or dates as text."""
    call = reader.call(where)
    given = reader.literal(replace(where, code=f"[{call[1].code}]") if call else where)
    if (call and call[0] not in ("c", "")) or not isinstance(given, list) or not given:
        raise reader.error(
            where,
            "List the places of the knots, as in knots=[2, 5], with dates in quotes. Put computed "
            "ones into the text with an f-string. For their number, give k=.",
        )
    if all(isinstance(knot, str) for knot in given):
        return tuple(given)
    if not all(type(knot) in (int, float) and math.isfinite(knot) for knot in given):
        raise reader.error(where, "Each knot is a number, or each a date in quotes.")
    return tuple(sorted(map(float, given)))


def _period(reader: Reader, where: Expression) -> float:
    value = reader.number(where)
    if not 0 < value < math.inf:
        raise reader.error(
            where,
            "The period must be a positive number, in the units of the index (days, for "
            "dates): period=12, or period=365.25.",
        )
    return value


def _size(reader: Reader, where: Expression, directions: int) -> int:
    """The number of basis functions, of which ``te`` counts those in each direction."""
    call = reader.call(where)
    parts = reader.arguments(call[1])[0] if call and call[0] == "c" else [where] * directions
    values = [reader.number(part) for part in parts]
    one_size = len(parts) == directions and len(set(values)) == 1
    if not (one_size and values[0] >= 3 and values[0].is_integer()):  # a level, a slope and a bend
        raise reader.error(
            where, "k is the number of basis functions: give one whole number, 3 or more."
        )
    return int(values[0]) ** directions


def _held(reader: Reader, where: Expression) -> tuple[str, ...]:
    names = reader.literal(where)
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise reader.error(where, 'List the columns that stay constant: constant=["f[T.b]"].')
    return tuple(names)
