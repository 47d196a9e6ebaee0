"""How the random effects are integrated out, and with how many nodes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core import limits
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine.marginal.ascent import Position, Step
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


class NodeCheck:
    """Adds quadrature nodes while they make a difference. `error` is the difference that is left,
    in standard errors."""

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.wanted, self.error = design, options.integration == "auto", 0.0
        self.checked: Array | None = None

    def _due(self, position: Position, step: Step, count: int) -> bool:
        """Once the variances are nearly known or slow to settle, and again if they move on."""
        own, unit = position.integrator.own, position.unit
        roots = np.abs(position.point.parameters[own:]) / unit
        size = max(roots.max(), 1)
        if self.checked is not None and np.abs(roots - self.checked).max() < 0.15 * size:
            return False
        if np.abs(step.parameters[own:]).max() > 0.1 * size * unit and count % 5 != 4:
            return False
        self.checked = roots
        return True

    def __call__(self, position: Position, step: Step, count: int) -> Position:
        """The position itself, or the same place with more nodes."""
        rule, design = position.integrator, self.design
        if not (self.wanted and isinstance(rule, Quadrature) and self._due(position, step, count)):
            return position
        # Each cluster adds to the log-likelihood's error, but alike for the models compared.
        slack = max(1, len(design.factors[0]) / 500)
        for nodes in LADDERS[rule.effects]:
            if nodes <= rule.count or not affordable(design, nodes):
                continue
            finer, point = rule.with_nodes(nodes), position.point
            trial = finer(point.eta, point.parameters, point, True)
            self.error = position.distance(trial)
            if max(self.error, abs(trial.value - point.value) / slack) < _ACCURATE:
                break
            position = replace(position, integrator=finer, point=trial, stale=True)
        return position
