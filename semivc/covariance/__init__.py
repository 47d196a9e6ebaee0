"""Within-cluster covariance structures behind one interface. Arrays only."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from semivc.core.design import Design
from semivc.core.groupings import innermost
from semivc.core.supports import REAL
from semivc.covariance.absorbed import Absorbed
from semivc.covariance.arma import Arma
from semivc.covariance.base import Covariance, Independence
from semivc.covariance.dense import Known
from semivc.covariance.exchangeable import Exchangeable
from semivc.covariance.mixed.effects import RandomEffects
from semivc.covariance.mixed.factors import EffectColumns
from semivc.covariance.mixed.layout import EffectLayout
from semivc.covariance.mixed.one_factor import OneFactor
from semivc.covariance.mixed.terms import RandomTerm
from semivc.covariance.projection import absorbed_factors
from semivc.covariance.schedule import Schedule
from semivc.covariance.serial import Serial
from semivc.covariance.unstructured import Restricted, Unstructured


def _serial(design: Design, nugget: bool) -> Serial:
    """Beside random effects or a formula for the variance, and in one series, the errors are
    stationary and estimated by REML."""
    assert design.time is not None
    starts, trend = design.clusters.edges[:-1], design.family.support == REAL and not design.factors
    restricted = design.terms.series or bool(design.terms.parts)
    trend = trend and not restricted
    if design.factors:
        starts = np.flatnonzero(
            np.diff(design.factors[innermost(design.factors)].codes, prepend=-1)
        )
    schedule = Schedule.of(design.time, starts, trend)
    kind = Arma if nugget and schedule.spacing and not schedule.tied else Serial
    found = kind.starting(design.clusters, schedule, nugget)
    return replace(found, restricted=restricted)


def _unstructured(design: Design) -> Unstructured:
    assert design.time is not None
    found = Unstructured.starting(design.clusters, design.time)
    if not design.family.linear:
        return found
    return replace(found, fallback=True) if found.obstacle else Restricted.of(found)


def _known(design: Design) -> Known:
    assert design.known is not None
    return Known(design.clusters, design.known)


@dataclass(frozen=True)
class Structure:
    """A named working covariance: whether it needs times, and whether it is `serial`, and so may
    stand beside random effects or without clusters."""

    start: Callable[[Design], Covariance]
    timed: bool = False
    serial: bool = False


STRUCTURES = {
    "independence": Structure(lambda design: Independence(design.clusters)),
    "exchangeable": Structure(lambda design: Exchangeable(design.clusters)),
    "ar1": Structure(partial(_serial, nugget=False), timed=True, serial=True),
    "arma11": Structure(partial(_serial, nugget=True), timed=True, serial=True),
    "unstructured": Structure(_unstructured, timed=True),
}
KNOWN = Structure(_known)


def initial_covariance(design: Design) -> Covariance:
    """The structure that a design asks for, at its starting values."""
    terms, clusters, root_weights = design.terms, design.clusters, design.root_weights
    if terms.absorbed:
        return Absorbed(clusters, absorbed_factors(design), root_weights)
    errors = STRUCTURES.get(design.cov_struct, KNOWN).start(design)
    if not terms.random:
        return errors
    random = tuple(RandomTerm(design, k) for k in range(len(design.factors)))
    layout = EffectLayout(design.factors, [len(term.names) for term in random])
    effects = EffectColumns(layout, random, root_weights)
    roots = tuple(np.eye(q) / (2 * np.mean(root_weights)) for q in layout.widths)
    if isinstance(errors, Serial):
        return RandomEffects(clusters, effects, roots, errors)
    return (OneFactor if design.one_level else RandomEffects)(clusters, effects, roots)
