"""A place for the ascent to start from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core import linalg, memory
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine import failures
from semivc.engine.marginal.ascent import Iterate
from semivc.engine.marginal.integrators import Laplace
from semivc.engine.marginal.modes import Infeasible
from semivc.engine.marginal.nodes import integrator_for
from semivc.engine.marginal.predictors import Predictors
from semivc.engine.parts import Part


def check_size(design: Design, width: int, of_parts: int) -> None:
    """Refuse a likelihood whose working arrays cannot fit in memory."""
    terms, effects = design.terms, len(design.terms.random)
    sizes = [len(terms.random_columns(k)) for k in range(len(design.factors))]
    levels = sum(q * len(factor) for q, factor in zip(sizes, design.factors))
    parameters = len(design.family.parameters) + 1 + effects * (effects + 1) // 2 + of_parts
    largest = int(design.factors[0].sizes.max()) if len(sizes) == 1 else 0
    by_row = design.nobs * (45 + 12 * effects + 3 * parameters)
    memory.require(by_row + 3 * width * (levels + largest), "the likelihood")


def _nearest(x: Predictors, target: Array, weights: Array) -> Array:
    """Least-squares coefficients, with a ridge that keeps those of empty stretches small."""
    gram = x.gram(weights)
    inverse = linalg.pseudo_inverse(gram + 1e-13 * np.diag(np.diag(gram)))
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


def cold(
    design: Design, options: Options, x: Predictors, scale: float | None, **parts: Part
) -> Iterate:
    """A start from the response itself, or from its mean if the link allows no other."""
    family, offset, weights = design.family, design.x.offset, design.weights
    for target in family.starts(design.response, offset):
        coef = _nearest(x, target - offset, weights)
        eta = offset + x @ coef
        try:
            started = family.started(design.response, eta, scale)
            integrator = integrator_for(design, started, options.integration).with_parts(parts)
            parameters = started.parameters
            if isinstance(integrator, Laplace):
                parameters = np.concatenate([parameters, _first_roots(integrator, started, eta)])
            own = (part.nearest(started.rows[name]) for name, part in parts.items())
            parameters = np.concatenate([parameters, *own])
            return Iterate(integrator, x, coef, integrator(eta, parameters))
        except Infeasible:
            continue
    raise failures.out_of_range(design)


def warm(design: Design, x: Predictors, old: Iterate, **parts: Part) -> Iterate:
    """The nearest iterate to an earlier one, on another model matrix or with some other parts."""
    point, offset, places = old.point, design.x.offset, old.integrator.of_parts
    integrator = old.integrator.with_parts(old.integrator.parts | parts)
    own = (
        parts[name].nearest(point.family.rows[name]) if name in parts else point.parameters[place]
        for name, place in places.items()
    )
    target = point.eta - offset
    parameters = np.concatenate([point.parameters[: integrator.of_roots.stop], *own])
    if x.centred:
        parameters[: integrator.own] -= target.mean()
        target -= target.mean()
    coef = _nearest(x, target, (old.curvature or old.measured(False).hessian).weights)
    point = integrator(offset + x @ coef, parameters, point)
    return replace(old, integrator=integrator, x=x, coef=coef, point=point, curvature=None)
