"""Suiting each smooth's penalty to its shape, from the cross-products alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semivc.engine.penalty.penalised import PenalisedSolution, PenalisedSolver
from semivc.smoothing.evidence import WiggleEvidence
from semivc.smoothing.smooth import Smooth


def adapted(
    solution: PenalisedSolution, bases: Sequence[Smooth], noise: float
) -> PenalisedSolver | None:
    """A solver whose penalties suit each smooth better, or None if the present ones will do.

    `noise` is the dispersion.
    """
    space, problem = solution.space, solution.problem
    coef, roots = solution.inner @ problem.score, {}
    for j in space.penalised:
        own = space.wiggles(j)
        inner = solution.inner[np.ix_(own, own)]
        evidence = WiggleEvidence.of(inner, coef[own], solution.ridge[own], noise)
        if (root := bases[j].adapted(evidence)) is not None:
            roots[j] = root
    if not roots:
        return None
    change = np.eye(len(coef))
    for j, root in roots.items():
        change[np.ix_(space.wiggles(j), space.wiggles(j))] = root
    # Each new prior has one smoothing parameter, which starts where the evidence put it.
    owners = np.array(space.group_owner)
    new = np.isin(owners, list(roots))
    kept = ~new | (np.diff(owners, prepend=-1) > 0)
    groups = np.where(new[:, None], [space.wiggles(j) for j in owners], space.groups)[kept]
    reference = replace(problem, gram=change.T @ problem.gram @ change, groups=groups).reference
    old = solution.solver.log_penalty
    assert old is not None
    return replace(
        solution.solver,
        space=replace(space, matrix=space.matrix @ change, groups=groups),
        log_penalty=np.where(new[kept], np.log(noise / reference), old[kept]),
    )
