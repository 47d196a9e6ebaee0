"""What the layout of the data leaves undetermined, whatever the response."""

from __future__ import annotations

import itertools

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.design import Design
from semivc.core.groupings import Grouping, innermost
from semivc.core.linalg import Array

# These constants serve only a warning.
# Pairs of rows looked at for each factor: at first, and before a fault is reported.
_PAIRS = (1000, 30_000)
# With more variance parameters than about this, the check would cost more than the fit.
_MOST_PARAMETERS = 300
# Any correlation between neighbours will do, as the rank does not depend on it.
_CORRELATION = 0.6


def rest_on_one_cluster(x: Array, clusters: Grouping) -> Array:
    """Which columns' coefficients owe over a quarter of their variance to a direction that
    only one cluster spans."""
    scaled, scale = linalg.unit_diagonal(x.T @ x)
    values, vectors = spectral.eigh(scaled)
    kept = values > linalg.SINGULAR
    whitener = vectors[:, kept] / np.sqrt(values[kept]) * scale[:, None]
    white, unseen = np.dot(x, whitener), np.zeros(x.shape[1])
    for cluster in np.flatnonzero(clusters.sum(np.einsum("ij,ij->i", white, white)) > 0.999):
        own = white[clusters.codes == cluster]
        leverages, directions = spectral.eigh(own.T @ own)
        unseen += ((whitener @ directions[:, leverages > 1 - 1e-6]) ** 2).sum(axis=1)
    return unseen > 0.25 * (whitener**2).sum(axis=1)


def fixed_as_well(design: Design) -> list[int]:
    """The random-effect columns for which every level also has a coefficient in the mean."""
    terms, x, found = design.terms, design.x, []
    width = 1 + len(terms.constant) + len(terms.varying)
    small = [c for c, k in enumerate(terms.random_factor) if len(design.factors[k]) <= width]
    if not small:
        return []
    # What holds of all the rows holds of some, and these are too many for it to be chance.
    # They are drawn at random, as every k-th row of a balanced panel may be of one period.
    count = min(design.nobs, _PAIRS[0] + 20 * width)
    rows = np.random.default_rng(0).choice(design.nobs, count, replace=False)
    columns = np.column_stack([np.ones(count), x.constant[rows], x.varying[rows]])
    inverse = linalg.pseudo_inverse(columns.T @ columns)
    for c in small:
        factor, z = design.factors[terms.random_factor[c]].take(rows), x.random[rows, c]
        sums = factor.sum(columns * z[:, None])
        if linalg.quadratic_rows(sums, inverse).sum() > (1 - 1e-6) * (z @ z) > 0:
            found.append(c)
    return found


def unit(design: Design) -> Grouping:
    """The levels within which errors are serially correlated."""
    factors = design.factors
    return factors[innermost(factors)] if factors else Grouping.of(design.clusters)


def _pairs(factor: Grouping, count: int) -> Array:
    """A (2, pairs) sample of rows that share a level, a tenth of them from the largest level."""
    rng, sizes = np.random.default_rng(0), factor.sizes
    levels = factor.codes[rng.integers(len(factor.codes), size=count)]
    levels[: count // 10] = sizes.argmax()
    chosen = np.zeros(len(sizes), bool)
    chosen[levels] = True
    rows = np.flatnonzero(chosen[factor.codes])
    rows = rows[np.argsort(factor.codes[rows], kind="stable")]
    starts = np.searchsorted(factor.codes[rows], levels)
    return rows[starts + rng.integers(sizes[levels], size=(2, count))]


def _random_slopes(design: Design, i: Array, j: Array) -> list[tuple[str, Array]]:
    """How each random-effect parameter moves the covariance of rows i and j."""
    terms, slopes = design.terms, []
    left, right = design.x.random.take(i, axis=0), design.x.random.take(j, axis=0)
    blocks = list(zip(terms.random_factor, terms.random_blocks))
    for k, block in dict.fromkeys(blocks):
        same = design.factors[k].codes[i] == design.factors[k].codes[j]
        own = [c for c, other in enumerate(blocks) if other == (k, block)]
        label = f"the random effects of {terms.factors[k]}"
        if terms.random_wiggles[own[0]]:
            slopes.append((label, same * (left[:, own] * right[:, own]).sum(axis=1)))
            continue
        # Orthonormal columns keep a slope in calendar years from looking like an intercept.
        both = np.concatenate([left.T[own], right.T[own]], axis=1)
        if linalg.dependent_columns(gram := both @ both.T):
            return [(label, np.zeros(len(i)))]
        scaled, scale = linalg.unit_diagonal(gram)
        white = np.linalg.inv(np.linalg.cholesky(scaled)) * scale @ both
        a, b = white[:, : len(i)], white[:, len(i) :]
        for r, c in itertools.combinations_with_replacement(range(len(own)), 2):
            slopes.append((label, same * (a[r] * b[c] + a[c] * b[r])))
    return slopes


def _serial_slopes(design: Design, i: Array, j: Array) -> list[tuple[str, Array]]:
    """The same for the variance, decay and nugget of serially correlated errors."""
    assert design.time is not None
    codes = unit(design).codes
    same, apart = codes[i] == codes[j], np.abs(design.time[i] - design.time[j])
    steps = apart[same & (apart > 0)]
    apart = apart / (np.quantile(steps, 0.25) if len(steps) else 1.0)
    decay = same * _CORRELATION**apart
    slopes = [("the residual variance", decay), ("the serial correlation", decay * apart)]
    if design.cov_struct == "arma11":
        slopes.append(("the nugget", decay * (i != j)))
    return slopes


def confounded_variances(design: Design, free_scale: bool) -> list[str]:
    """Variance parameters that can trade off without changing any covariance between rows.

    Each pair of rows gives one equation in the parameters, and a sample of pairs shows
    whether the equations have full rank.
    """
    terms, serial = design.terms, design.cov_struct in ("ar1", "arma11")
    if terms.absorbed or not (terms.random or serial):
        return []
    plain = np.array(terms.random_blocks, int)[~np.array(terms.random_wiggles, bool)]
    if (np.bincount(plain) ** 2).sum() > 2 * _MOST_PARAMETERS:
        return []
    # The variance of a single binary or ordered outcome follows from its mean.
    outcomes = design.family.outcomes_in_rows(design.response)
    pairs_only = outcomes is not None and outcomes.max() <= 1
    for count in _PAIRS:
        i, j = np.concatenate([_pairs(f, count) for f in design.factors or [unit(design)]], axis=1)
        rows = i[:: len(design.factors) + 1]
        i, j = (end[i != j] if pairs_only else np.concatenate([end, rows]) for end in (i, j))
        if not len(i):
            return [f"the random effects of {name}" for name in terms.factors]
        slopes = _serial_slopes(design, i, j) if serial else []
        if not free_scale:
            slopes = slopes[1:]
        elif not serial and not pairs_only:
            weights = 1.0 if design.sampling else design.weights[i]
            slopes.append(("the residual variance", (i == j) / weights))
        labels, columns = zip(*_random_slopes(design, i, j), *slopes)
        jacobian = np.array(columns)
        if not (dependent := linalg.dependent_columns(jacobian @ jacobian.T)):
            return []
    return list(dict.fromkeys(labels[c] for c in sorted(dependent)))
