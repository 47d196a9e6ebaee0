"""AR(1) and ARMA(1,1) correlation in continuous time, with a variance that changes over time."""

from __future__ import annotations

import copy
import itertools
import warnings

import numpy as np
from scipy import optimize
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from semivc.core import spectral
from semivc.core.clusters import Block, Clusters
from semivc.core.linalg import Array
from semivc.covariance.base import Covariance, CrossProducts, Residuals
from semivc.covariance.components import Component

_LEAST_NUGGET = 1e-3


def _lattice(steps: Array) -> float | None:
    """The spacing of which all these gaps are multiples, if there is one."""
    if not len(steps):
        return None
    whole = np.rint(steps)
    exact = whole.max() < 2**53 and whole.min() > 0 and np.abs(steps - whole).max() < 1e-9
    spacing = float(np.gcd.reduce(whole.astype(np.int64)) if exact else steps.min())
    multiples = steps / spacing
    on_it = np.abs(multiples - np.rint(multiples)).max() < 1e-6
    # On a lattice far finer than the usual gap, which gaps are odd is an accident of rounding.
    return spacing if on_it and np.median(multiples) < 4.5 else None


class Serial(Covariance):
    """corr = (1 - nugget) * decay ** |t - s| between two rows; log variance quadratic in time.

    Subtracting each row's autoregressive prediction, a bidiagonal filter F, leaves a
    tridiagonal covariance. So every operation is a banded solve, linear in the rows.

    Where times lie on a lattice, as whole numbers do, the correlation between neighbouring
    points of it may be negative. `starts` gives each series' first row, if the series are
    smaller than the blocks.
    """

    independent = False
    flexible = True

    def __init__(
        self,
        clusters: Clusters,
        time: Array,
        nugget: bool,
        trend: bool,
        starts: Array | None = None,
    ) -> None:
        super().__init__(clusters)
        self.time = time
        gaps = np.diff(time, prepend=time[0])
        self.starts = clusters.edges[:-1] if starts is None else starts
        gaps[self.starts] = np.inf
        steps = gaps[np.isfinite(gaps) & (gaps > 0)]
        self.step = float(np.median(steps)) if len(steps) else 1.0
        self.gaps, self.spacing = gaps / self.step, _lattice(steps)
        self.odd = np.rint(np.nan_to_num(gaps, posinf=0) / (self.spacing or np.inf)) % 2 == 1
        tied = bool((self.gaps < 1e-9).any())
        self.has_nugget = nugget or tied
        if tied and not nugget:
            self.notes = (
                "Some rows of a cluster share a time, where AR(1) would make them equal, so a "
                "nugget was estimated too: the correlation is ARMA(1,1).",
            )
        self.least_nugget = _LEAST_NUGGET if tied else 0.0
        self.degree = min(2, len(np.unique(time)) - 1) if trend else 0
        self.n_params = 1 + self.has_nugget + self.degree
        # Far-out times are pulled in, or the quadratic would let one row set its own weight.
        centred = np.clip((time - time.mean()) / (time.std() or 1), -2.5, 2.5)
        self.powers = np.vander(centred, self.degree + 1, increasing=True)
        self.trend, self.sd = np.zeros(self.degree + 1), np.ones(len(time))
        self._set(0.0, 0.5 if self.has_nugget else 0.0)

    def _set(self, step_corr: float, nugget: float) -> None:
        self.step_corr, self.nugget = step_corr, nugget
        self.lag = abs(step_corr) ** self.gaps
        if step_corr < 0:
            self.lag[self.odd] *= -1
        bands = np.empty((2, len(self.lag)))
        bands[0] = (1 - nugget) * (1 - self.lag**2) + nugget * (1 + self.lag**2)
        bands[1] = -nugget * np.roll(self.lag, -1)
        self.factor = cholesky_banded(bands, lower=True, check_finite=False)

    @property
    def theta(self) -> Array:
        """The correlation's parameters, on scales that suit Newton's method.

        Off a lattice the first is minus the log rate of decay: close times make the likelihood
        steep in the correlation itself as that nears zero.
        """
        corr = self.step_corr
        first = np.arctanh(corr) if self.spacing else -np.log(-np.log(max(corr, 1e-300)))
        return np.array([first, self.nugget])[: 1 + self.has_nugget]

    @property
    def bounds(self) -> Array:
        """The lower and the upper limits of `theta`, with room to take differences."""
        low, high = (-4.0, 5.0) if self.spacing else (-6.5, 9.3)
        nugget = max(self.least_nugget, 1e-4), 0.99
        return np.column_stack([(low, high), nugget])[:, : 1 + self.has_nugget]

    def at(self, theta: Array) -> Serial:
        """The same structure at another `theta`."""
        other = copy.copy(self)
        corr = np.tanh(theta[0]) if self.spacing else np.exp(-np.exp(-theta[0]))
        other._set(float(corr), float(theta[1]) if self.has_nugget else 0.0)
        return other

    def warmed(self) -> Serial:
        """The same structure away from zero, where the likelihood can have a cusp."""
        return self.at(np.array([0.4 if self.spacing else 0.0, 0.2]))

    def stretches(self, rows: int) -> list[slice]:
        """The sample in runs of whole series, each of about this many rows."""
        first = np.unique(self.starts // max(rows, 1), return_index=True)[1]
        edges = [*self.starts[first].tolist(), len(self.time)]
        return [slice(a, b) for a, b in itertools.pairwise(edges)]

    def _whiten(self, rows: slice, x: Array) -> Array:
        x = x / self.sd[rows, None]
        x[1:] -= self.lag[rows, None][1:] * x[:-1]
        if not self.nugget:
            return x / self.factor[0, rows, None]
        return dtbtrs(self.factor[:, rows], x, uplo="L")[0]

    def whiten(self, block: Block, x: Array) -> Array:
        return self._whiten(block.rows, x.reshape(-1, x.shape[2])).reshape(x.shape)

    def solve(self, block: Block, x: Array) -> Array:
        rows = block.rows
        white = self._whiten(rows, x.reshape(-1, x.shape[2]))
        back = dtbtrs(self.factor[:, rows], white, uplo="L", trans="T")[0]
        back[:-1] -= self.lag[rows, None][1:] * back[1:]
        return (back / self.sd[rows, None]).reshape(x.shape)

    def multiply(self, block: Block, x: Array) -> Array:
        # The AR(1) matrix is F^-1 + F^-T - I.
        sd = self.sd[block.rows, None]
        scaled = x.reshape(-1, x.shape[2]) * sd
        filter_ = np.stack([np.ones(len(sd)), -np.roll(self.lag[block.rows], -1)])
        both = sum(dtbtrs(filter_, scaled, uplo="L", trans=side)[0] for side in "NT")
        return (sd * ((1 - self.nugget) * (both - scaled) + self.nugget * scaled)).reshape(x.shape)

    def logdet(self) -> float:
        return float(2 * np.log(self.factor[0] * self.sd).sum())

    def inverse_diagonal(self) -> Array:
        # A row's variance given all the others: the process is Markov, so the precisions
        # from the earlier and the later rows add, less the prior that both count.
        signal = 1 - self.nugget
        after = np.roll(self.lag, -1)[::-1]
        bands = np.stack(
            [
                signal * (1 - after**2) + self.nugget * (1 + after**2),
                -self.nugget * np.roll(after, -1),
            ]
        )
        backward = cholesky_banded(bands, lower=True)[0, ::-1]
        sides = np.maximum(np.stack([self.factor[0], backward]) ** 2 - self.nugget, 1e-300)
        return 1 / (1 / ((1 / sides).sum(axis=0) - 1 / signal) + self.nugget) / self.sd**2

    def _fit_trend(self, squares: Array) -> Array:
        """A log-linear gamma regression of squared residuals, scaled to average one."""
        trend, powers = self.trend.copy(), self.powers
        trend[0] += np.log(np.mean(squares / self.sd**2))
        bread = spectral.pinv(powers.T @ powers)
        for _ in range(50):
            step = bread @ (powers.T @ (squares * np.exp(-powers @ trend) - 1))
            trend += step / max(2 * np.abs(step).max(), 1)
            if np.abs(step).max() < 1e-8:
                break
        trend[0] -= np.log(np.exp(powers @ trend).mean())
        return trend

    def estimate(self, residuals: Residuals, products: CrossProducts | None = None) -> Covariance:
        """The variance function by moments, then the correlation by Gaussian likelihood."""
        r = residuals.values
        other = copy.copy(self)
        other.trend = self._fit_trend(r**2)
        other.sd = np.exp(self.powers @ other.trend / 2)

        def deviance(theta: Array) -> float:
            other._set(theta[0], theta[1] if self.has_nugget else 0.0)
            white = other._whiten(slice(None), r[:, None])
            return float(np.log(np.mean(white**2)) + 2 * np.log(other.factor[0]).mean())

        def best(sign: int) -> optimize.OptimizeResult:
            count, size = 1 + self.has_nugget, sign * self.step_corr
            start = [self.step_corr, self.nugget] if size > 0.01 else [sign * 0.5, 0.3]
            bounds = [sorted([sign * 1e-8, sign * 0.9999]), (self.least_nugget, 0.99)][:count]
            with warnings.catch_warnings():
                # Older SciPy reports each time that it clips a step to the bounds.
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                return optimize.minimize(
                    deviance, start[:count], method="SLSQP", bounds=bounds, options={"ftol": 1e-13}
                )

        white = r / other.sd
        alternating = self.spacing and white[1:] @ (white[:-1] * self.odd[1:]) < 0
        deviance(min(map(best, (1, -1) if alternating else (1,)), key=lambda found: found.fun).x)
        return other

    def state(self) -> tuple[Array, ...]:
        return np.array([self.step_corr, self.nugget]), self.trend

    def restored(self, state: tuple[Array, ...]) -> Serial:
        other = copy.copy(self)
        other.trend, other.sd = state[1], np.exp(self.powers @ state[1] / 2)
        other._set(*state[0])
        return other

    def distance(self, other: Covariance) -> float:
        assert isinstance(other, Serial)
        return float(np.abs(np.log(self.factor[0] * self.sd / (other.factor[0] * other.sd))).max())

    def variance_path(self) -> tuple[Array, Array] | None:
        if not self.degree:
            return None
        times, first = np.unique(self.time, return_index=True)
        kept = np.unique(np.linspace(0, len(times) - 1, 200).astype(int))
        return times[kept], self.sd[first[kept]] ** 2

    def correlation(self, lag: float) -> float:
        """The process's correlation at a lag; NaN off the lattice, if it alternates."""
        size = float(abs(self.step_corr) ** (lag / self.step))
        if self.step_corr >= 0 or not self.spacing:
            return size
        steps = round(lag / self.spacing)
        return (-1) ** steps * size if abs(lag / self.spacing - steps) < 1e-6 else np.nan

    def parameters(self, se: Array | None = None) -> list[Component]:
        """``rho`` and any ``nugget``, with errors if those of `theta` are given."""
        se, rho = np.full(2, np.nan) if se is None else se, self.correlation(1)
        corr = self.step_corr or np.nan
        slope = abs(rho * ((1 - corr**2) / corr if self.spacing else np.log(corr))) / self.step
        # Beside a nugget, a correlation of one is simply the exchangeable case.
        perfect = abs(self.step_corr) > 0.999 and not self.has_nugget
        clipped = perfect or (not self.spacing and self.step_corr < 1e-3)
        rows = [Component("rho", rho, float(slope * se[0]), clipped=bool(clipped))]
        return rows + [Component("nugget", self.nugget, float(se[-1]))] * self.has_nugget

    def components(self, scale: float) -> list[Component]:
        rows = [Component("AR(1) correlation at lag 1", self.correlation(1))]
        usual = self.spacing if self.spacing and self.step_corr < 0 else self.step
        if not 0.5 <= usual <= 2 or (self.step_corr < 0 and usual != 1):
            rows.append(Component(f"AR(1) correlation at lag {usual:.3g}", self.correlation(usual)))
        if self.has_nugget:
            rows.append(Component("Nugget share", self.nugget))
        if self.degree:
            for label, row in (("first", self.time.argmin()), ("last", self.time.argmax())):
                rows.append(Component(f"Variance at {label} time", scale * self.sd[row] ** 2))
        return rows
