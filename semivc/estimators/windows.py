"""Which bandwidths the data allow, and the points at which kernel curves are tabulated."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.errors import EstimationError
from semivc.inference.record import EXACT_POINTS, Search
from semivc.smoothing.bases import Basis
from semivc.smoothing.kernel.binned import hat_nodes
from semivc.smoothing.kernel.kernels import Kernel, kernel_named
from semivc.smoothing.kernel.local import LocalSmoother, WarpedSmoother
from semivc.smoothing.kernel.ruler import PLAIN, Ruler, inside
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.smooth import ROUNDING

# Speed only: windows are checked on about this many rows first.
_SAMPLE_ROWS = 10_000


class Windows:
    """The kernel windows of a design with one index.

    With `constants`, those columns too must be estimable in every window. A share `trim`
    of the rows at each end of the index is exempt, as are the gaps that the `ruler` bridges.
    """

    def __init__(
        self,
        design: Design,
        kernel: Kernel,
        degree: int = 1,
        constants: bool = False,
        trim: float = 0.0,
        ruler: Ruler = PLAIN,
    ) -> None:
        self._checked = np.quantile(design.x.index, [trim, 1 - trim]) if trim else [-np.inf, np.inf]
        x, terms = design.x, design.terms
        self.design, self.kernel, self.u = design, kernel, x.index[:, 0]
        self.distinct, self.span = np.unique(self.u), float(np.ptp(self.u))
        self.names = (*terms.varying, *(terms.constant if constants else ()))
        self.columns = np.column_stack([x.varying, x.constant]) if constants else x.varying
        self.ruler, self.degree = ruler, degree
        self._most_nodes = int(np.clip(2000 // (x.varying.shape[1] + 1), 9, 500))
        self._works = np.inf
        # Each term has a local level, and only the curves have the higher powers.
        powers, term = np.divmod(np.arange((degree + 1) * len(self.names)), len(self.names))
        self._needed = np.flatnonzero((powers == 0) | (term < len(terms.varying)))

    @classmethod
    def of(cls, design: Design, options: Options, ruler: Ruler = PLAIN) -> Windows:
        """Those of the kernel method: local lines, unless the options ask for constants."""
        degree = 1 if options.degree is None else options.degree
        return cls(design, kernel_named(options.kernel), degree, ruler=ruler)

    def smoother(
        self, weights: Array, targets: Array, step: int = 1
    ) -> LocalSmoother | WarpedSmoother:
        """The exact local regression of some weighted responses, on every `step`-th row."""
        rows = self.u[::step], self.columns[::step], weights[::step], targets[::step], self.kernel
        if self.ruler.width is None:
            return LocalSmoother(*rows, self.degree)
        return WarpedSmoother(*rows, self.degree, self.ruler)

    @cached_property
    def _probe(self) -> LocalSmoother | WarpedSmoother:
        return self.smoother(self.design.weights, self.columns[:, :0])

    @property
    def widest_step(self) -> float:
        """The longest distance between neighbouring values that no bridge crosses."""
        steps = np.diff(self.ruler(self.distinct))
        bridged = np.searchsorted(self.distinct, self.ruler.gaps[:, 0])
        return float(np.delete(steps, bridged).max(initial=0))

    def table_points(self, bandwidth: float, everywhere: bool = False) -> Array:
        """A fine grid, with the index's own values if they are few or `everywhere` is set."""
        count = 100 * int(np.clip(np.ceil(self.span / bandwidth * 1.5), 4, 100)) + 1
        grid = self.ruler.grid(self.distinct[0], self.distinct[-1], count)
        if len(self.distinct) > EXACT_POINTS and not everywhere:
            return np.union1d(grid, self.ruler.gaps)
        above = np.clip(np.searchsorted(self.distinct, grid), 1, len(self.distinct) - 1)
        gap = np.minimum(grid - self.distinct[above - 1], self.distinct[above] - grid)
        return np.union1d(self.distinct, grid[gap > ROUNDING * self.span])

    def hat_matrix(
        self, bandwidth: float, per_bandwidth: float = 6, columns: Array | None = None
    ) -> ModelMatrix:
        """The model matrix on hat functions, so many to a bandwidth, or that of other columns."""
        x = self.design.x
        constant = x.constant if columns is None else x.constant[:, :0]
        varying = x.varying if columns is None else columns
        nodes = hat_nodes(self.distinct, bandwidth, per_bandwidth, self._most_nodes, self.ruler)
        # Slopes are secants over the narrowest window's half-width.
        basis = Basis(nodes, 1, bandwidth * float(self.ruler.stretch(nodes).min()) / 2)
        return ModelMatrix(constant, varying, x.index, [0] * varying.shape[1], [basis])

    def resolves(self, bandwidth: float) -> bool:
        """Whether a hat basis can be fine enough for so small a bandwidth."""
        return self._most_nodes >= min(len(self.distinct), 2 * self.span / bandwidth)

    def _fault(self, bandwidth: float) -> tuple[float, str] | None:
        """A place where the local fit is not identified, and the term at fault."""
        if bandwidth >= self._works:
            return None
        points = self.table_points(bandwidth)
        points = points[(points >= self._checked[0]) & (points <= self._checked[1])]
        points = points[~inside(self.ruler.gaps, points)]
        if (step := len(self.u) // _SAMPLE_ROWS) > 1:
            # A window that a sample of the rows can fit needs no look at them all.
            sample = self.smoother(self.design.weights, self.columns[:, :0], step)
            points = points[~sample.fit(points, bandwidth)[1]]
        # In batches, because a tiny bandwidth has many points and fails at one of the first.
        for batch in (points[part] for part in linalg.runs(len(points), 500)):
            for point in batch[~self._probe.fit(batch, bandwidth)[1]]:
                gram = self._probe.gram(point, bandwidth)[np.ix_(self._needed, self._needed)]
                if dependent := linalg.dependent_columns(gram):
                    return float(point), self.names[self._needed[dependent[0]] % len(self.names)]
        self._works = bandwidth
        return None

    def allows(self, bandwidth: float) -> bool:
        """Whether every window identifies every term."""
        return self._fault(bandwidth) is None

    def allowed(self, candidates: Array) -> Array:
        """Those of some increasing bandwidths that the data allow."""
        for i, bandwidth in enumerate(candidates):
            if self.allows(bandwidth):
                return candidates[i:]
        wider = self.smallest(candidates[-1]) or candidates[-1]
        self.require(wider)
        return np.array([wider])

    def smallest(self, bandwidth: float) -> float | None:
        """`bandwidth`, or the first of a rising sequence from it that the data allow."""
        if self.allows(bandwidth):
            return bandwidth
        trial = max(bandwidth, self.widest_step / 2 / self.kernel.radius)
        while trial < 3 * self.span:
            if self.allows(trial := 1.1 * trial):
                return trial
        return None

    def pilot(self, options: Options, bandwidth: float, ratio: float) -> float:
        """The pilot bandwidth that goes with `bandwidth`, once both are known to work."""
        if options.pilot_bandwidth is None:
            self.require(bandwidth / ratio, ratio=ratio)
            return bandwidth / ratio
        self.require(bandwidth)
        self.require(options.pilot_bandwidth, "pilot_bandwidth")
        return options.pilot_bandwidth

    def require(self, bandwidth: float, option: str = "bandwidth", ratio: float = 1.0) -> None:
        """Refuse a bandwidth that is too small. The user's `option` is `ratio` times it."""
        if (fault := self._fault(bandwidth)) is None:
            return
        place, name = fault
        rows = int((np.abs(self.u - place) < bandwidth * self.kernel.half_width).sum())
        index = self.design.terms.index[0]
        if (works := self.smallest(bandwidth)) is None:
            remedy = "No bandwidth helps: drop the term, or use the default method."
        else:
            unit = 10 ** np.floor(np.log10(works * ratio) - 2)
            works = np.ceil(works * ratio / unit) * unit
            remedy = f"Use {option}={works:.3g} or more, or leave it out to have it chosen."
        raise EstimationError(
            f"{option}={bandwidth * ratio:.4g} is too small: the window at {index} = {place:.6g} "
            f"holds {rows} row{'s' * (rows != 1)}, too few or too alike to estimate {name!r}. "
            f"{remedy}"
        )


def edge_note(search: Search | None) -> tuple[str, ...]:
    """A note if cross-validation chose the first or the last bandwidth it could score."""
    if search is None:
        return ()
    tried = search.bandwidths[np.isfinite(search.scores)]
    if search.chosen >= tried[-1]:
        return (
            "The bandwidth is at the upper edge of the search: the curves are nearly straight.",
        )
    if search.chosen <= tried[0]:
        return ("The bandwidth is at the lower edge of the search: the curves may be too smooth.",)
    return ()


def best_bandwidth(bandwidths: Array, scores: Array) -> Search:
    """The search record, with the bandwidth of the lowest score."""
    if not np.isfinite(scores).any():
        raise EstimationError(
            "Cross-validation failed: at every bandwidth, leaving out some cluster leaves a "
            "window that cannot be fitted. Give a bandwidth, or use the default method."
        )
    return Search(bandwidths, scores, float(bandwidths[np.nanargmin(scores)]))
