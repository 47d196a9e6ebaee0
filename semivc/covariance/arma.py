"""ARMA(1,1) errors at evenly spaced times, whose moving-average term may have either sign."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivc.core.clusters import Clusters
from semivc.core.linalg import Array
from semivc.covariance.components import Component
from semivc.covariance.schedule import Schedule
from semivc.covariance.serial import Serial


@dataclass(frozen=True, eq=False)
class Arma(Serial):
    """corr = first * ar ** (k - 1) between rows that are k steps of a lattice apart.

    A nugget can only put `first` between zero and `ar`, but the process exists wherever
    2 first - ar lies in (-1, 1). So `x` holds the arctanh of `ar` and of that. The `nugget` is
    still 1 - first / ar, though no longer a share.
    """

    @classmethod
    def starting(cls, clusters: Clusters, schedule: Schedule, nugget: bool) -> Serial:
        return super().starting(clusters, schedule, nugget).at(np.zeros(2))

    @property
    def ar(self) -> float:
        """Never quite zero, so that the nugget and it always give `first` back."""
        return float(np.tanh(self.x[0])) or 1e-30

    @property
    def first(self) -> float:
        return float(np.tanh(self.x).mean())

    @property
    def ma(self) -> float:
        """The invertible coefficient, from the autocovariances of the filtered rows."""
        ratio = (self.first - self.ar) / (1 + self.ar * (self.ar - 2 * self.first))
        return float(2 * ratio / (1 + np.sqrt(max(1 - 4 * ratio**2, 0))))

    @property
    def _usual(self) -> float:
        """The usual gap, in steps of the lattice."""
        assert self.schedule.spacing
        return self.schedule.step / self.schedule.spacing

    @property
    def step_corr(self) -> float:
        return float(np.sign(self.ar) * abs(self.ar) ** self._usual)

    @property
    def nugget(self) -> float:
        return 1 - self.first / self.ar

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.array([-4.0, -7.0]), np.array([5.0, 7.0])

    @property
    def units(self) -> Array:
        return np.ones(2)

    def _from(self, step_corr: float, nugget: float) -> Serial:
        ar = np.sign(step_corr) * abs(step_corr) ** (1 / self._usual)
        return self.at(np.arctanh([ar, ar * (1 - 2 * nugget)]))

    def warmed(self, sign: int = 1) -> Serial:
        return self if sign * self.step_corr > 0.01 else self._from(0.4 * sign, 0.2)

    def restored(self, state: tuple[Array, ...]) -> Serial:
        return self._from(*state[0])._with_trend(state[1])

    @cached_property
    def near(self) -> Array:
        return self.lag * (self.first / self.ar)

    def _error(self, name: str, cov: Array | None) -> float:
        """That of an attribute, by the delta method."""
        if cov is None:
            return np.nan
        values = [getattr(self.at(self.x + h), name) for h in 1e-6 * np.eye(2)]
        slope = (np.array(values) - getattr(self, name)) / 1e-6
        return float(np.sqrt(abs(slope @ cov @ slope)))

    @property
    def rho(self) -> float:
        return self.correlation(1)

    def parameters(self, cov: Array | None = None) -> list[Component]:
        rho = Component("rho", self.rho, self._error("rho", cov), clipped=self.clipped)
        return [rho, Component("nugget", self.nugget, self._error("nugget", cov))]

    def components(self, scale: float, cov: Array | None = None) -> list[Component]:
        ma = Component("MA(1) coefficient", self.ma, self._error("ma", cov))
        return [*super().components(scale, cov), ma]
