"""Noise beyond the working model's, which REML would mistake for wiggles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.options import Options
from semivc.engine.fitting import converge, dispersion
from semivc.engine.penalty.penalised import penalised
from semivc.engine.working import WorkingFit


def _overdispersed(design: Design, work: WorkingFit) -> float | None:
    """The dispersion of counts, if it is 10% and three standard errors above what was assumed."""
    scale = work.normal.scale or 1
    noise, assumed = (dispersion(design, work) or 0) * scale, penalised(work).solver.noise or scale
    return noise if noise > assumed * (1.1 + 3 * np.sqrt(2 / work.normal.df)) else None


def _clustered(design: Design, work: WorkingFit) -> float | None:
    """The noise in the penalised directions, if clustering makes it exceed the dispersion."""
    clusters = design.clusters
    alone = clusters.sizes[-1] == 1 and not design.sampling
    if not work.linear.covariance.independent or alone:
        return None
    weight, observed = penalised(work).bias_cov(), 0.0
    expected = float((weight * work.normal.gram).sum())
    for block in clusters.blocks(work.matrix.width):
        scores = (linalg.transpose(block.take(work.resid)) @ work.white_rows(block))[:, 0]
        observed += linalg.quadratic_rows(scores, weight).sum()
    return observed / expected if observed > work.scale * expected > 0 else None


def with_true_noise(design: Design, options: Options, work: WorkingFit) -> WorkingFit:
    """The fit again, with its smoothness judged by the noise that its residuals show.

    A fit that is too rough hides some of that noise, so it is measured again after smoothing.
    """

    def refitted(noise: float) -> WorkingFit:
        solver = replace(penalised(work).solver, noise=noise)
        return converge(design, options, work.matrix, solver, work.following)

    if options.penalty is not None or not penalised(work).space.penalised:
        return work
    for _ in range(3):
        if options.integration == "pql" or (noise := _overdispersed(design, work)) is None:
            break
        work = refitted(noise)
    overdispersion = penalised(work).solver.noise or 0.0
    for _ in range(2):
        if (noise := _clustered(design, work)) is None:
            break
        work = refitted(max(noise, overdispersion))
    return work
