"""Cluster sandwiches for any estimator that is linear in a working response.

The correction is CR2 (Bell and McCaffrey 2002) in the form of Pustejovsky and Tipton (2018),
with Satterthwaite degrees of freedom under the working covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semivc.core import linalg
from semivc.core.clusters import Block, Clusters
from semivc.core.linalg import Array, transpose

# With more clusters than this, those of low leverage are corrected to first order.
EXACT_CLUSTERS = 1000
_LOW_LEVERAGE = 0.1
# Larger clusters are corrected in whitened coordinates: as unbiased, and free of size^2 arrays.
EXACT_SIZE = 200
_JOINT_PARAMS = 16


@dataclass(frozen=True)
class Linearisation:
    """A whitened working regression, whose errors are uncorrelated if the model is right.

    Attributes
    ----------
    rows : callable
        The (count, size, P) whitened columns X of a block.
    resid : (n,) array
        Whitened residuals.
    gram, spread : (P, P) arrays
        X'X, and M such that the residuals have covariance I - X M X'.
    metric : callable, optional
        L'L for a block, where L L' is the working covariance on the response's scale.
    """

    clusters: Clusters
    rows: Callable[[Block], Array]
    resid: Array
    gram: Array
    spread: Array
    metric: Callable[[Block], Array] | None = None


@dataclass(frozen=True)
class Sandwich:
    """The summed outer products of cluster scores, and how well they are estimated.

    `df` has an entry for each contrast. `moments` holds the mean and the fourth-order
    moments of the leading contrasts' estimated covariance, for joint tests.
    """

    meat: Array
    df: Array
    moments: tuple[Array, Array] | None = None
    scores: Array | None = None


def _leverage_factor(model: Linearisation) -> tuple[Array, Array]:
    """Q and s with X M X' = (X Q) diag(s) (X Q)', less directions of negligible leverage."""
    scaled, scale = linalg.unit_diagonal(model.gram)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > 1e-13
    half = vectors[:, kept] * np.sqrt(values[kept])
    share, axes = np.linalg.eigh(half.T @ (model.spread / np.outer(scale, scale)) @ half)
    large = np.abs(share) > 1e-3
    return (half / values[kept] * scale[:, None]) @ axes[:, large], share[large]


def _adjustment(y: Array, share: Array, metric: Array | None) -> Array:
    """A with A (I - H) A' = I for each cluster, generalised where the leverage is one."""
    rest = np.eye(y.shape[1]) - (y * share) @ transpose(y)
    if y.shape[1] == 1:
        return (rest > 1e-8) / np.sqrt(np.maximum(rest, 1e-8))
    values, vectors = np.linalg.eigh(rest)
    half = np.sqrt(np.maximum(values, 1e-8))[:, None, :]
    alive = values[:, None, :] > 1e-8
    turned = vectors
    if metric is not None:
        # The rotation that makes the adjustment symmetric on the response's scale.
        left, _, right = np.linalg.svd(metric @ (vectors * half * alive))
        turned = left @ right
    return (turned * alive / half) @ transpose(vectors)


