"""Intervals for sums of a curve's values that hold against the roughest curves the data allow.

A band's allowance for bias is right on average along a curve. But a question is often put where
smoothing does most harm, as from a peak to a trough, and a weak wave may have been flattened
altogether. So these intervals are made as the constants' are, from the unsmoothed `Shapes`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.inference.contrasts import Contrasts
from semivc.inference.shapes import Shapes
from semivc.smoothing.evidence import Rivals, WiggleEvidence

# A curve may be as rough as a test at this level would not reject.
_LEVEL = 0.05


@dataclass(frozen=True)
class Errors:
    """The centres of some intervals, their standard errors and their degrees of freedom."""

    centre: Array
    se: Array
    df: Array

    @classmethod
    def of(cls, found: Contrasts) -> Errors:
        """Those that a band would give."""
        return cls(found.estimate + found.shift, found.se, found.df)


def _rivals(cov: Array, estimate: Array) -> Rivals:
    """What an unbiased estimate of a curve's wiggles says of their variance."""
    information = linalg.pseudo_inverse(cov)
    return WiggleEvidence(information, information @ estimate, np.ones(len(cov)), 0).fitted()


def _roughest(shapes: Shapes, noise: float) -> Array:
    """The covariance of all the wiggles, with each curve's variance at its upper limit."""
    bends = shapes.order == 2
    cov, coef = noise * shapes.model_cov[np.ix_(bends, bends)], shapes.coef[bends]
    curves = [np.flatnonzero(shapes.owner[bends] == j) for j in np.unique(shapes.owner[bends])]
    prior, excess = np.zeros(cov.shape), special.chdtri(1, _LEVEL)
    for own in curves:
        root = _rivals(cov[np.ix_(own, own)], coef[own]).upper(excess)
        prior[np.ix_(own, own)] = root @ root.T
    # That left the other curves unsmoothed. Now that they have priors, more is known of each.
    precision = linalg.pseudo_inverse(cov + prior)
    for own in curves if len(curves) > 1 else ():
        given = linalg.pseudo_inverse(precision[block := np.ix_(own, own)])
        root = _rivals(given - prior[block], given @ precision[own] @ coef).upper(excess)
        prior[block] = root @ root.T
    return prior


def guarded(found: Contrasts, n_constant: int) -> Errors:
    """The errors of the roughest fit, for contrasts of the constants and the curves."""
    fit = found.fit
    shapes, noise = fit.tests.shapes, fit.variances.scale
    if shapes.matrix is None or not (bends := shapes.order == 2).any():
        return Errors.of(found)
    rows = np.zeros((len(found.matrix), len(shapes.coef)))
    rows[:, :n_constant] = found.matrix[:, :n_constant]
    rows[:, shapes.owner >= 0] = found.matrix[:, len(fit.params) :] @ shapes.matrix
    prior, across = _roughest(shapes, noise), noise * shapes.model_cov[:, bends]
    # The posterior mean is the unsmoothed estimate less its regression on the wiggles'.
    pull = rows @ across @ linalg.pseudo_inverse(across[bends] + prior)
    rows[:, bends] -= pull
    sampling = np.maximum(linalg.quadratic_rows(rows, shapes.cov), 1e-300)
    total = sampling + linalg.quadratic_rows(pull, prior)
    return Errors(rows @ shapes.coef, np.sqrt(total), found.sampling_df * (total / sampling) ** 2)
