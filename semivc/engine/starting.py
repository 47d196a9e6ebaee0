"""The integrator that a design calls for, and a place for the ascent to start from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core import limits, linalg
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine import failures
from semivc.engine.ascent import Position
from semivc.engine.integrators import Independent, Laplace, Predictors, response_of
from semivc.engine.modes import Infeasible
from semivc.engine.quadrature import LADDERS, Quadrature
from semivc.errors import SemivcError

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


def _nearest(x: Predictors, target: Array, weights: Array) -> Array:
    """Least-squares coefficients, with a ridge that keeps those of empty stretches small."""
    gram = x.gram(weights)
    inverse = linalg.generalized_inverse((gram + 1e-13 * np.diag(np.diag(gram)))[None])[0][0]
    return inverse @ x.project(weights * target)


def _first_roots(integrator: Laplace, family: Family, eta: Array) -> Array:
    """Uncorrelated effects, whose variances follow from a few of MacKay's (1992) updates."""
    unit, mode = family.unit(eta), None
    sizes = [np.full(len(own), unit / np.sqrt(len(own))) for own in integrator.columns]
    for _ in range(3):
        a = integrator.loadings([np.diag(size) for size in sizes])
        mode = integrator.find(family, eta, a, mode)
        effects, blocks = integrator.layout.split(mode.u), mode.system.blocks()
        for size, u, block in zip(sizes, effects, blocks):
            explained = (1 - np.einsum("aam->am", block)).sum(axis=1)
            size *= np.clip(np.sqrt((u**2).sum(axis=0) / explained), 0.3, 5)
    return np.concatenate(
        [term.parameters(np.diag(size)) for term, size in zip(integrator.terms, sizes)]
    )


def cold(design: Design, options: Options, x: Predictors, scale: float | None) -> Position:
    """A start from the response itself, or from its mean if the link allows no other."""
    family, y, offset = design.family, design.endog, design.x.offset
    crude, weights = family.start(y), design.weights
    targets = [crude, np.full(len(y), crude.mean())]
    if not family.ordered:
        level = np.full(len(y), family.start(np.array([np.average(y, weights=weights)] * 2))[0])
        if family.link_name == "log":
            level += offset - np.log(np.average(np.exp(offset), weights=weights))
        # One step of iterated least squares from a constant is all that a binary response allows.
        stepped = level + family.working(y, level)[0]
        targets = [stepped if family.binomial or family.side else crude, level]
    for target in targets:
        coef = _nearest(x, target - offset, weights)
        eta = offset + x @ coef
        try:
            started = family.started(response_of(design), eta, scale)
            integrator = integrator_for(design, started, options.integration)
            parameters = started.parameters
            if isinstance(integrator, Laplace):
                parameters = np.concatenate([parameters, _first_roots(integrator, started, eta)])
            return Position(integrator, x, coef, integrator(eta, parameters))
        except Infeasible:
            continue
    raise failures.out_of_range(design)


def warm(design: Design, x: Predictors, old: Position) -> Position:
    """The nearest position to an earlier one, on another model matrix."""
    assert old.curvature is not None
    point, offset = old.point, design.x.offset
    target, parameters = point.eta - offset, point.parameters.copy()
    if x.centred:
        parameters[: old.integrator.own] -= target.mean()
        target -= target.mean()
    coef = _nearest(x, target, old.curvature.weights)
    point = old.integrator(offset + x @ coef, parameters, point)
    return replace(old, x=x, coef=coef, point=point, curvature=None)
