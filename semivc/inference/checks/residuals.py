"""Residuals that are standard normal if the model is right."""

from __future__ import annotations

import numpy as np
from scipy import special

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine.marginal.fitting import MarginalFit
from semivc.engine.working import WorkingFit

_EDGE = 1e-16


def _quantile_residuals(design: Design, work: WorkingFit, seed: int) -> Array | None:
    """Dunn and Smyth's (1996), which spread each jump of the distribution function at random.

    Random effects are drawn once from their posterior (Waagepetersen 2006). Their predictions
    would not do: those follow the data, and leave residuals that are too small.
    """
    # Its own stream, so that data simulated from the same seed are not met again.
    rng = np.random.default_rng([seed, 1996])
    family, eta = design.family, work.linear.eta
    if isinstance(work, MarginalFit):
        family, (integrator, point) = work.family, (work.iterate.integrator, work.iterate.point)
        if not (family.discrete or family.side):
            return None
        eta = point.eta + work.level + integrator.posterior_draw(point, rng)
    if (bounds := family.probabilities(design.response, eta)) is None:
        return None
    share = bounds[0] + rng.random(len(eta)) * (bounds[1] - bounds[0])
    return special.ndtri(np.clip(share, _EDGE, 1 - _EDGE))


def standardized(design: Design, options: Options, work: WorkingFit, scale: float) -> Array:
    """Quantile residuals for a discrete or censored response, and otherwise whitened ones."""
    quasi = design.family.unit_scale and scale != 1
    if not (
        design.family.linear or quasi or (options.integration == "pql" and design.terms.random)
    ):
        with np.errstate(all="ignore"):
            if (found := _quantile_residuals(design, work, options.seed)) is not None:
                return found
    return work.white_resid / np.sqrt(scale)
