"""Which columns a model uses, and for what."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from semivc.formula.data.frames import open_frame
from semivc.formula.design import dot
from semivc.formula.design.row_options import option_variables
from semivc.formula.design.settings import Settings
from semivc.formula.design.shorthands import spelt_out
from semivc.formula.expressions.resolve import resolve
from semivc.formula.expressions.variables import columns_of
from semivc.formula.syntax.spec import Spec
from semivc.partitions import refusals, shuffle


class Reading:
    """A formula's variables and their roles, from the names and the dtypes of the columns alone."""

    def __init__(
        self, spec: Spec, data: Any, settings: Settings, namespace: Mapping[str, Any]
    ) -> None:
        frame = open_frame(pd.DataFrame({n: pd.Series(dtype=d) for n, d in data.dtypes.items()}))
        spec = spelt_out(dot.expand(spec, frame, settings, namespace)[0], frame, namespace)
        refusals.refuse({"fixed slopes": any(group.slopes for group in spec.absorbed)})
        parts = [part for group in spec.factors for part in group.parts]
        terms = [*spec.all_terms, tuple(spec.outcomes), spec.offsets]
        terms += [(*term, *smooth.indices) for smooth in spec.smooths for term in smooth.terms]
        self.terms = [[e.code for e in term] for term in terms]
        self.variables = {e.code: resolve(spec.text, e, frame, namespace) for t in terms for e in t}
        refusals.check_variables(self.variables.values())
        options, ways, _ = option_variables(settings, frame)
        own = [resolve(spec.text, part, frame, namespace) for part in parts]
        refusals.refuse(
            {f"the computed factor {v.name}": not v.bare for v in own}, "Compute the column first."
        )
        other = own and ways and columns_of(own) != columns_of(ways)
        refusals.refuse({"groups= beside another factor's bar or fe term": other})
        self.outcomes, self.weight = [e.code for e in spec.outcomes], options.get("weights")
        counted = {"for having zero weight": [self.weight]} if self.weight else {}
        if spec.counts:
            counted["for having no trials"] = [self.variables[code] for code in self.outcomes]
        absorbed = spec.absorbed[0].name if spec.absorbed else None
        self.roles = shuffle.Roles(columns_of(own or ways), counted, absorbed)
        self.columns = columns_of([*self.variables.values(), *options.values(), *own, *ways])
