"""Detail that a curve's basis is too coarse to hold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import cast

import numpy as np
from scipy import fft, ndimage, special

from semivc.core import spectral
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.engine.penalty.penalised import PenalisedSolution, penalised
from semivc.engine.working import WorkingFit
from semivc.smoothing.evidence import WiggleEvidence
from semivc.smoothing.smooth import Smooth

# A curve may fill this share of its basis. See docs/studies/constants.md.
_FULL_SHARE = 0.5
# Residuals are summed in this many bins along the index, from at most about this many rows.
_BINS, _ROWS = 512, 50_000
# The chance that noise alone passes for detail, in each octave.
_LEVEL = 1e-4


def _roughest_signal(solution: PenalisedSolution, curve: int) -> float:
    """The mean square in the roughest third of a curve's wiggles, over that of noise."""
    problem, own = solution.problem, solution.space.wiggles(curve)
    coef = solution.inner @ problem.score
    noise = problem.scale or (problem.total - problem.score @ coef) / problem.df
    found = WiggleEvidence.of(solution.inner, solution.problem.gram, coef, solution.ridge, own, 1)
    sizes, axes = spectral.eigh(found.information)
    squares = (found.score @ axes) ** 2 / np.maximum(sizes, 1e-14 * sizes[-1])
    return squares[: len(sizes) // 3].mean() / max(noise, 1e-300) if len(sizes) >= 3 else 0.0


def filled(work: WorkingFit, curves: Sequence[int]) -> list[int]:
    """Those curves that use much of their basis, and whose roughest third still carries signal."""
    solution, bases = penalised(work), work.matrix.bases
    levels = solution.space.masses  # A centred curve's is counted, whichever term holds it.
    return [
        j
        for j in curves
        if solution.curve_edf[j] + (j in levels) > _FULL_SHARE ** bases[j].dimension * bases[j].size
        and _roughest_signal(solution, j) > 2
    ]


@cache
def _octaves(size: int) -> tuple[Array, Array, Array]:
    """The doubled sizes, the frequencies that each can follow, and the critical power between.

    A spline follows about three quarters as many half cycles as it has functions.
    """
    doubled = size * 2 ** np.arange(int(np.log2(max(_BINS / size, 1))) + 1)
    edges = (0.75 * doubled).astype(int)
    return doubled, edges, special.chdtri(np.diff(edges), _LEVEL)


def _size_for(sums: Array, size: int) -> int:
    """The size of basis that holds the strongest octave of these binned scores, if one stands out.

    Each bin is measured against its neighbours, which allows for clusters and a changing variance.
    """
    spread = np.sqrt(np.maximum(ndimage.uniform_filter1d(sums**2, _BINS // 16), 0))
    even = np.divide(sums, spread, out=np.zeros(_BINS), where=spread > 1e-6 * spread.max())
    power = np.cumsum(fft.dct(even, norm="ortho") ** 2) / max(np.mean(even**2), 1e-300)
    doubled, edges, critical = _octaves(size)
    excess = np.diff(power[edges - 1]) - critical
    return int(doubled[1 + excess.argmax()]) if excess.max(initial=0) > 0 else size


def sizes(work: WorkingFit, ripples: Mapping[int, Array]) -> dict[int, int]:
    """For those curves whose residuals ripple along the index, the sizes that would follow them."""
    bases = work.matrix.bases
    found = {j: _size_for(sums, bases[j].size) for j, sums in ripples.items()}
    return {j: size for j, size in found.items() if size > bases[j].size}


def ripples(design: Design, work: WorkingFit, curves: Sequence[int], nobs: int) -> dict[int, Array]:
    """Each curve's scores, summed in bins along its index. The data have `nobs` rows in all."""
    bases, terms = cast("list[Smooth]", work.matrix.bases), design.terms
    curves = [j for j in curves if bases[j].dimension == 1]
    if not curves or design.instruments:
        return {}
    rows = slice(None, None, nobs // _ROWS + 1)
    # Whitening is a projection under fixed effects, so it has been done already. Done twice to
    # serial errors, it would leave fast swings of its own.
    once = terms.absorbed or design.cov_struct in ("ar1", "arma11")
    solved = work.white_resid if once else work.linear.covariance.solved(work.resid)
    scores = solved[rows] * work.linear.root_weights[rows]
    bins, sums = {}, {}
    for j in curves:
        if (i := terms.curve_index[j]) not in bins:
            place = bases[j].position(terms.domains[i].points(design.x.index)[rows])
            bins[i] = np.minimum(place * _BINS, _BINS - 1).astype(np.intp)
        own = work.curve_scores(design, j)
        own = scores * design.x.varying[rows, j] if own is None else own[rows]
        sums[j] = np.bincount(bins[i], own, _BINS)
    return sums
