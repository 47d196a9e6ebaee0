"""Within-cluster covariance structures behind one interface. Arrays only."""

from __future__ import annotations

import numpy as np

from semivc.core.design import Design
from semivc.covariance.base import Covariance, Independence
from semivc.covariance.dense import Known, Unstructured
from semivc.covariance.intercepts import Absorbed, Exchangeable
from semivc.covariance.random_effects import RandomEffects
from semivc.covariance.serial import Serial
from semivc.covariance.terms import RandomTerm


def initial_covariance(design: Design) -> Covariance:
    """The structure that a design asks for, at its starting values."""
    terms, clusters, kind = design.terms, design.clusters, design.cov_struct
    if terms.random:
        effects = RandomEffects(clusters, RandomTerm(design, 0))
        return effects.reweighted(np.sqrt(design.weights))
    if terms.absorbed:
        return Absorbed(clusters, np.sqrt(design.weights))
    if design.known is not None:
        return Known(clusters, design.known)
    if kind == "independence":
        return Independence(clusters)
    if kind == "exchangeable":
        return Exchangeable(clusters)
    assert design.time is not None
    if kind == "unstructured":
        return Unstructured(clusters, design.time)
    return Serial(clusters, design.time, nugget=kind == "arma11", trend=design.family.gaussian)
