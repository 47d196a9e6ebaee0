"""Noise beyond the working model's, which REML would mistake for wiggles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.options import Options
from semivc.engine.fitting import dispersion, refit
from semivc.engine.linearisation import Linearisation
from semivc.engine.penalty.penalised import PenalisedSolver, penalised
from semivc.engine.working import WorkingFit
from semivc.inference.errors.clustering import dense_rows, regrouped
from semivc.inference.errors.sandwich import EXACT_CLUSTERS, deleted_residuals

# Single rows keep the model's dispersion unless the noise is this many times as large.
_MARGIN = 1.5
# Speed only: more single rows than this are taken at the model's word.
_MANY_ROWS = 20_000
Measure = Callable[[WorkingFit], float | None]
Refit = Callable[[WorkingFit, PenalisedSolver], WorkingFit]


def _overdispersed(design: Design, work: WorkingFit) -> float | None:
    """The dispersion of counts, if it is 10% and three standard errors above what was assumed."""
    scale = work.normal.scale or 1
    noise, assumed = (dispersion(design, work) or 0) * scale, penalised(work).solver.noise or scale
    return noise if noise > assumed * (1.1 + 3 * np.sqrt(2 / work.normal.df)) else None


def _alone(design: Design) -> bool:
    """Whether the rows are independent, and each has the information that its weight claims."""
    weighted = design.sampling or (design.survival and (design.weights != 1).any())
    return design.clusters.sizes[-1] == 1 and not weighted and design.second_way is None


def _regression(design: Design, work: WorkingFit, grouping: Grouping | None) -> Linearisation:
    """The whitened rows and residuals, in the design's clusters or in another grouping's."""
    solution, others = work.solution, work.coupling.scores
    if others is not None or design.survival:
        model = work.linearisation(design)
    else:
        arrays = work.white_rows, work.white_resid, work.normal.gram, solution.bread
        model = Linearisation(design.clusters, *arrays)
    if grouping is None:
        return model
    return regrouped(model, dense_rows(model), model.resid, grouping)[0]


def observed_noise(design: Design, work: WorkingFit, grouping: Grouping | None, few: bool) -> float:
    """The noise that one clustering's scores show in the penalised directions.

    It is a sum over the clusters. If they are `few`, each one's residuals are those of the fit
    without it, or a curve that has followed the clusters would hide their noise.
    """
    solution, total = penalised(work), 0.0
    weight = solution.bias_cov()
    model = _regression(design, work, grouping)
    for block in model.clusters.blocks(len(weight)):
        resid = model.residuals(block, x := model.rows(block))
        resid = deleted_residuals(x, resid, model.fitted_cov) if few else resid
        scores = model.scores(block, x, resid)
        total += linalg.quadratic_rows(scores, weight).sum()
    return total / max(float((weight * work.normal.gram).sum()), 1e-300)


def _clustered(design: Design, work: WorkingFit) -> float | None:
    """The noise in the penalised directions, if clustering makes it exceed the dispersion."""
    terms, second = design.terms, design.second_way
    beyond_effects = terms.absorbed and (second is not None or terms.group not in terms.factors)
    if _alone(design) or not (work.linear.covariance.independent or beyond_effects):
        return None
    ways = [None] if second is None else [None, second]
    few = (len(way or design.clusters) <= EXACT_CLUSTERS for way in ways)
    noise = max(map(partial(observed_noise, design, work), ways, few))
    return noise if noise > work.scale else None


def _inflation(design: Design, work: WorkingFit) -> float:
    """What leverage alone adds to that: a deleted residual's variance is 1 / (1 - h) times more."""
    solution = penalised(work)
    x = dense_rows(_regression(design, work, None))
    weights, leverage = (linalg.quadratic_rows(x, m) for m in (solution.bias_cov(), solution.bread))
    return float(weights @ (1 / (1 + 1e-9 - leverage)) / weights.sum())


def _uneven(design: Design, work: WorkingFit) -> float | None:
    """The same for single rows whose variance is far larger where they are sparse."""
    if not _alone(design) or design.family.known_scale or design.nobs > _MANY_ROWS:
        return None
    if not (noise := observed_noise(design, work, None, True)) > _MARGIN * work.scale:
        return None
    return noise if noise > _MARGIN * work.scale * _inflation(design, work) else None


def _remeasured(
    options: Options, work: WorkingFit, measure: Measure, again: Refit, rounds: int
) -> WorkingFit:
    """A fit that is too rough hides some of the noise, so it is measured again if smoothing
    took a degree of freedom away."""
    if options.common_penalty is not None or not penalised(work).space.penalised:
        return work
    least = penalised(work).solver.noise or 0.0
    for _ in range(rounds):
        if (noise := measure(work)) is None:
            break
        solver = replace(penalised(work).solver, noise=max(noise, least))
        before, work = work.solution.edf, again(work, solver)
        if before - work.solution.edf < 1:
            break
    return work


def with_true_noise(
    design: Design,
    options: Options,
    work: WorkingFit,
    again: Refit,
    clustered: Measure | None = None,
) -> WorkingFit:
    """The fit `again`, with its smoothness judged by the noise that its residuals show.

    `clustered` measures that in place of the design's own clusters.
    """
    if options.integration != "pql":
        work = _remeasured(options, work, partial(_overdispersed, design), again, 3)
    return _remeasured(options, work, clustered or partial(_clustered, design), again, 2)


def with_uneven_noise(design: Design, options: Options, work: WorkingFit) -> WorkingFit:
    """The same for single rows. Their basis must be final, or its misfit would pass for noise."""
    return _remeasured(options, work, partial(_uneven, design), partial(refit, design, options), 3)
