"""What one model's further predictors add to another's."""

from __future__ import annotations

from dataclasses import dataclass, replace

from semivc.core.design import Terms
from semivc.formula.design.coding import Column
from semivc.formula.design.layout import Layout
from semivc.formula.recipe import covariates
from semivc.inference.curves import Smoothness
from semivc.results.fitted import Fitted
from semivc.results.hypotheses import nesting
from semivc.results.hypotheses.linear import Coefficients
from semivc.results.hypotheses.nesting import NotNested, Restriction
from semivc.results.results import Results


@dataclass(frozen=True)
class PartChange:
    """The hypothesis under which a larger model's part is the smaller's."""

    name: str
    coefficients: Coefficients
    restriction: Restriction


def _constant(part: Fitted) -> Fitted:
    """A part's terms, were it the same in every row."""
    terms = Terms(part.terms.response, constant=("Intercept",), group=part.terms.group)
    layout, sample = (
        Layout(terms, (Column("Intercept", ()),), (), (), (), (), ()),
        part.state.sample,
    )
    if sample is not None:
        x = covariates(layout, {}, sample.design.nobs)
        sample = replace(sample, design=replace(sample.design, terms=terms, x=x))
    state = replace(part.state, recipe=replace(part.state.recipe, layout=layout), sample=sample)
    return replace(part, state=state)


def part_changes(small: Results, large: Results) -> list[PartChange]:
    """The parts that differ, of those that both have. A dispersion is constant if it has no
    formula. `NotNested` if the larger's are not more general."""
    own, found = small.parts, []
    for name in own.keys() - large.parts.keys():
        raise NotNested(f"{name}=")
    for name, part in large.parts.items():
        if name == "hurdle" and name not in own:
            raise NotNested("counts whose zeros follow from their mean, as a hurdle's do not")
        if name == "inflation" and name not in own:
            continue
        fitted = part._delegates.fitted
        before = own[name]._delegates.fitted if name in own else _constant(fitted)
        coefficients = Coefficients(fitted, part._delegates.restrictions)
        try:
            restriction = nesting.restriction(before, coefficients)
        except NotNested as lack:
            raise NotNested(f"{lack} in {name}=") from None
        if restriction.size:
            found.append(PartChange(name, coefficients, restriction))
    return found


def added_inflation(small: Fitted, large: Fitted) -> tuple[int, int]:
    """The parameters that new inflation adds: free ones, and those on a boundary, which are its
    level and the variances of its curves' wiggles."""
    if "inflation" in small.fit.parts or (part := large.fit.parts.get("inflation")) is None:
        return 0, 0
    assert isinstance(part.procedure.tuning, Smoothness)
    groups = part.procedure.tuning.problem.groups
    return int((~groups.any(axis=0)).sum()) - 1, 1 + len(groups)
