"""Why a fit has no finite solution."""

from __future__ import annotations

import numpy as np

from semivc.core import linalg, maximiser
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance.absorbed import Absorbed
from semivc.engine.working import WorkingFit
from semivc.errors import EstimationError, listing

REMEDY = (
    "Drop the term, merge rare levels, make it constant, or smooth more (a larger bandwidth or "
    "penalty)."
)

# A variance of e^-25 times the others' is a standard deviation of 4 in a million.
_COLLAPSED = 25


class OutOfRange(EstimationError):
    """A mean that leaves the family's range, or overflows."""


class Separation(EstimationError):
    """An estimate that runs to infinity. `rows` marks the design's rows that it takes along."""

    rows: Array


def separation(design: Design, change: Array) -> Separation:
    """The error for a predictor that runs away along `change`."""
    x, terms = design.x, design.terms
    # The columns at fault are those that a regression of the change needs most.
    both = np.column_stack([x.constant, x.varying, x.index, change])
    if terms.absorbed:
        both = Absorbed(design.clusters, design.factors, linalg.ones(len(both))).whitened(both)
    both, spread = both - both.mean(axis=0), both.std(axis=0)
    columns = both[:, :-1] / np.where(spread[:-1] > 1e-12, spread[:-1], np.inf)
    strength = np.abs(np.linalg.lstsq(columns, both[:, -1], rcond=None)[0])
    names = (*terms.constant, *terms.varying, *terms.index_columns)
    what = (
        f"the censoring of {terms.response!r}" if design.family.censoring else repr(terms.response)
    )
    if terms.absorbed and spread[-1] < 0.01 * change.std():
        error = Separation(
            f"Separation: the fixed effects of {listing(terms.factors)} together predict some "
            f"zeros of {what} perfectly, so some effects are infinite. Leave out those rows."
        )
    else:
        blamed = [name for name, s in zip(names, strength) if s >= 0.8 * strength.max()]
        error = Separation(
            f"Separation: {listing(blamed)} predicts {what} perfectly, everywhere or over "
            f"part of the index, so a coefficient is infinite. {REMEDY}"
        )
    gap = np.abs(change - np.median(change))
    error.rows = gap >= gap.max() / 2
    return error


def check_variation(design: Design) -> None:
    """Refuse random effects whose variance a categorical response cannot bound."""
    y, outcomes = design.endog, design.family.outcomes_in_rows(design.response)
    if outcomes is None:
        return
    for name, factor in zip(design.terms.factors, design.factors):
        if (y != (factor.sum(y) / factor.sizes)[factor.codes]).any():
            continue
        if (outcomes == 1).all() and len(factor) == len(y):
            raise EstimationError(
                f"Every level of {name!r} has one row, and one categorical response cannot tell a "
                "random effect from noise. Drop the bar term."
            )
        raise EstimationError(
            f"Separation: {design.terms.response!r} never changes within a level of {name!r}, so "
            "the variance between levels is infinite. Model one row for each level, or cluster "
            "the errors with groups= in place of the bar term."
        )


def out_of_range(design: Design) -> EstimationError:
    """The error for a link that takes the mean out of the family's range."""
    family = design.family
    if (link := family.safer_link()) is None:
        return OutOfRange(
            "The likelihood cannot be evaluated on these data. Look for an extreme value in the "
            "response, a covariate or the offset."
        )
    return OutOfRange(
        f"The {family.link_name} link gives means outside the {family.name} family's range on "
        f"these data. Use the {link} link."
    )


def singular(design: Design, eta: Array) -> EstimationError:
    """The error for normal equations that cannot be solved."""
    if design.family.at_edge(design.response, eta).any():
        return separation(design, eta)
    return EstimationError(
        "The model's equations are singular: the data cannot support so flexible a fit. Use a "
        "larger bandwidth or penalty, fewer knots, or fewer varying terms."
    )


def check(design: Design, work: WorkingFit, change: Array) -> None:
    """Refuse a non-Gaussian fit that is invalid or separated, given its predictor's last step."""
    family, y, convergence = design.family, design.endog, work.convergence
    eta = work.following.eta
    # Fixed effects carry the level, so without them the predictor depends on covariates' origins.
    population = eta if design.terms.absorbed else design.x.offset + work.fitted
    invalid = np.isnan(family.working(y, population)[1]).any()
    if invalid or convergence.reason == maximiser.STALLED:
        raise out_of_range(design)
    if convergence.reason == maximiser.DIVERGING:
        raise separation(design, change)
    categorical = family.outcomes_in_rows(design.response) is not None
    perfect = categorical and (np.round(family.mean(population)) == y).all()
    if (perfect or not convergence.converged) and family.at_edge(design.response, eta).any():
        raise separation(design, eta)


def check_collapse(design: Design, log_variance: Array, stalled: bool = False) -> None:
    """Refuse a variance that runs to zero on some rows, where the likelihood has no maximum.

    Rounding can have `stalled` the search halfway there.
    """
    gap = log_variance.max() - log_variance
    if gap.max() < (_COLLAPSED / 2 if stalled else _COLLAPSED):
        return
    rows = gap > gap.max() / 2
    error = Separation(
        f"The variance of {design.terms.response!r} collapses to zero on {rows.sum()} rows, which "
        "the mean fits exactly, as it does equal responses. Merge rare levels or drop terms in "
        "dispersion=, or leave out those rows."
    )
    error.rows = rows
    raise error


def unidentified(part: str) -> EstimationError:
    """The error for a further predictor whose equations cannot be solved."""
    return EstimationError(
        f"The data cannot tell the terms of {part}= from the rest of the model. Give it fewer "
        "terms, or merge rare levels."
    )
