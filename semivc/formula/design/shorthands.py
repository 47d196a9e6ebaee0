"""fixest's ``fe(g[x])`` and ``i(t, treated)``, which only the data and the caller's own names can
tell from ordinary Python."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from semivc.errors import FormulaError
from semivc.formula.data.frames import Frame
from semivc.formula.expressions.resolve import resolve
from semivc.formula.syntax.reader import Reader
from semivc.formula.syntax.spec import Expression, GroupTerm, Spec, Term, fault
from semivc.formula.syntax.survival import with_survival


def _is_column(text: str, where: Expression, frame: Frame) -> bool:
    try:
        return resolve(text, where, frame, {}).bare
    except FormulaError:
        return False


def _with_slopes(text: str, group: GroupTerm, frame: Frame) -> GroupTerm:
    """``g[x]`` as a factor with a slope, if both are columns. ``g[x, z]`` has two."""
    first = group.parts[0]
    if len(group.parts) > 1 or not first.code.endswith("]"):
        return group
    reader = Reader(first.code)
    opening = next(i for i, j in reader.closing.items() if j == len(first.code) - 1)
    inside = reader.span(opening + 1, len(first.code) - 1)
    pieces = [reader.span(0, opening), *reader.split(inside, reader.find(inside, ","))]
    factor, *slopes = (replace(first, code=piece.code) for piece in pieces)
    if not all(own.code and _is_column(text, own, frame) for own in (factor, *slopes)):
        return group
    return GroupTerm((factor,), group.where, tuple(slopes))


def _absorbed(spec: Spec, frame: Frame) -> tuple[GroupTerm, ...]:
    """Each factor once, with all its slopes."""
    found: dict[frozenset[str], GroupTerm] = {}
    for group in (_with_slopes(spec.text, group, frame) for group in spec.absorbed):
        known = found.setdefault(group.key, group)
        slopes = {x.code: x for x in (*known.slopes, *group.slopes)}
        found[group.key] = replace(known, slopes=tuple(slopes.values()))
    return tuple(found.values())


def _product(text: str, where: Expression) -> Term:
    """``i(t, treated, ref=r)`` as ``i(t, ref=r):treated``; anything else as it is."""
    if not where.code.startswith("i("):
        return (where,)
    reader = Reader(where.code)
    if (call := reader.call(reader.whole)) is None:
        return (where,)
    args, keywords = reader.arguments(call[1])
    args += [keywords.pop("var")] if "var" in keywords else []
    if len(args) == 3 and not keywords:
        keywords["ref"] = args.pop()
    if len(args) not in (1, 2) or set(keywords) != {"ref"}:
        raise fault(
            text,
            where,
            "i needs its reference period, as in i(t, ref=-1) or i(t, treated, ref=2005). For a "
            "plain factor write C(t).",
        )
    dummies = replace(where, code=f"i({args[0].code}, ref={keywords['ref'].code})")
    return (dummies, *(replace(where, code=arg.code) for arg in args[1:]))


def spelt_out(spec: Spec, frame: Frame, namespace: Mapping[str, Any]) -> Spec:
    """The formula with those written as the parts that they stand for."""
    spec = with_survival(replace(spec, absorbed=_absorbed(spec, frame)), namespace)
    treated = list[str]()
    if callable(namespace.get("i")):
        return spec

    def expanded(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        products = [[_product(spec.text, part) for part in term] for term in terms]
        treated.extend(own[1].code for term in products for own in term if len(own) > 1)
        return tuple(sum(term, ()) for term in products)

    smooths = tuple(replace(smooth, terms=expanded(smooth.terms)) for smooth in spec.smooths)
    constant = expanded(spec.constant)
    return replace(spec, constant=constant, smooths=smooths, treated=tuple(treated))
