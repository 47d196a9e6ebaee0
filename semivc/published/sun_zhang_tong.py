"""Closed-form variance components (Sun, Zhang and Tong 2007, equations 2.2 and 2.3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance.mixed.one_factor import OneFactor
from semivc.errors import EstimationError, listing


def _project(matrices: Array) -> Array:
    values, vectors = spectral.eigh(matrices)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ linalg.transpose(vectors)


@dataclass(frozen=True, eq=False, kw_only=True)
class MomentEffects(OneFactor):
    """Random effects whose errors are `Moments.errors`, and not a likelihood's."""

    given: tuple[Array, float]

    def standard_errors(
        self, information: Array, scale: float, free_scale: bool
    ) -> tuple[list[Array], Array]:
        return [self.given[0]], np.array([self.given[1]])


class Moments:
    """The error variance and the random effects' covariance, from weighted residuals.

    A cluster gives rank(Z_i) degrees of freedom to its effects, and only clusters of full
    rank enter the covariance, which is then projected onto the semi-definite matrices.
    """

    def __init__(self, design: Design, resid: Array) -> None:
        self.design, total, terms = design, design.clusters.sum, design.terms
        self.z = design.x.random * design.root_weights[:, None]
        self.zz, zr = total(self.z[:, :, None] * self.z[:, None, :]), total(self.z * resid[:, None])
        inverse, rank = linalg.generalized_inverse(self.zz)
        effects = np.einsum("mab,mb->ma", inverse, zr)
        self.rss = total(resid**2) - (effects * zr).sum(axis=1)
        self.df = design.clusters.sizes - rank
        self.full = rank == self.z.shape[1]
        if self.full.sum() < 2 or (self.df > 0).sum() < 2:
            raise EstimationError(
                "The closed-form variance components need clusters in which "
                f"{listing(terms.random)} "
                "vary independently, with rows to spare, and these data have almost none. "
                "Simplify the bar term, or use the default method, which needs no such clusters."
            )
        mask = np.equal.outer(terms.random_blocks, terms.random_blocks) * self.full[:, None, None]
        self.outer, self.inverse = effects[:, :, None] * effects[:, None, :] * mask, inverse * mask
        self.scale = float(self.rss.sum() / self.df.sum())
        self.raw = (self.outer - self.scale * self.inverse).sum(axis=0) / self.full.sum()
        self.projected = bool(np.linalg.eigvalsh(self.raw)[0] < 0)
        self.cov_re = _project(self.raw) if self.projected else self.raw

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the estimator had to go beyond the paper."""
        notes = []
        if short := int((~self.full).sum()):
            notes.append(
                f"{short} clusters are too small or too uniform to estimate their own random "
                "effects, and were left out of the random-effect covariance."
            )
        if self.projected:
            notes.append(
                "The moment estimate of the random-effect covariance had a negative eigenvalue, "
                "and was projected onto the positive semi-definite matrices."
            )
        return tuple(notes)

    @property
    def errors(self) -> tuple[Array, float]:
        """Standard errors: the variances of Theorems 1 and 2, estimated cluster by cluster."""
        on_scale = (self.rss - self.scale * self.df) / self.df.sum()
        own = self.outer - self.scale * self.inverse - self.raw * self.full[:, None, None]
        on_cov = (own - on_scale[:, None, None] * self.inverse.sum(axis=0)) / self.full.sum()
        return np.sqrt((on_cov**2).sum(axis=0)), float(np.sqrt(on_scale @ on_scale))

    def left_out_losses(self, resid: Array) -> Array:
        """r_i'(Z_i Sigma Z_i' + scale I)^-1 r_i, with cluster i's terms taken out of both."""
        total = self.design.clusters.sum
        scale = (self.rss.sum() - self.rss) / (self.df.sum() - self.df)
        outer, inverse = (a.sum(axis=0) - a for a in (self.outer, self.inverse))
        count = self.full.sum() - self.full
        sigma = _project((outer / scale[:, None, None] - inverse) / count[:, None, None])
        zr = total(self.z * resid[:, None])[:, :, None]
        effects = np.linalg.solve(np.eye(sigma.shape[1]) + sigma @ self.zz, sigma @ zr)
        return (total(resid**2) - (zr * effects).sum(axis=(1, 2))) / scale
