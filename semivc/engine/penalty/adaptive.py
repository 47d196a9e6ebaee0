"""Suiting each smooth's penalty to its shape, from the cross-products alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semivc.engine.penalty.penalised import Doubt, PenalisedSolution, PenalisedSolver, penalised
from semivc.engine.penalty.unsmoothed import stiffening
from semivc.engine.working import WorkingFit
from semivc.smoothing.evidence import WiggleEvidence
from semivc.smoothing.smooth import Smooth


def doubts(work: WorkingFit, bases: Sequence[Smooth], noise: float) -> tuple[Doubt, ...]:
    """The rival priors of each penalised smooth. `noise` is the dispersion."""
    solution = penalised(work)
    space, coef, found = solution.space, solution.inner @ solution.problem.score, []
    row = stiffening(work, space) @ space.matrix
    pull = solution.inner @ row
    whole = solution.inner - np.outer(pull, pull / (1 + pull @ row))
    gram = solution.problem.gram + np.outer(row, row)
    for j in space.penalised:
        own = space.wiggles(j)
        evidence = WiggleEvidence.of(whole, gram, coef, solution.ridge, own, noise)
        found.append(Doubt(j, space.matrix[:, own], bases[j].rivals(evidence)))
    return tuple(found)


def adapted(
    solution: PenalisedSolution, bases: Sequence[Smooth], noise: float
) -> PenalisedSolver | None:
    """A solver whose penalties suit each smooth better, or None if the present ones will do."""
    space, problem = solution.space, solution.problem
    chosen = (doubt for doubt in solution.solver.doubts if solution.solver.chooses(doubt.curve))
    found = {doubt.curve: bases[doubt.curve].adapted(doubt.rivals) for doubt in chosen}
    if not (roots := {j: root for j, root in found.items() if root is not None}):
        return None
    change = np.eye(len(problem.score))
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
