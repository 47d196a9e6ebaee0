"""A single index's direction: its geometry, and starting values free of units and order."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import null_space, orth

from semivc.core import linalg, spectral
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.inference.record import IndexFrame
from semivc.inference.shapes import index_whitener

# These set only the starting value: the rows that are searched, and the degree of their link.
_SEARCH_ROWS, _LINK_DEGREE = 2000, 8


@dataclass(frozen=True)
class Direction:
    """A unit vector `axis` among the index covariates, which less their `centre` and times the
    `whitener` are `white`."""

    base: Design
    centre: Array
    whitener: Array
    white: Array
    axis: Array

    @classmethod
    def starting(cls, design: Design) -> Direction:
        """The direction that a search of the data suggests."""
        z = design.x.single
        centre, whitener = z.mean(axis=0), index_whitener(z)
        white = (z - centre) @ whitener
        return cls(design, centre, whitener, white, _starting_axis(design, white))

    @property
    def stretch(self) -> float:
        """The index's standard deviation, signed so that the leading coefficient is positive."""
        raw = self.whitener @ self.axis
        return float(np.copysign(1 / np.linalg.norm(raw), raw[self.base.terms.leading]))

    @property
    def theta(self) -> Array:
        """The coefficients in the user's units: unit length, the leading one positive."""
        return self.whitener @ self.axis * self.stretch

    @property
    def tangent(self) -> Array:
        """An orthonormal basis of the directions in which `axis` can move."""
        return null_space(self.axis[None, :])

    def design(self, slope: Array | None = None) -> Design:
        """The partially linear design at this direction.

        Given the predictor's `slope` in the standardised index, the fit's derivatives along
        `tangent` are appended to the constants, so that their coefficients are a step.
        """
        x, terms = self.base.x, self.base.terms
        x = replace(x, index=np.column_stack([x.index, x.single @ self.theta]))
        if slope is not None:
            moves = slope[:, None] * self.white @ self.tangent
            x = replace(x, constant=np.column_stack([x.constant, moves]))
            terms = replace(terms, constant=terms.constant + terms.single[1:])
        return replace(self.base, x=x, terms=terms)

    def turned(self, delta: Array) -> Direction:
        """The direction after a step along `tangent`."""
        axis = self.axis + self.tangent @ delta
        return replace(self, axis=axis / np.linalg.norm(axis))

    def details(self, constants: Array) -> dict[str, Any]:
        """The reported parameters, their derivative in the working ones, and the link's frame."""
        theta, k = self.theta, self.base.x.constant.shape[1]
        report = np.eye(k + len(theta), k + len(theta) - 1)
        across = np.eye(len(theta)) - np.outer(theta, theta)
        report[k:, k:] = across @ self.whitener @ self.tangent * self.stretch
        cov = np.cov(self.base.x.single.T, bias=True)
        frame = IndexFrame(
            self.centre, cov @ theta / self.stretch**2, True, self.base.terms.on_single
        )
        return {
            "params": np.concatenate([constants[:k], theta]),
            "report": report,
            "index_frame": frame,
        }


def _beside_index(design: Design, rows: Array) -> Array:
    """The constants, every curve's level, and polynomials for the curves in other indices."""
    terms, x = design.terms, design.x.take(rows)
    columns = [np.ones(len(rows)), x.constant, x.varying]
    for j, i in enumerate(terms.curve_index):
        for u in () if j in terms.on_single else x.index.T[list(terms.domains[i].columns)]:
            degree = int(np.clip(len(rows) // (15 * len(terms.varying)), 1, _LINK_DEGREE))
            scaled = 2 * (u - u.min()) / (np.ptp(u) or 1) - 1
            columns.append(x.varying[:, [j]] * legendre.legvander(scaled, degree)[:, 1:])
    return np.column_stack(columns)


def _starting_axis(design: Design, white: Array) -> Array:
    """The best of many candidates, each judged with flexible polynomials as its curves.

    Least squares finds monotone links and principal Hessian directions symmetric ones. The
    rows' own directions cover the rest; unlike random ones, they move with the data's units.
    """
    y = design.endog - design.x.offset if design.family.linear else design.endog
    order = np.lexsort((np.round((white**2).sum(axis=1), 8), y))
    rows = order[np.unique(np.linspace(0, len(y) - 1, _SEARCH_ROWS).astype(int))]
    w, root = white[rows], np.sqrt(design.weights[rows])[:, None]
    x = design.x.varying[np.ix_(rows, design.terms.on_single)]
    beside = root * _beside_index(design, rows)
    others = orth(beside / np.maximum(np.linalg.norm(beside, axis=0), 1e-300))
    degree = int(np.clip(len(rows) // (15 * x.shape[1]), 2, _LINK_DEGREE))

    def residual(columns: Array) -> Array:
        columns = root * columns
        return columns - others @ (others.T @ columns)

    def regress(columns: Array) -> tuple[Array, Array]:
        own = residual(columns)
        turned = linalg.transpose(own)
        coef = linalg.generalized_inverse(turned @ own)[0] @ (turned @ target)
        return coef[:, :, 0], ((target - own @ coef) ** 2).sum(axis=(1, 2))

    def times_covariates(columns: Array) -> Array:
        return np.concatenate([columns * column[:, None] for column in x.T], axis=-1)

    def link(axes: Array) -> tuple[Array, Array, Array, Array]:
        squashed = np.tanh(axes @ w.T / 2)
        basis = times_covariates(legendre.legvander(squashed, degree)[:, :, 1:])
        return squashed, basis, *regress(basis)

    def unit(axes: Array) -> Array:
        length = np.linalg.norm(axes, axis=1, keepdims=True)
        return (axes / np.maximum(length, 1e-300))[length[:, 0] > 0]

    target = residual(y[rows, None])
    slope = regress(times_covariates(w)[None])[0]
    rest = target - residual(times_covariates(w)) @ slope.T
    weights = (r * root * column[:, None] for column in x.T for r in (target, rest))
    hessians = [spectral.eigh(w.T @ (weight * w))[1].T for weight in weights]
    samples = w[np.linspace(0, len(w) - 1, min(15 * w.shape[1], 150)).astype(int)]
    axes = unit(np.concatenate([slope.reshape(x.shape[1], -1), *hessians, samples]))
    axes = axes[np.argsort(link(axes)[3])[:6]]
    best, best_rss = axes[0], np.inf
    for _ in range(8):
        squashed, basis, coef, rss = link(axes)
        if rss.min() < best_rss:
            best, best_rss = axes[rss.argmin()], rss.min()
        coef = np.pad(coef.reshape(len(axes), -1, degree), ((0, 0), (0, 0), (1, 0)))
        lower = times_covariates(legendre.legvander(squashed, degree - 1))
        slopes = np.einsum(
            "cnk,ck->cn", lower, legendre.legder(coef, axis=2).reshape(len(axes), -1)
        )
        across = w - (axes @ w.T)[:, :, None] * axes[:, None, :]
        jacobian = (slopes * (1 - squashed**2) / 2)[:, :, None] * across
        move = regress(np.concatenate([jacobian, basis], axis=2))[0][:, : w.shape[1]]
        move -= axes * (move * axes).sum(axis=1, keepdims=True)
        axes = unit(axes + move / np.maximum(2 * np.linalg.norm(move, axis=1, keepdims=True), 1))
    return best
