"""REML for several factors and serial errors, by Newton's method on the average information."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from semivc.core import limits, linalg, newton, spectral
from semivc.core.clusters import Block
from semivc.core.linalg import Array
from semivc.core.rows import Columns
from semivc.covariance.base import Covariance, CrossProducts, Residuals
from semivc.covariance.components import Dependence
from semivc.covariance.mixed.factors import MixedCovariance
from semivc.covariance.mixed.terms import SINGULAR_NOTE, symmetric_root

_CHUNK_CELLS = 2_000_000
# The step of the differences that give derivatives in the serial parameters.
_STEP = 1e-5


@dataclass(frozen=True)
class RemlCurvature:
    """Second derivatives of the REML deviance at its minimum.

    `average` is in the entries of each Sigma, the serial parameters, and last the log scale.
    `slopes` holds the first derivatives in each Sigma, which are not zero on the boundary.
    """

    average: Array
    slopes: list[Array]


class MixedEffects(MixedCovariance):
    """A `MixedCovariance` that estimates its parameters, and reports them with their errors."""

    curvature: RemlCurvature | None = None
    gain = np.inf
    """How far this estimate lowered the deviance from the last one."""

    def cross_products(self, columns: Columns) -> CrossProducts:
        return _EffectProducts(self, columns)

    def at(self, theta: Array) -> MixedEffects:
        """The same structure at other parameters: each root's, then the serial ones."""
        *own, rest = np.split(theta, np.cumsum([len(term.pairs) for term in self.terms]))
        roots = [term.root(part) for term, part in zip(self.terms, own)]
        # A root is kept just off the boundary, where its inverse is needed.
        roots = [_invertible(r, 1e-5 / size**0.5) for r, size in zip(roots, self.information)]
        return self._with(roots=roots, serial=self.serial and self.serial.at(rest))

    def estimate(self, residuals: Residuals, products: CrossProducts | None = None) -> Covariance:
        """The REML estimate, given the smoothness of the curves."""
        assert isinstance(products, _EffectProducts)
        start = self
        if self.curvature is None:
            start = self._with(serial=self.serial and self.serial.warmed())
        # Zero is always stationary for a square root, so start a little inside.
        roots = [symmetric_root(r @ r, 1e-3 / s) for r, s in zip(self.roots, self.information)]
        own = np.concatenate([term.parameters(root) for term, root in zip(self.terms, roots)])
        serial, (low, high) = np.zeros(0), np.zeros((2, 0))
        if start.serial:
            serial, (low, high) = start.serial.theta, start.serial.bounds
        deviance, free = _Deviance(self, residuals, products), np.full(len(own), np.inf)
        newton.minimize(
            deviance,
            np.concatenate([own, serial]),
            longest_step=max(float(np.abs(own).max()), min(self.information) ** -0.5, 1.0),
            tolerance=1e-6,
            bounds=(np.concatenate([-free, low]), np.concatenate([free, high])),
        )
        return deviance.best

    def distance(self, other: Covariance) -> float:
        return 0.0 if self.gain < 1e-5 else super().distance(other)

    def _chain_rule(self, curvature: RemlCurvature) -> tuple[Array, Array]:
        """The Jacobian from the roots' parameters to those of `RemlCurvature`, and the Hessian."""
        parts, bends = [], []
        for term, root, slope in zip(self.terms, self.roots, curvature.slopes):
            parts.append(np.column_stack([term.parameters(move) for move in term.moves(root)]))
            bends.append(term.bend(slope))
        rest = len(curvature.average) - sum(map(len, parts))
        jacobian = block_diag(*parts, np.eye(rest))
        bend = block_diag(*bends, np.zeros((rest, rest)))
        return jacobian, jacobian.T @ curvature.average @ jacobian + bend

    def _serial_derivatives(self, x: Array) -> list[Array]:
        """The derivative of R x in each serial parameter, for an (n, columns) array."""
        if not (serial := self.serial):
            return []
        products = [
            [
                serial.at(serial.theta + s).multiply(self.everything, x[None])[0]
                for s in (step, -step)
            ]
            for step in _STEP * np.eye(serial.n_params)
        ]
        return [(up - down) / (2 * _STEP) for up, down in products]

    def satterthwaite(self, estimates: Array) -> Array:
        """Degrees of freedom of the model-based errors of ``estimates' V^-1 y``."""
        if self.curvature is None:
            return np.full(estimates.shape[1], np.inf)
        pulls = self.precision(estimates)
        variance = np.einsum("nc,nc->c", estimates, pulls)
        slopes = [
            np.einsum("jab,abc->jc", term.directions, np.einsum("mac,mbc->abc", k, k))
            for term, k in zip(self.terms, self.project(pulls))
        ]
        slopes += [np.einsum("nc,nc->c", pulls, d)[None] for d in self._serial_derivatives(pulls)]
        jacobian, hessian = self._chain_rule(self.curvature)
        gradient = jacobian.T @ np.concatenate([*slopes, variance[None]])
        inverse = linalg.pseudo_inverse(hessian)
        noise = linalg.quadratic_rows(gradient.T, inverse)
        return np.maximum(variance**2 / np.maximum(noise, 1e-12 * variance**2 + 1e-300), 1.0)

    def describe(self, residuals: Array, scale: float, free_scale: bool) -> Dependence:
        cov, kept = np.zeros((self.n_params + 1,) * 2), slice(self.n_params + free_scale)
        cov[kept, kept] = np.nan
        if self.curvature is not None:
            cov[kept, kept] = 2 * linalg.pseudo_inverse(self.curvature.average[kept, kept])
        rows, sigmas, first, singular = [], [], 0, []
        for term, root, size in zip(self.terms, self.roots, self.information):
            own, sigma = [*range(first, first + len(term.pairs)), -1], term.sigma(root)
            se = term.errors(sigma, cov[np.ix_(own, own)])
            rows += term.table(scale * sigma, scale * se, named=len(self.terms) > 1)
            sigmas.append(scale * sigma)
            singular += [term.group] * term.singular(root, size)
            first += len(term.pairs)
        params = []
        if self.serial:
            params = self.serial.parameters(np.sqrt(np.diag(cov)[first:-1]))
            errors = dict(
                zip(("AR(1) correlation at lag 1", "Nugget share"), (p.se for p in params))
            )
            rows += [
                replace(c, se=errors.get(c.name, np.nan)) for c in self.serial.components(scale)
            ]
        return Dependence(
            tuple(rows),
            float(scale * np.sqrt(cov[-1, -1])) if free_scale else np.nan,
            block_diag(*sigmas),
            self.effects(residuals),
            tuple(params),
            (*self.notes, *(SINGULAR_NOTE.format(group) for group in singular)),
        )


