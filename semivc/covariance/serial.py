"""AR(1) and ARMA(1,1) correlation in continuous time, with a variance that changes over time."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.linalg.lapack import dpttrf, dtbtrs

from semivc.core import newton
from semivc.core.clusters import BATCH_CELLS, Block, Clusters
from semivc.core.linalg import Array
from semivc.covariance.base import Covariance, Residuals
from semivc.covariance.components import Component, Dependence
from semivc.covariance.reml import Parametric, maximum_likelihood, parameter_cov
from semivc.covariance.schedule import Schedule


def _bands(below: Array) -> Array:
    """A unit lower bidiagonal matrix, as LAPACK stores it."""
    bands = np.zeros((2, len(below) + 1), order="F")
    bands[1, :-1] = below
    return bands


def _variance_trend(powers: Array, squares: Array, start: Array) -> Array:
    """A log-linear gamma regression of squared residuals, scaled to average one."""

    def deviance(trend: Array) -> tuple[float, Array, Array]:
        ratios = squares * np.exp(-(log := powers @ trend))
        return (log + ratios).sum(), powers.T @ (1 - ratios), (powers.T * ratios) @ powers

    level = np.log(np.mean(squares * np.exp(-powers @ start)))
    start = np.append(start[0] + level, start[1:])
    trend = newton.minimise(newton.Function(deviance, start, 1.0))[0].x
    return np.append(trend[0] - np.log(np.exp(powers @ trend).mean()), trend[1:])


@dataclass(frozen=True, eq=False)
class Serial(Parametric):
    """corr = (1 - nugget) * decay ** |t - s| between two rows; log variance quadratic in time.

    Subtracting each row's autoregressive prediction, a bidiagonal filter F, leaves a
    tridiagonal covariance. So every operation is a banded solve, linear in the rows.

    `x` holds a function of `step_corr`, and then any nugget. On a lattice, where the correlation
    may be negative, that is arctanh. Off it, it is minus the log rate of decay, as close times
    make the likelihood steep in a correlation near zero. The `trend` gives each row's `sd`.
    """

    schedule: Schedule
    x: Array
    trend: Array
    sd: Array
    forced_nugget: bool

    independent, flexible = False, True

    @classmethod
    def starting(cls, clusters: Clusters, schedule: Schedule, nugget: bool) -> Serial:
        """Uncorrelated errors. Rows that share a time force a `nugget`."""
        first = 0.0 if schedule.spacing else -np.inf
        x = np.array([first, 0.5] if nugget or schedule.tied else [first])
        trend, sd = np.zeros(schedule.powers.shape[1]), np.ones(len(schedule.time))
        return cls(clusters, schedule, x, trend, sd, schedule.tied and not nugget)

    @property
    def step_corr(self) -> float:
        """The process's correlation over the usual gap."""
        return float(np.tanh(self.x[0]) if self.schedule.spacing else np.exp(-np.exp(-self.x[0])))

    @property
    def nugget(self) -> float:
        return float(self.x[1:].sum())

    @property
    def n_params(self) -> int:
        return len(self.x) + len(self.trend) - 1

    @property
    def notes(self) -> tuple[str, ...]:
        if np.isnan(self.correlation(1)):
            return (
                "The serial correlation is negative, so it exists only at multiples of "
                f"{self.schedule.spacing:.3g}, and rho, which is at lag 1, is NaN.",
            )
        if not self.forced_nugget:
            return ()
        return (
            "Some rows of a cluster share a time, where AR(1) would make them equal, so a "
            "nugget was estimated too: the correlation is ARMA(1,1).",
        )

    @property
    def theta(self) -> Array:
        return self.x

    @property
    def bounds(self) -> tuple[Array, Array]:
        """They keep the correlation below 0.9999, and tied rows apart."""
        low, high = (-4.0, 5.0) if self.schedule.spacing else (-6.5, 9.3)
        least, count = 1e-3 if self.schedule.tied else 1e-4, len(self.x)
        return np.array([low, least])[:count], np.array([high, 0.99])[:count]

    @property
    def units(self) -> Array:
        return np.array([3.0, 1.0])[: len(self.x)]

    def at(self, theta: Array) -> Serial:
        return replace(self, x=theta)

    def warmed(self, sign: int = 1) -> Serial:
        """The same structure away from zero, where the likelihood can have a cusp."""
        if sign * self.step_corr > 0.01:
            return self
        return self.at(np.array([0.4 * sign if self.schedule.spacing else 0.0, 0.2])[: len(self.x)])

    @cached_property
    def lag(self) -> Array:
        """Each row's autoregressive coefficient on the one before."""
        size = abs(self.step_corr) ** self.schedule.gaps
        return np.where(self.schedule.odd, -size, size) if self.step_corr < 0 else size

    @cached_property
    def near(self) -> Array:
        """Each row's correlation with the one before."""
        return (1 - self.nugget) * self.lag

    @cached_property
    def factor(self) -> tuple[Array, Array]:
        """L D L' for the filtered rows' covariance: the root of D, and the bands of L."""
        diagonal = 1 + self.lag * (self.lag - 2 * self.near)
        variances, below, _ = dpttrf(diagonal, (self.near - self.lag)[1:], True, True)
        return np.sqrt(variances), _bands(below)

    def blocks(self, width: int) -> list[Block]:
        """Runs of whole series, whatever their lengths."""
        starts, rows = self.schedule.starts, max(BATCH_CELLS // max(width, 1), 1)
        first = np.unique(np.searchsorted(starts, np.arange(0, starts[-1] + 1, rows)))
        edges = itertools.pairwise([*starts[first].tolist(), len(self.sd)])
        return [Block(slice(a, b), slice(0), 1, b - a) for a, b in edges]

    def whiten(self, block: Block, x: Array) -> Array:
        rows, (root, bands) = block.rows, self.factor
        flat = x.reshape(-1, x.shape[2]) / self.sd[rows, None]
        flat[1:] -= self.lag[rows, None][1:] * flat[:-1]
        if len(self.x) > 1:
            flat = dtbtrs(bands[:, rows], flat, "L", diag="U", overwrite_b=True)[0]
        return (flat / root[rows, None]).reshape(x.shape)

    def correlate(self, block: Block, x: Array) -> Array:
        # The steps of `whiten`, undone in reverse.
        rows, (root, bands) = block.rows, self.factor
        flat = x.reshape(-1, x.shape[2]) * root[rows, None]
        flat[1:] += bands[1, rows, None][:-1] * flat[:-1]
        flat = dtbtrs(_bands(-self.lag[rows][1:]), flat, "L", diag="U", overwrite_b=True)[0]
        return (flat * self.sd[rows, None]).reshape(x.shape)

    def solve(self, block: Block, x: Array) -> Array:
        rows, (root, bands) = block.rows, self.factor
        back = self.whiten(block, x).reshape(-1, x.shape[2]) / root[rows, None]
        if len(self.x) > 1:
            back = dtbtrs(bands[:, rows], back, "L", "T", "U", overwrite_b=True)[0]
        back[:-1] -= self.lag[rows, None][1:] * back[1:]
        return (back / self.sd[rows, None]).reshape(x.shape)

    def multiply(self, block: Block, x: Array) -> Array:
        # Below its diagonal the correlation matrix is F^-1 N, where N's subdiagonal is `near`.
        sd, bands = self.sd[block.rows, None], _bands(-self.lag[block.rows][1:])
        scaled, near = x.reshape(-1, x.shape[2]) * sd, self.near[block.rows, None]
        total = scaled + dtbtrs(bands, near * np.roll(scaled, 1, axis=0), "L", "N", "U")[0]
        total[:-1] += (near * dtbtrs(bands, scaled, "L", "T", "U")[0])[1:]
        return (sd * total).reshape(x.shape)

    def logdet(self) -> float:
        return float(2 * np.log(self.factor[0] * self.sd).sum())

    def cluster_logdets(self) -> Array:
        return self.clusters.sum(2 * np.log(self.factor[0] * self.sd))

    def inverse_diagonal(self) -> Array:
        # V^-1 is F'(L D L')^-1 F, and Takahashi's recursion gives the middle one's diagonal.
        found, below = self.factor[0] ** -2, self.factor[1][1, :-1]
        middle = dtbtrs(_bands(-(below**2)), found[:, None], "L", "T", "U")[0][:, 0]
        found[:-1] += (below + self.lag[1:]) ** 2 * middle[1:]
        return found / self.sd**2

    def estimate(self, residuals: Residuals) -> Serial:
        """The variance function by moments, then the correlation by Gaussian likelihood."""
        r, schedule = residuals.values, self.schedule
        other = self._with_trend(_variance_trend(schedule.powers, r**2, self.trend))
        white = r / other.sd
        alternating = schedule.spacing and white[1:] @ (white[:-1] * schedule.odd[1:]) < 0
        free, signs = Residuals(r, residuals.edf), (1, -1) if alternating else (1,)
        found = [maximum_likelihood(other.warmed(sign), free) for sign in signs]
        best = min(found, key=lambda deviance: deviance.value) if alternating else found[0]
        return cast(Serial, best.covariance)

    def _with_trend(self, trend: Array) -> Serial:
        return replace(self, trend=trend, sd=np.exp(self.schedule.powers @ trend / 2))

    def state(self) -> tuple[Array, ...]:
        return np.array([self.step_corr, self.nugget]), self.trend

    def restored(self, state: tuple[Array, ...]) -> Serial:
        (corr, nugget), trend = state
        with np.errstate(divide="ignore"):
            first = np.arctanh(corr) if self.schedule.spacing else -np.log(-np.log(corr))
        return self._with_trend(trend).at(np.array([first, nugget])[: len(self.x)])

    def distance(self, other: Covariance) -> float:
        assert isinstance(other, Serial)
        return float(np.abs(np.log(self.factor[0] * self.sd / (other.factor[0] * other.sd))).max())

    def describe(self, residuals: Residuals, scale: float, information: Array | None) -> Dependence:
        if information is None:
            return super().describe(residuals, scale, None)
        cov = parameter_cov(information, residuals.scale is None)
        rows, params = self.components(scale, cov[:-1, :-1]), self.parameters(cov[:-1, :-1])
        scale_se = scale * np.sqrt(cov[-1, -1])
        return Dependence(tuple(rows), scale_se, params=tuple(params), notes=self.notes)

    def variance_path(self) -> tuple[Array, Array] | None:
        if len(self.trend) == 1:
            return None
        times, first = np.unique(self.schedule.time, return_index=True)
        kept = np.unique(np.linspace(0, len(times) - 1, 200).astype(int))
        return times[kept], self.sd[first[kept]] ** 2

    def correlation(self, lag: float) -> float:
        """The process's correlation at a lag; NaN off the lattice, if it alternates."""
        size, spacing = abs(self.step_corr) ** (lag / self.schedule.step), self.schedule.spacing
        if self.step_corr >= 0 or not spacing:
            return size
        steps = round(lag / spacing)
        return (-1) ** steps * size if abs(lag / spacing - steps) < 1e-6 else np.nan

    def _lag_error(self, lag: float, cov: Array | None) -> float:
        """The standard error of the `correlation` at a lag."""
        corr, steps = self.step_corr or np.nan, lag / self.schedule.step
        slope = (1 - corr**2) / corr if self.schedule.spacing else np.log(corr)
        se = np.nan if cov is None else np.sqrt(max(cov[0, 0], 0))
        return float(abs(self.correlation(lag) * slope) * steps * se)

    @property
    def clipped(self) -> bool:
        """Whether the correlation is at a bound. Beside a nugget, one is simply the exchangeable
        case, if there are clusters."""
        alone = len(self.x) == 1 or len(self.schedule.starts) == 1
        perfect = abs(self.step_corr) > 0.999 and alone
        return perfect or (not self.schedule.spacing and self.step_corr < 1e-3)

    def parameters(self, cov: Array | None = None) -> list[Component]:
        """``rho`` and any ``nugget``, with errors if the covariance of `theta` is given."""
        se = np.full(2, np.nan) if cov is None else np.sqrt(np.maximum(np.diag(cov), 0))
        rho = Component("rho", self.correlation(1), self._lag_error(1, cov), clipped=self.clipped)
        return [rho] + [Component("nugget", float(nugget), float(se[1])) for nugget in self.x[1:]]

    def components(self, scale: float, cov: Array | None = None) -> list[Component]:
        (rho, *nugget), schedule = self.parameters(cov), self.schedule
        rows = [Component("AR(1) correlation at lag 1", rho.estimate, rho.se)]
        rows = [] if np.isnan(rho.estimate) else rows
        usual = schedule.spacing if schedule.spacing and self.step_corr < 0 else schedule.step
        if not 0.5 <= usual <= 2 or (self.step_corr < 0 and usual != 1):
            name = f"AR(1) correlation at lag {usual:.3g}"
            rows.append(Component(name, self.correlation(usual), self._lag_error(usual, cov)))
        rows += [replace(row, name="Nugget share") for row in nugget if 0 <= row.estimate <= 1]
        if len(self.trend) > 1:
            for label, row in (("first", schedule.time.argmin()), ("last", schedule.time.argmax())):
                rows.append(Component(f"Variance at {label} time", scale * self.sd[row] ** 2))
        return rows
