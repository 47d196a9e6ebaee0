"""Why a fit has no finite solution."""

from __future__ import annotations

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.errors import EstimationError, listing

REMEDY = (
    "Drop the term, merge rare levels, make it constant, or smooth more (a larger bandwidth or "
    "penalty)."
)


def saturated(design: Design, eta: Array) -> Array:
    """The rows whose means have run to the edge of the family's range."""
    family, mean = design.family, design.family.mean(eta)
    if family.binomial:
        return np.abs(np.minimum(mean, 1 - mean)) < 1e-9
    return (np.abs(mean) < 1e-9 * design.endog.mean()) & (not family.gaussian)


def _separation(design: Design, eta: Array) -> EstimationError:
    # The columns at fault are those that follow the runaway predictor most closely.
    x, terms = design.x, design.terms
    columns = np.column_stack([x.constant, x.varying, x.index])
    spread = columns.std(axis=0)
    link = np.abs((columns - columns.mean(axis=0)).T @ (eta - eta.mean()))
    strength = link / np.where(spread > 0, spread, np.inf)
    names = (*terms.constant, *terms.varying, *terms.index)
    blamed = [name for name, s in zip(names, strength) if s >= 0.8 * strength.max()]
    return EstimationError(
        f"Separation: {listing(blamed)} predicts {terms.response!r} perfectly, everywhere or over "
        f"part of the index, so a coefficient is infinite. {REMEDY}"
    )


def out_of_range(design: Design) -> EstimationError:
    """The error for a link that takes the mean out of the family's range."""
    family = design.family
    return EstimationError(
        f"The {family.link_name} link gives means outside the {family.name} family's range on "
        f"these data. Use the {'logit' if family.binomial else 'log'} link."
    )


def singular(design: Design, eta: Array) -> EstimationError:
    """The error for normal equations that cannot be solved."""
    if not design.family.linear and saturated(design, eta).any():
        return _separation(design, eta)
    return EstimationError(
        "The model's equations are singular: the data cannot support so flexible a fit. Use a "
        "larger bandwidth or penalty, fewer knots, or fewer varying terms."
    )


def check(design: Design, population: Array, eta: Array, converged: bool) -> None:
    """Refuse a non-Gaussian fit that is invalid or separated. `eta` has the cluster effects."""
    family, y = design.family, design.endog
    if np.isnan(family.working(y, population)[1]).any():
        raise out_of_range(design)
    perfect = family.binomial and np.isin(y, (0, 1)).all()
    perfect = perfect and ((family.mean(population) > 0.5) == y).all()
    if (perfect or not converged) and saturated(design, eta).any():
        raise _separation(design, eta)
