"""A free variance for each time and a free correlation for each pair: by moments, and by REML."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core import limits, linalg, newton
from semivc.core.clusters import Block, Clusters
from semivc.core.linalg import Array, transpose
from semivc.covariance.base import Covariance, Residuals
from semivc.covariance.components import Component, Dependence, entry_errors
from semivc.covariance.dense import Dense
from semivc.covariance.reml import Derivatives, Deviance, Parametric, parameter_cov

_LISTED_TIMES = 6
# With fewer spare clusters at a time, the mean can fit them exactly, and the likelihood runs away.
_LEAST_SPARE = 8
# A visit's standard deviation given the earlier ones stays within e^9 of the first visit's.
_WIDEST = 9.0
_BY_REML = "a bar term such as (1|g) with cov_struct='ar1', numeric times and the default method"
_AT_RANDOM = (
    "The unstructured covariance is estimated by moments, which assume that visits are missing "
    "completely at random: dropout that depends on earlier responses biases the fit. REML would "
    "allow for that, but {}."
)
_NEVER_TOGETHER = "Times that no cluster has together have no covariance, and none is shown."
_SINGULAR = (
    "The unstructured covariance is singular, so errors and degrees of freedom mislead: the "
    "response at some time follows exactly from the others, or the clusters are too few for so "
    "many times and means. Leave out some times, and first any baseline of zero change."
)


@dataclass(frozen=True, eq=False)
class Unstructured(Dense):
    """A free variance for each time and a free correlation for each pair, by moments.

    Moments from incomplete clusters need not form a covariance. They are then shrunk towards
    the exchangeable matrix with the weight of `prior` clusters, the thinly observed pairs most.
    Rows at one time share that time's entries and differ by a nugget. Moments are a `fallback`
    where the family would have allowed REML.
    """

    times: Array
    occasion: Array
    table: Array
    nugget: float = 0.5
    prior: float = 0.0
    fallback: bool = False

    flexible = True

    @classmethod
    def starting(cls, clusters: Clusters, time: Array) -> Unstructured:
        """The identity."""
        times, occasion = np.unique(time, return_inverse=True)
        remedy = "Round the times to a few occasions, or use cov_struct='ar1' or 'arma11'."
        what = "distinct times in an unstructured covariance"
        limits.check(len(times), limits.MAX_TIMES, what, remedy)
        limits.check(int((clusters.sizes**2).sum()), limits.MAX_CELLS // 2, "pairs of rows", remedy)
        return cls(clusters, times, occasion, np.eye(len(times)))

    @property
    def n_params(self) -> int:
        return len(self.times) * (len(self.times) + 1) // 2 - 1

    @cached_property
    def pairs(self) -> Array:
        """For each two times, the pairs of a cluster's rows that have them, a row's own too."""
        counts = sparse.csr_matrix(
            (np.ones(len(self.occasion)), (self.clusters.codes, self.occasion))
        )
        return np.asarray((counts.T @ counts).toarray())

    @property
    def gaps(self) -> bool:
        """Whether some clusters lack a time that others have."""
        return bool(np.ptp(self.pairs))

    @property
    def obstacle(self) -> str | None:
        """What in the times keeps REML from serving, and the remedy."""
        seen = np.bincount(self.occasion)
        if not 1 < len(seen) <= limits.MAX_REML_TIMES:
            return (
                f"it takes 2 to {limits.MAX_REML_TIMES} distinct times, and there are {len(seen)}. "
                f"Use {_BY_REML}"
            )
        if (np.diag(self.pairs) > seen).any():
            return f"some rows of a cluster share a time. Average them, or use {_BY_REML}"
        # In effect each time is regressed on those that are seen more often.
        spare = (np.sort(seen)[::-1] - np.arange(len(seen))).min()
        if spare < 3 and not self.gaps:
            return (
                f"{len(seen)} times need {len(seen) + 2} clusters, and there are {seen[0]}. Leave "
                f"out some times, or use {_BY_REML}"
            )
        if spare < _LEAST_SPARE and self.gaps:
            return (
                f"one of the {len(seen)} times is seen in only {seen.min()} of the clusters. "
                f"Leave out the rarest times, or use {_BY_REML}"
            )
        return None

    @property
    def cautions(self) -> tuple[str, ...]:
        return (_AT_RANDOM.format(self.obstacle),) if self.fallback and self.gaps else ()

    @property
    def notes(self) -> tuple[str, ...]:
        notes = []
        if self.gaps and not self.fallback:
            notes.append(
                _AT_RANDOM.format("it serves a Gaussian response, by splines or the kernel")
            )
        elif self.fallback and not self.cautions:
            notes.append(
                f"The unstructured covariance is by moments. REML would serve, but {self.obstacle}."
            )
        if self.prior >= 1:
            notes.append(
                "The unstructured moments were too ill-conditioned to invert, and were shrunk "
                f"towards an exchangeable matrix with the weight of {self.prior:.0f} clusters."
            )
        return tuple(notes)

    def dense(self, block: Block) -> Array:
        at, shared = block.take(self.occasion), self.table - self.nugget * np.eye(len(self.table))
        return shared[at, transpose(at)] + self.nugget * np.eye(block.size)

    def estimate(self, residuals: Residuals) -> Covariance:
        count = len(self.times)
        r = residuals.values / np.sqrt(np.mean(residuals.values**2))
        seen = np.bincount(self.occasion)
        squares = np.bincount(self.occasion, r**2)
        sums, pairs = np.zeros(count**2), np.zeros(count**2)
        for block in self.clusters.blocks(square=True):
            at, values = block.take(self.occasion), block.take(r)
            cells = (at * count + transpose(at)).ravel()
            sums += np.bincount(cells, (values * transpose(values)).ravel(), count**2)
            pairs += np.bincount(cells, minlength=count**2)
        sums = sums.reshape(count, count) - np.diag(squares)
        pairs = pairs.reshape(count, count) - np.diag(seen)
        common = float(np.clip(sums.sum() / max(pairs.sum(), 1), 0, 0.99))
        # Demand more conditioning of a matrix that has few clusters behind each entry.
        floor = (1 - common) * min(0.5, count / np.median(seen))
        for prior in (1e-9, *(2.0 ** np.arange(40))):
            table = (sums + prior * common) / (pairs + prior)
            np.fill_diagonal(table, (squares + prior) / (seen + prior))
            smallest = np.linalg.eigvalsh(table)[0]
            if smallest >= floor:
                break
        tied = np.trace(sums) / np.trace(pairs) if np.trace(pairs) else 0.0
        nugget = float(np.clip(1 - tied, 0.05 * smallest, smallest))
        return replace(self, table=table, nugget=nugget, prior=prior)

    def state(self) -> tuple[Array, ...]:
        return self.table, np.array([self.nugget]), self.pairs

    def restored(self, state: tuple[Array, ...]) -> Covariance:
        return replace(self, table=state[0], nugget=state[1][0])

    def distance(self, other: Covariance) -> float:
        assert isinstance(other, Unstructured)
        return float(np.abs(self.table - other.table).max())

    def variance_path(self) -> tuple[Array, Array] | None:
        return self.times, np.diag(self.table).copy()

    def components(self, scale: float, se: Array | None = None) -> list[Component]:
        cov, t = np.where(self.pairs > 0, scale * self.table, np.nan), self.times
        se = np.full(cov.shape, np.nan) if se is None else np.where(self.pairs > 0, se, np.nan)
        corr, upper = linalg.unit_diagonal(cov)[0], np.triu_indices(len(t), 1)
        if len(t) > _LISTED_TIMES:
            groups = {"variance": np.diag(cov), "correlation": corr[upper]}
            return [
                Component(f"{label} {kind}", float(np.nanquantile(values, level)))
                for kind, values in groups.items()
                for label, level in (("Smallest", 0), ("Median", 0.5), ("Largest", 1))
            ]
        rows = [Component(f"Var(time {t[a]:g})", cov[a, a], se[a, a]) for a in range(len(t))]
        return rows + [
            Component(f"Cov({t[a]:g}, {t[b]:g})", cov[a, b], se[a, b], corr[a, b])
            for a, b in zip(*upper)
            if self.pairs[a, b]
        ]


@dataclass(frozen=True, eq=False)
class Restricted(Unstructured, Parametric):
    """The same by REML, which is the mixed model for repeated measures (MMRM).

    `table` is L L' scaled to an average variance of one, where L[0, 0] = 1. `theta` holds the rest
    of L's lower triangle, with the logarithms of its diagonal.
    """

    restricted: bool = field(default=True, kw_only=True)

    @classmethod
    def of(cls, start: Unstructured) -> Restricted:
        return cls(start.clusters, start.times, start.occasion, start.table)

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        rows, columns = np.tril_indices(len(self.times))
        return rows[1:], columns[1:]

    @cached_property
    def _low(self) -> Array:
        return np.linalg.cholesky(self.table / self.table[0, 0])

    @property
    def theta(self) -> Array:
        low = self._low.copy()
        np.fill_diagonal(low, np.log(np.diag(low)))
        return low[self._entries]

    @property
    def bounds(self) -> newton.Bounds:
        most = np.where(np.equal(*self._entries), _WIDEST, np.inf)
        return -most, most

    @property
    def units(self) -> Array:
        return np.where(
            np.equal(*self._entries), 1, np.linalg.norm(self._low, axis=1)[self._entries[0]]
        )

    @property
    def observed_information(self) -> bool:
        return self.n_params <= limits.FEW_VARIANCES

    def at(self, theta: Array) -> Restricted:
        low = np.zeros(self.table.shape)
        low[self._entries] = theta
        np.fill_diagonal(low, np.exp(np.diag(low)))
        return replace(self, table=low @ low.T * len(low) / (low**2).sum(), nugget=0.0, prior=0.0)

    @property
    def notes(self) -> tuple[str, ...]:
        return () if self.estimated else super().notes

    def _moves(self) -> Array:
        """The derivative of `table` in each of `theta`."""
        (rows, columns), low = self._entries, self._low
        half = np.zeros((self.n_params, *low.shape))
        half[np.arange(self.n_params), rows] = low.T[columns]
        half[rows == columns] *= np.diag(low)[1:, None, None]
        moves = (half + transpose(half)) * self.table[0, 0]
        return moves - np.einsum("jaa->j", moves)[:, None, None] * self.table / len(low)

    def derivatives(self, here: Deviance) -> Derivatives:
        """As for random effects, with Z the indicators of the times and no errors beside them."""
        mean, columns, count = here.refitted, here.mean.products.columns, len(self.times)
        slope, inner = np.zeros((count, count)), np.zeros((count**2, count**2))
        across = np.zeros((count, count, columns.width))
        for block in self.clusters.blocks(max(columns.width, count)):
            z = 1.0 * (block.take(self.occasion) == np.arange(count))
            solved = transpose(self.solve(block, z))
            precision, projected = (solved @ z).transpose(1, 2, 0), solved @ columns.rows(block)
            scores = (projected @ mean.weights).T
            fitted = np.einsum("map,mbp->ab", linalg.batch_product(projected, mean.cov), projected)
            slope += precision.sum(axis=2) - fitted - scores @ scores.T / here.scale
            inner += linalg.stack_paired(precision, scores[:, None] * scores)
            across += np.tensordot(scores, projected, 1)
        moves = self._moves().reshape(self.n_params, -1)
        return Derivatives(
            moves @ slope.ravel(),
            moves @ inner @ moves.T,
            moves @ across.reshape(count**2, -1),
            np.eye(self.n_params),
            np.zeros((self.n_params, self.n_params)),
        )

    def describe(self, residuals: Residuals, scale: float, information: Array | None) -> Dependence:
        if information is None:
            return super().describe(residuals, scale, None)
        cov = parameter_cov(information, residuals.scale is None)
        slopes = np.concatenate([self._moves(), self.table[None]])
        se = scale * entry_errors(slopes, cov)
        rows = tuple(self.components(scale, se))
        # Variances may differ a thousandfold, so correlations are judged, and the search's bounds.
        flat = np.linalg.eigvalsh(linalg.unit_diagonal(self.table)[0])[0] < 1e-6
        singular = flat or np.abs(np.log(np.diag(self._low))).max() > _WIDEST - 0.1
        notes = () if self.pairs.all() else (_NEVER_TOGETHER,)
        scale_se, cautions = float(scale * np.sqrt(cov[-1, -1])), (_SINGULAR,) if singular else ()
        return Dependence(rows, scale_se, notes=notes, cautions=cautions)
