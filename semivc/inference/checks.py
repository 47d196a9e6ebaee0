"""Fits that need care, each with its cause and remedy."""

from __future__ import annotations

from semivc.core.design import Design
from semivc.engine.failures import REMEDY, saturated
from semivc.inference.record import Fit

_FEW_CLUSTERS = 10


def cautions(design: Design, fit: Fit) -> list[str]:
    """What a user must be warned of."""
    found, count = [], len(design.clusters)
    if not fit.converged:
        found.append(
            "The fit did not converge, so do not rely on it. Raise maxiter, or simplify the model."
        )
    if design.terms.group and count < _FEW_CLUSTERS:
        found.append(
            f"There are only {count} clusters, too few for cluster-robust bands and tests or for "
            "variance components to be reliable. Consider entering them as a factor."
        )
    if fit.rows is not None and (rows := int(saturated(design, fit.rows.eta).sum())):
        found.append(
            f"In {rows} rows the fitted mean is at the edge of its range. Unless a covariate is "
            f"extreme there, that is near separation, and some coefficient is too large. {REMEDY}"
        )
    return found
