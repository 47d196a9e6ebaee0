"""The wild cluster bootstrap-t, with the smoothing and the working covariance held fixed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from semivc.core import parallel
from semivc.core.linalg import Array, transpose
from semivc.core.options import Options
from semivc.core.progress import progress_bar
from semivc.engine.linearisation import Linearisation

# Draws to a task. It is fixed, so that the draws do not depend on the number of workers.
_BATCH = 125
# Webb's six points, which give enough distinct samples even with few clusters.
_MULTIPLIERS = np.sqrt([0.5, 1.0, 1.5] * 2) * np.repeat([-1, 1], 3)


@dataclass(frozen=True)
class Draws:
    """Bootstrap errors of the joint coefficients, (B, P), and each draw's standard errors
    relative to the sample's, (B, contrasts)."""

    errors: Array
    ratios: Array


def _batch(
    model: Linearisation, scores: Array, bread: Array, contrasts: Array, task: tuple[int, int, int]
) -> tuple[Array, Array]:
    seed, number, count = task
    signs = np.random.default_rng([seed, number]).choice(_MULTIPLIERS, (len(scores), count))
    total = scores.T @ signs
    refit, own = bread @ total, scores @ contrasts
    variance, observed = np.zeros((contrasts.shape[1], count)), np.zeros(contrasts.shape[1])
    for block in model.clusters.blocks(max(len(bread), count * contrasts.shape[1] // 8)):
        x = model.rows(block)
        influence = transpose(x @ contrasts)
        drawn = own[block.clusters, :, None] * signs[block.clusters, None, :]
        variance += ((drawn - influence @ (x @ refit)) ** 2).sum(axis=0)
        observed += ((model.scores(block, x, model.residuals(block, x)) @ contrasts) ** 2).sum(
            axis=0
        )
    return total.T, np.sqrt(variance.T / np.where(observed > 0, observed, 1.0))


def wild_bootstrap(
    model: Linearisation,
    scores: Array,
    bread: Array,
    contrasts: Array,
    options: Options,
) -> Draws:
    """Resample by giving each cluster's leverage-corrected residuals a random multiplier.

    `bread` maps a score to the reported coefficients.
    """
    refit = model.fitted_cov if model.bread is None else model.bread
    starts = range(0, options.n_boot, _BATCH)
    tasks = [(options.seed, i, min(_BATCH, options.n_boot - a)) for i, a in enumerate(starts)]
    parts = []
    with progress_bar(options.progress, "Bootstrap", options.n_boot) as bar:
        work = partial(_batch, model, scores, refit, contrasts)
        for part in parallel.run(work, tasks, options.n_jobs):
            parts.append(part)
            bar.update(len(part[0]))
    totals, ratios = (np.concatenate(column) for column in zip(*parts))
    return Draws(totals @ bread.T, np.maximum(ratios, 1e-12))
