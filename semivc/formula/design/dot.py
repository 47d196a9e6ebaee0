"""R's dot: every column that has no other part in the model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from semivc.errors import DataError, listing
from semivc.formula.data.frames import Frame
from semivc.formula.design.row_options import option_variables
from semivc.formula.design.settings import Settings
from semivc.formula.design.shorthands import spelt_out
from semivc.formula.expressions.panel import shifts_of
from semivc.formula.expressions.resolve import resolve
from semivc.formula.expressions.variables import columns_of
from semivc.formula.syntax import dialect
from semivc.formula.syntax.parser import parse, parse_instruments
from semivc.formula.syntax.spec import Expression, Spec


def _taken(spec: Spec, frame: Frame, settings: Settings, namespace: Mapping[str, Any]) -> set[Any]:
    """The columns of the response, the curves, the grouping factors, offsets and options."""
    expressions = [*spec.outcomes, *spec.strata, *spec.offsets]
    expressions += [part for group in spec.factors for part in (*group.parts, *group.slopes)]
    expressions += [index for smooth in spec.smooths for index in smooth.indices]
    expressions += [e for term in spec.single for e in term]
    expressions += [t[0] for smooth in spec.smooths for t in smooth.terms if len(t) == 1]
    written: list[tuple[str, Expression]] = [(spec.text, e) for e in expressions if e.code != "."]
    if (text := settings.instruments) is not None:
        written += [(text, e) for term in parse_instruments(text)[1] for e in term]
    variables = [resolve(text, e, frame, namespace) for text, e in written]
    variables += [shift.source for shift in shifts_of(variables[:1])]
    options, ways, _ = option_variables(settings, frame)
    return set(columns_of([*variables, *options.values(), *ways]))


def expand(
    spec: Spec, frame: Frame, settings: Settings, namespace: Mapping[str, Any]
) -> tuple[Spec, list[str]]:
    """The formula with each dot written out as some of the columns, and a note of which."""
    dots = sorted({e.start for term in spec.all_terms for e in term if e.code == "."})
    if not dots:
        return spec, [
            f"Subtracting {e.code} changes nothing, as it is not a term. For a difference of "
            "columns write I(a - b)."
            for e in spec.subtracted
        ]
    subtracted = [resolve(spec.text, e, frame, namespace) for e in spec.subtracted]
    taken = _taken(spelt_out(spec, frame, namespace), frame, settings, namespace)
    taken |= {variable.columns[variable.code] for variable in subtracted if variable.bare}
    if not (rest := [name for name in frame.columns.unique() if name not in taken]):
        raise DataError("The dot stands for no column: each has another part. Remove it.")
    spelt = [dialect.quoted(name) for name in rest]
    text = spec.text
    for start in reversed(dots):
        text = f"{text[:start]}({' + '.join(spelt)}){text[start + 1 :]}"
    return parse(text), [f"The dot stands for {listing(rest, 12)}."]