def _invertible(root: Array, floor: float) -> Array:
    values, vectors = spectral.eigh(root)
    if np.abs(values).min() >= floor:
        return root
    return (vectors * np.copysign(np.maximum(np.abs(values), floor), values)) @ vectors.T


class _EffectProducts(CrossProducts):
    """X'R^-1 X and Z'R^-1 X, from which X'V^-1 X follows. Without serial errors they are kept."""

    def __init__(self, covariance: MixedCovariance, columns: Columns) -> None:
        super().__init__(covariance.clusters, columns.rows, columns.width)
        limits.check(
            covariance.layout.size * columns.width,
            limits.MAX_LEVEL_CELLS,
            "products of random effects and coefficients",
            "Use fewer terms, or fewer random effects.",
        )
        self.columns, self.x = columns, columns.whole()
        self.kept = None if covariance.serial else self._moments(covariance)

    def _moments(self, covariance: MixedCovariance) -> tuple[Array, Array]:
        x, layout = self.x, covariance.layout
        z = covariance.errors.whiten(covariance.everything, np.column_stack(covariance.z)[None])[0]
        if covariance.serial is None:
            return self.columns.gram(), (layout.matrix(z).T.tocsr() @ x).toarray()
        plain, crossed = np.zeros((self.width,) * 2), np.zeros((layout.size, self.width))
        for rows in covariance.serial.stretches(_CHUNK_CELLS // self.width):
            block = Block(rows, slice(0), 1, rows.stop - rows.start)
            white = covariance.serial.whiten(block, x[rows].toarray()[None])[0]
            plain += white.T @ white
            crossed += layout.matrix(z[rows], rows).T @ white
        return plain, crossed

    def reduced(self, covariance: MixedCovariance) -> tuple[Array, Array]:
        """X'V^-1 X, and L^-1 U'R^-1 X."""
        plain, crossed = self.kept or self._moments(covariance)
        rooted = np.empty_like(crossed)
        parts = (covariance.layout.split(a) for a in (crossed, rooted))
        for root, source, target in zip(covariance.roots, *parts):
            np.matmul(root, source, out=target)
        half = covariance.system.forward(rooted)
        return plain - half.T @ half, half

    def gram(self, covariance: Covariance) -> Array:
        assert isinstance(covariance, MixedCovariance)
        return self.reduced(covariance)[0]


class _Deviance:
    """Minus twice the restricted log-likelihood, with the penalty on the curves held.

    The mean is written as the current fit plus X H c, where H H' is the coefficients'
    covariance. In c the current penalised equations are the identity, which gives the penalty.
    """

    def __init__(
        self, start: MixedEffects, residuals: Residuals, products: _EffectProducts
    ) -> None:
        assert residuals.fitted_cov is not None
        self.best, self.products, self.r, self.scale = (
            start,
            products,
            residuals.values,
            residuals.scale,
        )
        self.basis = np.pad(linalg.root(residuals.fitted_cov), ((0, 1), (0, 0)))
        self.df = max(len(self.r) - residuals.edf, 1.0)
        gram = self.basis.T @ products.gram(start) @ self.basis
        self.penalty = np.eye(len(gram)) - gram
        self.pull = self._score(start.precision(self.r))
        self.initial, self.lowest = self._value(start)[0], np.inf

    def _score(self, x: Array) -> Array:
        return self.basis.T @ (self.products.x.T @ x)

    def _value(self, trial: MixedEffects) -> tuple[float, float, Array, Array, Array]:
        """The deviance, the scale, the covariance and estimate of c, and L^-1 U'R^-1 X."""
        gram, half = self.products.reduced(trial)
        inverse, logdet = linalg.inverse(self.basis.T @ gram @ self.basis + self.penalty)
        solved = trial.precision(self.r)
        score = self._score(solved) - self.pull
        rss = max(self.r @ solved - score @ inverse @ score, 1e-14 * (self.r @ self.r), 1e-300)
        scale = self.scale or rss / self.df
        value = trial.logdet() + logdet + rss / scale + self.df * np.log(scale)
        return float(value), scale, inverse, inverse @ score, half

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        trial, value = self.best.at(theta), np.inf
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(invalid="ignore"):
            value, scale, inverse, coef, half = self._value(trial)
        if not value < self.lowest:
            return np.inf, theta, np.eye(len(theta))
        system, layout = trial.system, trial.layout
        resid = self.r - self.products.x @ (self.basis @ coef)
        solved = trial.precision(resid)
        fitted = layout.split(system.backward(half @ (self.basis @ linalg.root(inverse))))
        slopes, gradient, changes = [], [], []
        for k, (score, blocks) in enumerate(zip(trial.project(solved), system.level_blocks())):
            term, root, back = trial.terms[k], trial.roots[k], np.linalg.inv(trial.roots[k])
            known = (np.eye(len(root)) - blocks).sum(axis=0)
            known -= (fitted[k] @ linalg.transpose(fitted[k])).sum(axis=0)
            slopes.append(back @ known @ back - score.T @ score / scale)
            gradient.append(np.tensordot(term.moves(root), slopes[-1]))
            own = score[layout.factors[k].codes]
            changes += [np.einsum("nq,nq->n", trial.z[k], own @ d) for d in term.directions]
        if serial := trial.serial:
            changes += [d[:, 0] for d in trial._serial_derivatives(solved[:, None])]
            for step in _STEP * np.eye(serial.n_params):
                up, down = (trial._with(serial=serial.at(serial.theta + s)) for s in (step, -step))
                gradient.append(np.diff([self._value(down)[0], self._value(up)[0]]) / (2 * _STEP))
        trial.curvature = RemlCurvature(
            self._average(trial, changes, solved, inverse, scale), slopes
        )
        trial.gain, self.best, self.lowest = self.initial - value, trial, value
        hessian = trial._chain_rule(trial.curvature)[1]
        if self.scale is None:
            hessian = hessian - np.outer(hessian[-1], hessian[-1]) / hessian[-1, -1]
        return value, np.concatenate(gradient), hessian[:-1, :-1]

    def _average(
        self, trial: MixedEffects, changes: list[Array], solved: Array, inverse: Array, scale: float
    ) -> Array:
        """The mean of the observed and expected Hessians (Gilmour, Thompson and Cullis 1995)."""
        columns = np.column_stack(changes)
        pulls = trial.precision(columns)
        scores, edge = self._score(pulls), solved @ columns
        inner = columns.T @ pulls - scores.T @ inverse @ scores
        return np.block([[inner, edge[:, None]], [edge, self.df * scale]]) / scale
