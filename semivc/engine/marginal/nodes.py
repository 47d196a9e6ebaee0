"""How the random effects are integrated out, and with how many nodes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core import limits
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.options import Options
from semivc.engine.marginal.ascent import Increment, Iterate
from semivc.engine.marginal.integrators import Independent, Laplace
from semivc.engine.marginal.quadrature import LADDERS, Quadrature
from semivc.errors import SemivcError

# More nodes may move no estimate by this many standard errors, nor the log-likelihood by this.
_ACCURATE = 0.005
# Rows times nodes: in all, beyond which "auto" goes no further, and in one level, for memory.
_AUTO_CELLS, _LEVEL_CELLS = 300_000_000, 20_000_000
_MOST_NODES = 10_000


def affordable(design: Design, count: int) -> bool:
    """Whether ``"auto"`` may use this many nodes for each effect."""
    nodes = count ** len(design.terms.random)
    largest = int(design.factors[0].sizes.max())
    return nodes * design.nobs <= _AUTO_CELLS and nodes * largest <= _LEVEL_CELLS


def integrator_for(design: Design, family: Family, integration: str | int) -> Independent:
    """Quadrature for one factor with few effects, and otherwise Laplace's approximation."""
    effects = len(design.terms.random)
    ladder = LADDERS.get(effects) if len(design.factors) == 1 else None
    if not effects:
        return Independent(design, family)
    if integration == "auto" and ladder and affordable(design, ladder[0]):
        return Quadrature(design, family, ladder[0])
    if isinstance(integration, str) or integration == 1:
        return Laplace(design, family)
    if not ladder:
        raise SemivcError(
            f"integration={integration} asks for quadrature, which serves one grouping factor with "
            f"at most {max(LADDERS)} random effects. Use integration='laplace'."
        )
    nodes, remedy = max(integration, ladder[0]) ** effects, "Use fewer nodes, or 'laplace'."
    limits.check(nodes, _MOST_NODES, "quadrature nodes", remedy)
    largest = int(design.factors[0].sizes.max())
    limits.check(nodes * largest, _LEVEL_CELLS, "cells (nodes times one cluster's rows)", remedy)
    return Quadrature(design, family, int(integration))


def _due(here: Iterate, step: Increment) -> bool:
    """Once the variances are nearly known, and again if they move on."""
    own = here.integrator.of_roots
    roots = np.abs(here.point.parameters[own])
    size = max(roots.max(), here.unit)
    if here.checked is not None and np.abs(roots - here.checked).max() < 0.15 * size:
        return False
    return bool(np.abs(step.parameters[own]).max() < 0.1 * size)


def refined(design: Design, options: Options, here: Iterate, step: Increment) -> Iterate:
    """The same iterate, with more quadrature nodes while those make a difference."""
    rule = here.integrator
    if not (options.integration == "auto" and isinstance(rule, Quadrature) and _due(here, step)):
        return here
    here = replace(here, checked=np.abs(here.point.parameters[rule.of_roots]))
    # Each cluster adds to the log-likelihood's error, but alike for the models compared.
    slack = max(1, len(design.factors[0]) / 500)
    for nodes in LADDERS[rule.effects]:
        if nodes <= rule.count or not affordable(design, nodes):
            continue
        finer, point = rule.with_nodes(nodes), here.point
        trial = finer(point.eta, point.parameters, point, True)
        here = replace(here, error=here.distance(trial))
        if max(here.error, abs(trial.value - point.value) / slack) < _ACCURATE:
            break
        here = replace(here, integrator=finer, point=trial)
    return here
