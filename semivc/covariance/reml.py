"""REML for every covariance that has a likelihood, by Newton's method on the average information.

With G = X'V^-1 X, the penalty S and the residuals r, the deviance is

    log |V| + log |G + S| + (r'V^-1 r + b'Sb) / scale + df log scale.

S is held while V moves. It is known only through the last fit, whose coefficients have the
covariance C = (G + S)^-1, so any smoother can stand in for it. With C = 0 the mean is held too,
and this is maximum likelihood.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from semivc.core import linalg, maximiser, newton, spectral
from semivc.core.linalg import Array
from semivc.core.rows import Columns
from semivc.covariance.base import Covariance, CrossProducts, Residuals, Update


@dataclass(frozen=True)
class Derivatives:
    """What a covariance adds to the deviance's derivatives.

    Second derivatives are simplest in parameters psi that V is linear in, such as variances.

    Attributes
    ----------
    gradient : array
        In theta.
    inner, across : arrays
        The working variates (dV / dpsi) V^-1 r, times V^-1, times themselves and times [X, y].
    jacobian, bend : arrays
        d psi / d theta, and what the curvature of that map adds to the Hessian.
    """

    gradient: Array
    inner: Array
    across: Array
    jacobian: Array
    bend: Array


@dataclass(frozen=True, eq=False)
class Parametric(Covariance):
    """A covariance that is a smooth function of a few parameters, `theta`.

    One that is `restricted` is improved by REML, once it has been `estimated` at all.
    """

    restricted: bool = field(default=False, kw_only=True)
    estimated: bool = field(default=False, kw_only=True)

    @property
    def by_moments(self) -> bool:
        return not self.restricted

    @property
    def theta(self) -> Array:
        raise NotImplementedError

    @property
    def bounds(self) -> newton.Bounds:
        """The lower and the upper limits of `theta`, with room to take differences."""
        return newton.UNBOUNDED

    @property
    def units(self) -> Array:
        """The size of a substantial change in each of `theta`."""
        return np.ones(len(self.theta))

    @property
    def observed_information(self) -> bool:
        """Whether that is worth a gradient for each parameter, in place of the average one."""
        return False

    def at(self, theta: Array) -> Parametric:
        """The same structure at another `theta`."""
        raise NotImplementedError

    def inside(self, theta: Array) -> Parametric:
        """The same, but off any boundary on which a search would stick."""
        return self.at(theta)

    def started(self, residuals: Residuals) -> Parametric:
        """Where REML starts: at an estimate with the mean held, which is far cheaper."""
        return cast(Parametric, self.estimate(residuals))

    def improved(self, residuals: Residuals, products: CrossProducts) -> Update:
        """A step of REML."""
        if not self.restricted:
            return super().improved(residuals, products)
        if not self.estimated:
            return Update(replace(self.started(residuals), estimated=True), np.inf)
        here = Deviance.of(self, residuals, products)
        there, found = newton.minimise(here, self.bounds, maxiter=1, tolerance=maximiser.LINEAR)
        if found.reason == maximiser.CONVERGED:
            return Update(there.covariance, found.gradient**2, here.information)
        # Near a boundary the gradient is small, however much the step goes on to gain.
        decrement = max(found.gradient**2, here.value - there.value - here.rounding)
        return Update(there.covariance, decrement, here.information)

    def derivatives(self, here: Deviance) -> Derivatives:
        """By differences, unless the structure knows better."""
        gradient, variates = here.differences(range(count := len(here.x)))
        inner, across = here.moments(variates)
        return Derivatives(np.array(gradient), inner, across, np.eye(count), np.zeros(inner.shape))


@dataclass(frozen=True)
class Mean:
    """A fitted mean: the `gram` of [X, y] that it was fitted with, the `weights` (-b, 1) that
    make those columns the residuals, and C padded with zeros. `scale` is the dispersion if known,
    and `total` the size of the sums of squares that a residual one is the difference of.
    """

    products: CrossProducts
    gram: Array
    weights: Array
    cov: Array
    scale: float | None
    total: float

    @cached_property
    def df(self) -> float:
        """The residual degrees of freedom."""
        return max(float(self.products.clusters.edges[-1] - (self.cov * self.gram).sum()), 1.0)


class Refitted(NamedTuple):
    """A `Mean` under another V: its `weights` and `cov`, what log |G + S| has `gained`, and the
    penalised sum of squares."""

    weights: Array
    cov: Array
    gained: float
    rss: float


@dataclass(frozen=True)
class Deviance:
    """Minus twice the restricted log-likelihood of a covariance, whose `theta` is `x`."""

    covariance: Parametric
    x: Array
    mean: Mean

    @classmethod
    def of(
        cls, covariance: Parametric, residuals: Residuals, products: CrossProducts | None = None
    ) -> Deviance:
        """At the covariance that gave these residuals. Without `products` the mean is held."""
        weights, cov = np.ones(1), np.zeros((1, 1))
        if products is None:
            products = covariance.cross_products(Columns.of_vector(residuals.values))
        else:
            assert residuals.coef is not None and residuals.fitted_cov is not None
            weights = np.concatenate([-residuals.coef, weights])
            cov = linalg.block_diagonal(residuals.fitted_cov, cov)
        gram = products.gram(covariance)
        total = max(gram[-1, -1], residuals.values @ residuals.values)
        mean = Mean(products, gram, weights, cov, residuals.scale, float(total))
        return cls(covariance, covariance.theta, mean)

    def at(self, x: Array) -> Deviance:
        return Deviance(self.covariance.inside(x), x, self.mean)

    def _shifted(self, step: Array) -> Deviance:
        return Deviance(self.covariance.at(self.x + step), self.x + step, self.mean)

    @cached_property
    def rounding(self) -> float:
        """A sum of squares from cross-products has the rounding error of its largest terms."""
        terms = self.mean.total + self.mean.weights**2 @ self.mean.gram.diagonal()
        return float(1e-13 * abs(self.value) + 1e-15 * terms / self.scale)

    @property
    def units(self) -> Array:
        return self.covariance.units

    @cached_property
    def refitted(self) -> Refitted:
        """The mean under this V. If G changes by D, then C becomes (I + CD)^-1 C."""
        mean, gram = self.mean, self.mean.products.gram(self.covariance)
        weights, cov, gained, change = mean.weights, mean.cov, 0.0, gram - mean.gram
        pull = change @ weights
        if gram is not mean.gram and cov.any() and pull.any():
            scale = linalg.unit_diagonal(mean.gram)[1]
            scaled = cov / (size := scale[:, None] * scale)
            growth = np.eye(len(cov)) + scaled @ (change * size)
            factors, _, cov, _ = lapack.dgesv(growth, scaled)
            cov, gained = cov * size, float(np.log(np.abs(factors.diagonal())).sum())
        rss = weights @ gram @ weights - pull @ cov @ pull
        return Refitted(weights - cov @ pull, cov, gained, max(rss, 1e-14 * mean.total, 1e-300))

    @property
    def scale(self) -> float:
        """The dispersion: known, or profiled out."""
        return self.mean.scale or self.refitted.rss / self.mean.df

    @cached_property
    def value(self) -> float:
        try:
            with np.errstate(all="ignore"):
                mean = self.refitted
                spread = self.covariance.logdet() + self.mean.df * np.log(self.scale)
        except np.linalg.LinAlgError:
            return np.inf
        return float(spread + mean.gained + mean.rss / self.scale)

    def differences(self, places: Iterable[int]) -> tuple[list[float], list[Array]]:
        """The gradient and the working variates of some of `x`, by differences."""
        gradient, variates, h = [], [], 1e-6
        for shifted in (self._shifted(h * np.eye(len(self.x))[j]) for j in places):
            resid, solved = self._residuals
            gradient.append((shifted.value - self.value) / h)
            variates.append((shifted.covariance.multiplied(solved) - resid) / h)
        return gradient, variates

    @cached_property
    def _residuals(self) -> tuple[Array, Array]:
        """r and V^-1 r."""
        resid = self.mean.products.columns @ self.refitted.weights
        return resid, self.covariance.solved(resid)

    def moments(self, variates: list[Array]) -> tuple[Array, Array]:
        """The `inner` and `across` of `Derivatives`, by a pass over the rows."""
        solved = self.covariance.solved(columns := np.column_stack(variates))
        return columns.T @ solved, self.mean.products.columns.project(solved).T

    @cached_property
    def parts(self) -> Derivatives:
        """The covariance's own."""
        return self.covariance.derivatives(self)

    @cached_property
    def information(self) -> Array:
        """The mean of the observed and the expected Hessian (Gilmour, Thompson and Cullis 1995),
        in psi and last the log scale."""
        mean, across = self.refitted, self.parts.across
        found = np.empty((len(across) + 1,) * 2)
        found[:-1, :-1] = self.parts.inner - across @ mean.cov @ across.T
        found[-1, :-1] = found[:-1, -1] = across @ mean.weights
        found[-1, -1] = self.mean.df * self.scale
        return found / self.scale

    @property
    def derivatives(self) -> tuple[Array, Array]:
        parts, whole = self.parts, self.information
        own, edge = whole[:-1, :-1], whole[-1, :-1]
        if self.mean.scale is None:
            own = own - edge[:, None] * (edge / whole[-1, -1])
        return parts.gradient, parts.jacobian.T @ own @ parts.jacobian + parts.bend

    def spread(self) -> Array:
        """How the error in the estimates moves a model-based variance.

        For w = C c, the variance of c'b is ``scale * w'Gw``. It errs by ``scale * w'Ew`` times an
        independent N(0, 2) for each matrix E in the result.
        """
        gram, slopes, rows = self.mean.gram[:-1, :-1], [], []
        steps = self.units * max(np.sqrt(self.rounding / self.mean.df), 1e-5)
        gradient, hessian = self.derivatives
        for h, step in zip(steps, np.diag(steps)):
            there = self._shifted(step)
            fall = gram - self.mean.products.gram(there.covariance)[:-1, :-1]
            slopes.append((fall + gram * np.log(there.scale / self.scale)) / h)
            if self.covariance.observed_information:
                rows.append((there.parts.gradient - gradient) / h)
        if rows:
            hessian = (np.array(rows) + np.array(rows).T) / 2
        spread = np.tensordot(linalg.root(linalg.pseudo_inverse(hessian)).T, slopes, 1)
        return spread if self.mean.scale else np.concatenate([spread, [gram / self.mean.df**0.5]])


def parameter_cov(information: Array, free_scale: bool) -> Array:
    """The covariance of psi and the log scale, from a `Deviance.information`.

    That is approximate, and can be just negative along a direction that the data hardly show.
    """
    cov, kept = np.zeros(information.shape), slice(None if free_scale else -1)
    scaled, units = linalg.unit_diagonal(information[kept, kept])
    values, axes = spectral.eigh(scaled)
    positive = (axes * np.abs(values)) @ axes.T / np.outer(units, units)
    cov[kept, kept] = 2 * linalg.pseudo_inverse(positive)
    return cov


def maximum_likelihood(
    start: Parametric, residuals: Residuals, tolerance: float = maximiser.NEWTON
) -> Deviance:
    """The deviance at its minimum, with the mean held."""
    return newton.minimise(Deviance.of(start, residuals), start.bounds, tolerance=tolerance)[0]
