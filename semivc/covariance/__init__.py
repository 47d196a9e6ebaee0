"""Within-cluster covariance structures behind one interface. Arrays only."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from semivc.core.design import Design
from semivc.core.groupings import innermost
from semivc.covariance.absorbed import Absorbed
from semivc.covariance.base import Covariance, Independence
from semivc.covariance.dense import Known, Unstructured
from semivc.covariance.exchangeable import Exchangeable
from semivc.covariance.mixed.one_factor import RandomEffects
from semivc.covariance.mixed.reml import MixedEffects
from semivc.covariance.mixed.terms import RandomTerm
from semivc.covariance.serial import Serial


def _serial(design: Design, nugget: bool) -> Serial:
    """Beside random effects, the errors are stationary and run within the panel unit."""
    assert design.time is not None
    if not design.factors:
        return Serial(design.clusters, design.time, nugget, trend=design.family.gaussian)
    codes = design.factors[innermost(design.factors)].codes
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    return Serial(design.clusters, design.time, nugget, trend=False, starts=starts)


def _unstructured(design: Design) -> Unstructured:
    assert design.time is not None
    return Unstructured(design.clusters, design.time)


def _known(design: Design) -> Known:
    assert design.known is not None
    return Known(design.clusters, design.known)


@dataclass(frozen=True)
class Structure:
    """A named working covariance: whether it needs times, and may stand beside random effects."""

    start: Callable[[Design], Covariance]
    timed: bool = False
    beside_bars: bool = False


STRUCTURES = {
    "independence": Structure(lambda design: Independence(design.clusters), beside_bars=True),
    "exchangeable": Structure(lambda design: Exchangeable(design.clusters)),
    "ar1": Structure(partial(_serial, nugget=False), timed=True, beside_bars=True),
    "arma11": Structure(partial(_serial, nugget=True), timed=True, beside_bars=True),
    "unstructured": Structure(_unstructured, timed=True),
}
KNOWN = Structure(_known)


def initial_covariance(design: Design) -> Covariance:
    """The structure that a design asks for, at its starting values."""
    terms, clusters, root_weights = design.terms, design.clusters, design.root_weights
    if terms.absorbed:
        return Absorbed(clusters, design.factors, design.weights, root_weights)
    errors = STRUCTURES.get(design.cov_struct, KNOWN).start(design)
    if not terms.random:
        return errors
    random = [RandomTerm(design, k) for k in range(len(design.factors))]
    serial = errors if isinstance(errors, Serial) else None
    if design.one_level and not serial and not any(terms.random_wiggles):
        return RandomEffects(clusters, random[0]).reweighted(root_weights)
    return MixedEffects(clusters, design.factors, random, serial).reweighted(root_weights)
