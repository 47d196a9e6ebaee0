"""How many basis functions a spline starts with, and when it needs more."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core.design import Design, Domain
from semivc.core.options import Options
from semivc.engine.penalty import detail
from semivc.engine.penalty.penalised import penalised
from semivc.engine.working import WorkingFit
from semivc.smoothing.kinds import kind_of
from semivc.smoothing.smooth import Smooth

# A basis grows from the first size to at most the second. See docs/studies/constants.md.
_START_SIZE, _LARGEST_SIZE = 20, 160
# Speed only: a model's bases stop growing at this many functions in all.
_MOST_COEFFICIENTS = 1500
# Each basis function adds instruments, and many instruments bias a fit towards least squares.
# The size is a judgement; docs/studies/panels.md gives the bias and coverage that result.
_INSTRUMENTED_SIZE = 8


def starting_size(design: Design, options: Options) -> int:
    """Basis functions for each curve: fewer if there are many curves or few rows."""
    if options.knots is not None:
        return options.knots + 4
    p = max(len(design.terms.varying), 1)
    size = np.clip(min(240 // p, design.nobs // (3 * p)), 5 if p < 8 else 10, _START_SIZE)
    return int(min(size, _INSTRUMENTED_SIZE) if design.instruments else size)


def _domain(design: Design, curve: int) -> Domain:
    return design.terms.domains[design.terms.curve_index[curve]]


def built(design: Design, domain: Domain, size: int, options: Options) -> Smooth:
    """A domain's basis, as fine as a curve of `size` functions."""
    return kind_of(domain).build(domain.points(design.x.index), domain, size, options)


def _finer(design: Design, work: WorkingFit, curve: int, size: int) -> bool:
    """Whether a curve's index has enough values to make use of this size."""
    domain = replace(_domain(design, curve), size=None, knots=())
    return built(design, domain, size, Options()).size > work.matrix.bases[curve].size


def _room(design: Design, work: WorkingFit, size: int) -> float:
    """The largest size that the rows allow, where the present one is `size`."""
    return min(size * min(design.nobs / 3, _MOST_COEFFICIENTS) / work.matrix.width, _LARGEST_SIZE)


def next_size(design: Design, work: WorkingFit, size: int) -> int:
    """The size that the curves need, as far as the rows allow. It doubles, once or more."""
    solver = penalised(work).solver
    free = [j for j in solver.space.penalised if solver.chooses(j) and not _domain(design, j).size]
    wanted = dict.fromkeys(detail.filled(work, free), 2 * size) | detail.sizes(design, work, free)
    most = max((need for j, need in wanted.items() if _finer(design, work, j, need)), default=0)
    start = size
    while size < most and 2 * size <= _room(design, work, start):
        size *= 2
    return size


def too_small(design: Design, options: Options, work: WorkingFit) -> tuple[str, ...]:
    """A caution for each curve that misses detail because its basis could not grow."""
    if options.common_penalty or options.method == "published":
        return ()
    bases, solver = work.matrix.bases, penalised(work).solver
    curves = [j for j in solver.space.penalised if j not in solver.fixed]
    held = [
        j
        for j in curves
        if options.knots is not None
        or _domain(design, j).size
        or 2 * bases[j].size > _room(design, work, bases[j].size)
    ]
    other = " If they are correlated noise, model that instead, with cov_struct='ar1' and time=."
    # The size that was found only just holds the top of its octave, so half as much again is asked.
    return tuple(
        f"The basis of the curve {design.terms.varying[j]!r} is too small: its residuals swing "
        f"along {design.terms.index[design.terms.curve_index[j]]} faster than {bases[j].size} "
        f"functions can follow. Give its term "
        + "more knots, or in their place " * bool(_domain(design, j).knots)
        + f"k={min(size * 3 // 2, design.nobs)}."
        + other * (design.cov_struct not in ("ar1", "arma11"))
        for j, size in detail.sizes(design, work, held).items()
        if _finer(design, work, j, size)
    )
