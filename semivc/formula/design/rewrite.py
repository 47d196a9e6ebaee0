"""The formula that a selection ends with."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from semivc.errors import SemivcError
from semivc.formula.design.coding import Kind
from semivc.formula.design.layout import curve_columns, lay_out
from semivc.formula.design.row_options import Subset
from semivc.formula.design.settings import Settings
from semivc.formula.syntax.parser import parse
from semivc.formula.syntax.spec import Spec, Term, term_key, term_name
from semivc.formula.syntax.survival import with_survival


@dataclass(frozen=True)
class Source:
    """What a model was built from, so that a changed formula can be built the same way."""

    spec: Spec
    columns: dict[Any, pd.Series] | pd.DataFrame
    index: pd.Index
    settings: Settings
    namespace: dict[str, Any]
    kinds: dict[str, Kind]
    levelled: bool
    carried: frozenset[str]
    subset: Subset | None
    parts: dict[str, tuple[Spec, frozenset[str]]]

    @property
    def frame(self) -> pd.DataFrame:
        """The `columns` as a table, which few models are ever asked for."""
        frame = pd.DataFrame(self.columns, copy=False)
        frame.index = self.index
        return frame

    def of_part(self, name: str) -> Source:
        """The same, with a further predictor's formula as the one to change."""
        spec, carried = self.parts[name]
        return replace(self, spec=spec, levelled=False, carried=carried)


def _write(spec: Spec, smooths: list[str], constant: list[Term], intercept: bool) -> str:
    parts = [*smooths, *(term_name(term) for term in constant if term)]
    parts += [f"offset({offset.code})" for offset in spec.offsets]
    parts += [f"strata({factor.code})" for factor in spec.strata]
    parts += dict.fromkeys(bar.where.code for bar in spec.bars)
    for group in spec.absorbed:
        parts += [f"fe({group.name}[{x.code}])" for x in group.slopes] or [f"fe({group.name})"]
    lead = ["0"] if not intercept else [] if smooths or any(constant) else ["1"]
    return f"{spec.response.code} ~ {' + '.join(lead + parts)}"


def with_constants(source: Source, varying: Collection[int]) -> str:
    """The formula in which only some curves vary, and every column keeps its name.

    Whole terms move out of ``vc`` where Patsy would code them as before. Otherwise, as when a
    factor is split, the constant columns are listed in ``constant=[...]``.
    """
    spec = source.spec
    curves = [(c, s) for c, s in curve_columns(spec, source.kinds) if c.name not in s.held]
    plain, listed, moved = [], [], list(spec.constant)
    for smooth in spec.smooths:
        own = [(j, column) for j, (column, its) in enumerate(curves) if its is smooth]
        held = [*smooth.held, *(column.name for j, column in own if j not in varying)]
        kept = {frozenset(column.term) for j, column in own if j in varying}
        staying = [t for t in smooth.terms if term_key(t) in kept]
        with_level = {frozenset(c.term) for _, c in own if c.name not in source.carried}
        centred = {frozenset(c.term) for _, c in own} - with_level
        moved += [t for t in smooth.terms if t not in staying and term_key(t) not in centred]
        inside = " + ".join(map(term_name, smooth.terms))
        listed.append(
            f"vc({inside}, {smooth.domain}, constant={held!r})" if held else smooth.where.code
        )
        if len(staying) == len(smooth.terms):
            plain.append(smooth.where.code)
        elif staying:
            plain.append(f"vc({' + '.join(map(term_name, staying))}, {smooth.domain})")

    def columns(formula: str) -> tuple[set[str], set[str]]:
        own = with_survival(parse(formula), {}) if spec.survival else parse(formula)
        coded = lay_out(own, source.kinds, 1, source.levelled, lambda *_: source.carried)
        return {c.name for c in coded.constant}, {c.name for c in coded.varying}

    exact = _write(spec, listed, list(spec.constant), () in spec.constant)
    for intercept in (True, False):
        try:
            if columns(simple := _write(spec, plain, moved, intercept)) == columns(exact):
                return simple
        except SemivcError:
            continue
    return exact