def sandwich(
    model: Linearisation, contrasts: Array, joint: int, correct: bool, keep_scores: bool = False
) -> Sandwich:
    """One pass over the clusters.

    Parameters
    ----------
    contrasts : (P, C) array
        Estimates, as linear maps of the score, that need degrees of freedom.
    joint : int
        How many leading contrasts may be tested jointly.
    correct : bool
        CR2 if true, else CR0.
    """
    m, width = len(model.clusters), len(model.gram)
    exact = m <= EXACT_CLUSTERS
    factor, share = _leverage_factor(model) if correct else (contrasts[:, :0], np.zeros(0))
    both = np.column_stack([factor, contrasts])
    meat, kept, own, shared = np.zeros((width, width)), [], [], []
    sums = np.zeros((2, contrasts.shape[1]))
    if joint > _JOINT_PARAMS or joint * len(share) > 2000:
        joint = 0
    for block in model.clusters.blocks(width):
        x, r = model.rows(block), block.take(model.resid)
        if correct:
            if block.size > max(EXACT_SIZE, width + 1):
                packed = linalg.compress(np.concatenate([x, r], axis=2))
                x, r = packed[:, :, :-1], packed[:, :, -1:]
            mapped = (x.reshape(-1, width) @ both).reshape(*x.shape[:2], -1)
            y, g = mapped[:, :, : len(share)], mapped[:, :, len(share) :]
            if exact:
                rotate = model.metric is not None and 1 < block.size <= EXACT_SIZE
                metric = model.metric(block) if rotate and model.metric else None
                adjustment = _adjustment(y, share, metric)
                r, g = adjustment @ r, transpose(adjustment) @ g
                own.append(transpose(g[:, :, :joint]) @ g[:, :, :joint])
                shared.append(transpose(g) @ y)
            else:
                high = np.einsum("msk,msk->mk", y, y) @ np.abs(share) > _LOW_LEVERAGE
                first_order = r + y @ (transpose(transpose(r) @ y * share)) / 2
                if high.any():
                    first_order[high] = _adjustment(y[high], share, None) @ r[high]
                r = first_order
            size = np.einsum("msc,msc->mc", g, g)
            inner = np.einsum("mck,mck,k->mc", shared[-1], shared[-1], share) if exact else 0.0
            sums += [(size - inner).sum(axis=0), (size * (size - 2 * inner)).sum(axis=0)]
        scores = (transpose(r) @ x)[:, 0]
        meat += scores.T @ scores
        if keep_scores:
            kept.append(scores)
    all_scores = np.concatenate(kept) if keep_scores else None
    if not correct:
        return Sandwich(meat, np.full(contrasts.shape[1], np.inf), None, all_scores)
    moments = None
    if exact:
        f = np.concatenate(shared)
        for c in range(f.shape[1]):
            pairs = f[:, c].T @ f[:, c]
            sums[1, c] += share @ pairs**2 @ share
        if joint:
            moments = _joint_moments(np.concatenate(own), f[:, :joint], share)
    df = sums[0] ** 2 / np.where(sums[1] > 0, sums[1], np.inf) - (not exact)
    return Sandwich(meat, np.maximum(df, 1.0), moments, all_scores)


def _joint_moments(own: Array, f: Array, share: Array) -> tuple[Array, Array]:
    """Sums of W_ii and of W_ij x W_ij, for W_ij = [i = j] own_i - f_i s f_j'."""
    m, k, rank = f.shape
    inner = ((f * share) @ transpose(f)).reshape(m, -1)
    own = own.reshape(m, -1)
    fourth = (own.T @ own - own.T @ inner - inner.T @ own).reshape(k, k, k, k)
    flat = f.reshape(m, -1)
    pairs = (flat.T @ flat).reshape(k, rank, k, rank).transpose(0, 2, 1, 3).reshape(k * k, -1)
    cross = (pairs * np.outer(share, share).ravel()) @ pairs.T
    mean = (own - inner).sum(axis=0).reshape(k, k)
    return mean, fourth + cross.reshape(k, k, k, k).transpose(0, 2, 1, 3)


def joint_df(moments: tuple[Array, Array], contrast: Array) -> float:
    """Wishart degrees of freedom for the rows of `contrast`; Satterthwaite's for one row."""
    mean, fourth = moments
    weight = contrast.T @ linalg.generalized_inverse((contrast @ mean @ contrast.T)[None])[0][0]
    weight = weight @ contrast
    variance = sum(
        np.einsum(f"abcd,{pair}->", fourth, weight, weight) for pair in ("ad,bc", "ab,cd")
    )
    return float(len(contrast) * (len(contrast) + 1) / variance)


def deleted_residuals(x: Array, resid: Array, bread: Array) -> Array:
    """Residuals of a block, each from the fit without its cluster: (I - X_i A X_i')^-1 r_i."""
    size, width = x.shape[1:]
    # The ridge leaves a cluster's own fixed parameters, of leverage one, at their estimates.
    if size <= width:
        hat = (x.reshape(-1, width) @ bread).reshape(x.shape) @ transpose(x)
        if size == 1:
            return resid / (1 + 1e-9 - hat)
        return np.linalg.solve(np.eye(size) * (1 + 1e-9) - hat, resid)
    rest = np.eye(width) * (1 + 1e-9) - bread @ (transpose(x) @ x)
    return resid + x @ np.linalg.solve(rest, bread @ (transpose(x) @ resid))
