"""Residuals that are standard normal if the model is right."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.core.supports import COUNTS
from semivc.engine.fitting import obstacle
from semivc.engine.working import WorkingFit
from semivc.likelihoods.exponential import whole


def _quantile_residuals(design: Design, work: WorkingFit, seed: int) -> Array | None:
    """Dunn and Smyth's (1996), which spread each jump of the distribution function at random.

    Random effects are drawn once from their posterior (Waagepetersen 2006). Their predictions
    would not do: those follow the data, and leave residuals that are too small.
    """
    # Its own stream, so that data simulated from the same seed are not met again.
    rng = np.random.default_rng([seed, 1996])
    family, eta = work.family(design), work.conditional_eta(rng)
    if (bounds := family.probabilities(design.response, eta)) is None:
        return None
    share = bounds[0] + rng.random(len(eta)) * (bounds[1] - bounds[0])
    return special.ndtri(np.clip(share, 1e-16, 1 - 1e-16))  # kept finite


def standardized(design: Design, options: Options, work: WorkingFit, scale: float) -> Array:
    """Quantile residuals for a discrete or censored response, and otherwise whitened ones."""
    pql = options.integration == "pql" and design.terms.random
    if design.family.quantile_residuals and not pql and design.family.known_scale in (None, scale):
        with np.errstate(all="ignore"):
            if (found := _quantile_residuals(design, work, options.seed)) is not None:
                return found
    if design.sampling and not design.survival:  # Those weights say nothing of a row's variance.
        size = design.family.known_scale if scale == 1 else scale / design.weights.mean()
        return work.white_resid / design.root_weights / np.sqrt(size or scale)
    return work.white_resid / np.sqrt(scale)


def zeros(design: Design, options: Options, work: WorkingFit) -> tuple[float, float, float] | None:
    """For counts with no model of their zeros: how many are seen, how many are expected, and the
    standard deviation of the difference. Random effects are drawn as for quantile residuals."""
    family = design.family
    plain = family.support == COUNTS and not family.parts_of_mean and options.scale is None
    if not plain or design.endog.min() > 0 or obstacle(design, options) or not whole(design.endog):
        return None
    return counted_zeros(design, work, options.seed)


def counted_zeros(design: Design, work: WorkingFit, seed: int) -> tuple[float, float, float] | None:
    """The same for counts that need not have a zero."""
    eta = work.conditional_eta(np.random.default_rng([seed, 1995]))
    with np.errstate(all="ignore"):
        found = work.family(design).probabilities(replace(design.response, y=0 * design.endog), eta)
    if found is None:
        return None
    chance, weights, seen = found[1], design.weights, design.endog == 0
    variance = (weights if not design.sampling else weights**2) @ (chance * (1 - chance))
    if design.terms.group and not design.terms.random:
        sums = design.clusters.sum(weights * (seen - chance))
        variance = max(variance, len(sums) * sums.var())
    return float(weights @ seen), float(weights @ chance), float(np.sqrt(variance))
