"""New responses from a fitted model, for the rows that it was fitted to."""

from __future__ import annotations

import numpy as np

from semivc.core import limits, linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance import initial_covariance
from semivc.errors import SemivcError
from semivc.inference.record import Fit


def _effects(design: Design, fit: Fit, kept: tuple[int, ...], rng: np.random.Generator) -> Array:
    """What the factors add to the predictor: predicted effects if `kept`, and otherwise new."""
    total = np.zeros(design.nobs)
    for k, (factor, effects) in enumerate(zip(design.factors, fit.variances.effects)):
        if (own := design.terms.random_columns(k)) and k not in kept:
            root = linalg.root(fit.variances.cov_re[np.ix_(own, own)])
            effects = rng.normal(size=(len(factor), root.shape[1])) @ root.T
        total += (effects[factor.codes] * design.terms.effect_columns(design.x, k)).sum(axis=1)
    return total


def _correlated_errors(design: Design, fit: Fit, count: int, rng: np.random.Generator) -> Array:
    """Errors with the working covariance, leaving out any random effects."""
    covariance = initial_covariance(design).restored(fit.variances.cov_state)
    errors = covariance.errors.correlated(rng.normal(size=(design.nobs, count)))
    return errors * np.sqrt(fit.variances.scale / design.weights)[:, None]


def _censored(design: Design, latent: Array) -> Array:
    """Cut at the model's limits; or at the data's, if all its censored rows are at one."""
    assert design.observed is not None
    if np.isfinite(design.family.bounds).any():
        return np.clip(latent, *design.family.bounds)
    left, bounds = design.family.censoring == "left", design.endog[~design.observed]
    end = design.endog.min() if left else design.endog.max()
    if len(bounds) and (bounds == end).all():
        return np.maximum(latent, end) if left else np.minimum(latent, end)
    return latent


def simulate(design: Design, fit: Fit, count: int, kept: tuple[int, ...], seed: int) -> Array:
    """An (n, count) array of responses. The factors in `kept` keep their predicted effects."""
    assert fit.rows is not None
    family, correlated = fit.family_of_rows(design.family), design.cov_struct != "independence"
    limits.check(design.nobs * count, limits.MAX_CELLS // 2, "values", "Use a smaller nsim.")
    if (correlated and not family.linear) or (family.known_scale and fit.variances.scale != 1):
        raise SemivcError(
            "With cov_struct= or scale=, this family gives a mean and a variance but nothing to "
            "draw from. Fit a bar term, or family='negbin' for overdispersed counts."
        )
    if (family.censoring and fit.procedure.quasi) or design.instruments:
        raise SemivcError(
            "This fit does not model the distribution of the response, so there is nothing to "
            "draw from. simulate() needs no instruments, and a censored response's likelihood."
        )
    # Its own stream, so that data simulated from the same seed are not met again.
    rng, response = np.random.default_rng([seed, 2006]), design.response
    drawn = np.zeros((design.nobs, count))
    if correlated:
        drawn = _correlated_errors(design, fit, count, rng)
    for column in drawn.T:
        eta = fit.rows.eta + _effects(design, fit, kept, rng)
        column += eta if correlated else family.draw(rng, response, eta, fit.variances.scale)
    return _censored(design, drawn) if family.censoring else drawn
