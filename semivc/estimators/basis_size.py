"""How many basis functions a spline starts with, and when it needs more."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from semivc.core.design import Design, Domain, Terms
from semivc.core.linalg import Array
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


@dataclass(frozen=True)
class Sizing:
    """What the sizes of a model's bases depend on.

    `index` has each index's values, and `ripples` gives `detail.ripples` for some curves of a fit.
    """

    terms: Terms
    options: Options
    nobs: int
    index: Array
    ripples: Callable[[WorkingFit, Sequence[int]], dict[int, Array]]
    instrumented: bool = False
    serial: bool = False

    @classmethod
    def of(cls, design: Design, options: Options) -> Sizing:
        """That of a design."""
        ripples = partial(detail.ripples, design, nobs=design.nobs)
        flags = bool(design.instruments), design.cov_struct in ("ar1", "arma11")
        return cls(design.terms, options, design.nobs, design.x.index, ripples, *flags)

    @property
    def start(self) -> int:
        """Basis functions for each curve: fewer if there are many curves or few rows."""
        if self.options.knots is not None:
            return self.options.knots + 4
        p = max(len(self.terms.varying), 1)
        size = np.clip(min(240 // p, self.nobs // (3 * p)), 5 if p < 8 else 10, _START_SIZE)
        return int(min(size, _INSTRUMENTED_SIZE) if self.instrumented else size)

    def _domain(self, curve: int) -> Domain:
        return self.terms.domains[self.terms.curve_index[curve]]

    def built(self, domain: Domain, size: int, options: Options | None = None) -> Smooth:
        """A domain's basis, as fine as a curve of `size` functions."""
        return kind_of(domain).build(
            domain.points(self.index), domain, size, options or self.options
        )

    def bases(self, size: int) -> list[Smooth]:
        """Every domain's."""
        return [self.built(domain, size) for domain in self.terms.domains]

    def _finer(self, work: WorkingFit, curve: int, size: int) -> bool:
        """Whether a curve's index has enough values to make use of this size."""
        domain = replace(self._domain(curve), size=None, knots=())
        return self.built(domain, size, Options()).size > work.matrix.bases[curve].size

    def _room(self, work: WorkingFit, size: int) -> float:
        """The largest size that the rows allow, where the present one is `size`."""
        return min(size * min(self.nobs / 3, _MOST_COEFFICIENTS) / work.matrix.width, _LARGEST_SIZE)

    def following(self, work: WorkingFit, size: int) -> int:
        """The size that the curves need, as far as the rows allow. It doubles, once or more."""
        if self.options.knots is not None or self.options.common_penalty is not None:
            return size
        solver = penalised(work).solver
        free = [j for j in solver.space.penalised if solver.chooses(j) and not self._domain(j).size]
        wanted = dict.fromkeys(detail.filled(work, free), 2 * size)
        wanted |= detail.sizes(work, self.ripples(work, free))
        most = max((need for j, need in wanted.items() if self._finer(work, j, need)), default=0)
        start = size
        while size < most and 2 * size <= self._room(work, start):
            size *= 2
        return size

    def too_small(self, work: WorkingFit) -> tuple[str, ...]:
        """A caution for each curve that misses detail because its basis could not grow."""
        terms, options = self.terms, self.options
        if options.common_penalty or options.method == "published":
            return ()
        bases, solver = work.matrix.bases, penalised(work).solver
        curves = [j for j in solver.space.penalised if j not in solver.fixed]
        held = [
            j
            for j in curves
            if options.knots is not None
            or self._domain(j).size
            or 2 * bases[j].size > self._room(work, bases[j].size)
        ]
        other = (
            " If they are correlated noise, model that instead, with cov_struct='ar1' and time=."
        )
        # The size that was found only just holds the top of its octave, so half more is asked.
        return tuple(
            f"The basis of the curve {terms.varying[j]!r} is too small: its residuals swing "
            f"along {terms.index[terms.curve_index[j]]} faster than {bases[j].size} "
            f"functions can follow. Give its term "
            + "more knots, or in their place " * bool(self._domain(j).knots)
            + f"k={min(size * 3 // 2, self.nobs)}."
            + other * (not self.serial)
            for j, size in detail.sizes(work, self.ripples(work, held)).items()
            if self._finer(work, j, size)
        )


def starting_size(design: Design, options: Options) -> int:
    """A design's `Sizing.start`."""
    return Sizing.of(design, options).start
