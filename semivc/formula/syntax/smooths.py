"""The arguments of ``vc``, ``s`` and ``te``."""

from __future__ import annotations

import math

from semivc.formula.syntax.reader import Reader
from semivc.formula.syntax.spec import Expression, SmoothTerm


def smooth(reader: Reader, piece: Expression, name: str, inside: Expression) -> SmoothTerm:
    """The term `piece`, which is a call of `name` on `inside`."""
    args, keywords = reader.arguments(inside)
    by = args.pop(0) if name == "vc" and args else None
    if name != "vc":
        by = keywords.pop("by", None)
    held = _held(reader, keywords.pop("constant")) if by and "constant" in keywords else ()
    period, size = keywords.pop("period", None), keywords.pop("k", None)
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
            "without a keyword for them. It takes k= and period=. Smoothness is an option "
            "of fit().",
        )
    terms = reader.terms(by, intercept=False) if by else ((),)
    if not terms:
        raise reader.error(piece, "vc needs a term. For a baseline write s(u) or vc(1, u).")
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
    )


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
