"""Knots at the places that a term gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from semivc.core.design import Domain
from semivc.core.linalg import Array
from semivc.formula.design.layout import Layout, smooths_on
from semivc.formula.expressions.variables import Variable
from semivc.formula.syntax.spec import SmoothTerm, Spec, fault


def _with_knots(
    domain: Domain, spec: Spec, smooth: SmoothTerm, variable: Variable, u: Array
) -> Domain:
    if not isinstance(smooth.knots[0], str):
        knots = np.array(smooth.knots)
    elif variable.origin is not None:
        knots = np.sort(variable.days(pd.Series(smooth.knots)))
    else:
        raise fault(spec.text, smooth.where, f"{variable.name} is not a time. Give numbers.")
    low, high = u.min(), u.min() + domain.period if domain.period else u.max()
    if not (np.diff([low, *knots, high]) > 0).all():
        ends = [f"{end:g}" for end in (low, high)]
        if variable.origin is not None:
            ends = [str(variable.origin + pd.Timedelta(days=end)) for end in (low, high)]
        message = (
            f"The knots must differ, and lie strictly inside the range of {variable.name}, "
            f"{' to '.join(ends)}. Its ends are knots already."
        )
        raise fault(spec.text, smooth.where, message)
    return replace(
        domain, knots=tuple(knots.tolist()), size=len(knots) + (1 if domain.period else 4)
    )


def placed(
    layout: Layout, spec: Spec, variables: Mapping[str, Variable], values: Mapping[str, Array]
) -> Layout:
    """The layout with the knots of its domains, as numbers within the data."""
    domains = list(layout.terms.domains)
    for i, domain in enumerate(layout.terms.given_domains):
        if (smooth := smooths_on(layout.terms, spec, i)[0]).knots:
            (name,) = smooth.columns
            domains[i] = _with_knots(domain, spec, smooth, variables[name], values[name])
    return replace(layout, terms=replace(layout.terms, domains=tuple(domains)))
