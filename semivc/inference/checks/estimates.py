"""Checks for estimates that did not settle, ran to a bound, or are poorly determined."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.maximiser import MAXITER
from semivc.core.options import KERNEL_OPTIONS, SPLINE_OPTIONS, Options
from semivc.engine.failures import REMEDY
from semivc.errors import listing
from semivc.inference.checks import Found, estimability
from semivc.inference.record import Fit

_WEAK_F = 10
_HUGE_VARIANCE, _FEW_EVENTS = 50, 8


def not_converged(design: Design, options: Options, fit: Fit) -> Found:
    if not (found := fit.procedure.convergence).converged:
        remedy = "Raise maxiter, or simplify" if found.reason == MAXITER else "Simplify"
        yield f"The fit did not converge: {found.reason}. Do not rely on it. {remedy} the model."


def at_the_edge(rows: int) -> Found:
    if rows:
        yield (
            f"In {rows} rows the fitted mean is at the edge of its range. Unless a covariate is "
            f"extreme there, that is near separation, and some coefficient is too large. {REMEDY}"
        )


def near_separation(design: Design, options: Options, fit: Fit) -> Found:
    if fit.rows is not None:
        yield from at_the_edge(int(design.family.at_edge(design.response, fit.rows.eta).sum()))


def _effect_variances(design: Design, fit: Fit) -> Iterator[tuple[str, Grouping, float]]:
    """Each random factor of a discrete likelihood, with the variance that it adds to a row."""
    terms = design.terms
    if not (terms.random and design.family.support.discrete and fit.variances.nuisance):
        return
    for k, (name, factor) in enumerate(zip(terms.factors, design.factors)):
        z = design.x.random[:, (own := terms.random_columns(k))]
        variance = ((z.T @ z) * fit.variances.cov_re[np.ix_(own, own)]).sum() / design.nobs
        yield name, factor, float(variance)


def _categorical(design: Design) -> bool:
    return design.family.takes_trials or bool(design.family.categories)


def huge_variances(design: Design, options: Options, fit: Fit) -> Found:
    for name, _, variance in _effect_variances(design, fit):
        if _categorical(design) and variance > _HUGE_VARIANCE:
            yield (
                f"The effects of {name!r} have a variance of {variance:.3g}, at which the response "
                "hardly ever changes within a level. That is near separation: the variance and the "
                "coefficients are poorly determined, and may be far too large."
            )


def laplace_bias(design: Design, options: Options, fit: Fit) -> Found:
    nuisance = fit.variances.nuisance
    if not (nuisance and nuisance.nodes == 1 and options.integration == "auto"):
        return
    events = design.weights * (1 if _categorical(design) else design.endog)
    for name, factor, variance in _effect_variances(design, fit):
        if variance > 0.5 and np.median(factor.sum(events)) < _FEW_EVENTS:
            yield (
                f"Each level of {name!r} says little of its effects, and Laplace's approximation "
                "then tends to understate their variance. Quadrature does not, but serves only one "
                "factor with up to three effects."
            )


def family_parameters(design: Design, options: Options, fit: Fit) -> Found:
    errors = np.array([param.se for param in fit.variances.family_params])
    yield from fit.fitted_family(design.family).cautions(design.response, errors)


def from_the_estimator(design: Design, options: Options, fit: Fit) -> Found:
    yield from fit.remarks.cautions


def no_likelihood(design: Design, options: Options, fit: Fit) -> Found:
    if np.isnan(fit.statistics.llf):
        yield "llf, AIC and BIC are NaN: the random effects can take the mean out of its range."


def clipped_correlation(design: Design, options: Options, fit: Fit) -> Found:
    clipped = [c.estimate for c in fit.variances.cov_params if c.name == "rho" and c.clipped]
    if not clipped or fit.rows is None:
        return
    rho, r = clipped[0], fit.rows.standardized
    neighbours = np.diff(estimability.unit(design).codes) == 0
    if design.cov_struct != "exchangeable" and design.time is not None:
        steps = np.diff(design.time)[neighbours]
        if abs(rho) ** np.median(steps[steps > 0] if steps.any() else 1) < 0.5:
            # Half of all uncorrelated samples end at zero, so ask whether the data lie beyond it.
            products = (r[1:] * r[:-1])[neighbours]
            if products.sum() < -3 * np.linalg.norm(products):
                yield (
                    "The serial correlation is held at its bound of 0, but neighbouring residuals "
                    f"have a negative correlation ({products.mean() / np.mean(r**2):.2f}). To "
                    "estimate that, number the visits 1, 2, 3, ... and give that as time=."
                )
            return
    remedy = "Robust errors still hold; try random effects, or another cov_struct"
    if design.terms.series:
        remedy = "The errors do not hold; model the series' differences"
    yield (
        f"The {design.cov_struct} correlation is held at {rho:.4g}, the edge of its valid range, "
        f"and the data ask for more. {remedy}."
    )


def weak_instruments(design: Design, options: Options, fit: Fit) -> Found:
    if (first := fit.tests.instruments) is None:
        return
    strength = np.fmin(first.f, first.conditional_f)
    if weak := [name for name, f in zip(first.names, strength) if f < _WEAK_F]:
        yield (
            f"The instruments of {listing(weak, 4)} are weak (first-stage F of "
            f"{strength.min():.2g}, under {_WEAK_F}), so estimates lean towards least squares "
            "and intervals are too narrow. Find stronger instruments, or instrument fewer terms: "
            "a constant needs less than a curve."
        )


def idle_smoothing(design: Design, options: Options, fit: Fit) -> Found:
    given = [f"{name}=" for name in options.given(SPLINE_OPTIONS + KERNEL_OPTIONS)]
    if given and not any(own.curves for own in (fit, *fit.parts.values())):
        yield f"The model has no curve, so {' and '.join(given)} had no effect."
