"""``Surv(...)`` and ``strata(...)``, which are ours unless the caller has functions of those
names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from semivc.formula.syntax.reader import Reader
from semivc.formula.syntax.spec import Expression, Spec

_ROLES = {1: ("stop",), 2: ("stop", "event"), 3: ("start", "stop", "event")}
_USAGE = (
    "Write Surv(time, event), or Surv(start, stop, event) for delayed entry. Only right censoring "
    "is covered."
)


def _arguments(
    reader: Reader, where: Expression, name: str
) -> tuple[list[Expression], dict[str, Expression]] | None:
    call = reader.call(reader.span(where.start, where.end))
    return reader.arguments(call[1]) if call and call[0] == name else None


def _roles(
    reader: Reader, where: Expression, given: list[Expression], named: dict[str, Expression]
) -> dict[str, Expression]:
    """R's arguments are time, time2 and event."""
    kind = reader.literal(named.pop("type")) if "type" in named else "right"
    first = [named.pop("time")] if "time" in named else given[:1]
    rest = given if first != given[:1] else given[1:]
    found = [*first, *filter(None, [named.pop("time2", None)]), *rest]
    found += filter(None, [named.pop("event", None)])
    known = kind in ("right", "counting") and all(own.code for own in found)
    if named or len(found) not in _ROLES or not known:
        raise reader.error(where, _USAGE)
    return dict(zip(_ROLES[len(found)], map(reader.expression, found)))


def with_survival(spec: Spec, namespace: Mapping[str, Any]) -> Spec:
    """The formula with those read, if its response is a time to an event."""
    if (
        spec.survival
        or not spec.response.code.startswith("Surv")
        or callable(namespace.get("Surv"))
    ):
        return spec
    reader = Reader(spec.text)
    if (found := _arguments(reader, spec.response, "Surv")) is None:
        return spec
    constant, strata = [], list[Expression]()
    for term in spec.constant:
        ours = len(term) == 1 and not callable(namespace.get("strata"))
        if not (own := _arguments(reader, term[0], "strata") if ours else None):
            constant.append(term)
        elif own[1] or not all(factor.code for factor in own[0]):
            raise reader.error(term[0], "Write strata(f), or strata(f, g) for their combinations.")
        else:
            strata += map(reader.expression, own[0])
    roles = _roles(reader, spec.response, *found)
    return replace(spec, constant=tuple(constant) or ((),), survival=roles, strata=tuple(strata))
