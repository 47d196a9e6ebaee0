"""The weights of contrasts between means, by name or as given."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from semivc.core.linalg import Array
from semivc.errors import SemivcError, listing
from semivc.formula.data.labels import match

Weights = tuple[list[str], sparse.csr_matrix]
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")


def _differences(labels: Sequence[str], pairs: Sequence[tuple[int, int]]) -> Weights:
    # A label's own minus sign must not read as the difference's.
    shown = [f"({label})" if "-" in label else label for label in labels]
    parts = np.tile([1.0, -1.0], len(pairs)), np.ravel(pairs), 2 * np.arange(len(pairs) + 1)
    matrix = sparse.csr_matrix(parts, (len(pairs), len(labels)))
    return [f"{shown[a]} - {shown[b]}" for a, b in pairs], matrix


def pairwise(labels: Sequence[str]) -> Weights:
    """Each mean less each later one."""
    return _differences(labels, list(itertools.combinations(range(len(labels)), 2)))


def consecutive(labels: Sequence[str]) -> Weights:
    """Each mean less the one before."""
    return _differences(labels, [(i + 1, i) for i in range(len(labels) - 1)])


def control(labels: Sequence[str], levels: pd.DataFrame, reference: Any) -> Weights:
    """Each mean less that of one level, by default the first."""
    at = 0
    if reference is not None:
        at = labels.index(reference) if isinstance(reference, str) and reference in labels else -1
        if at < 0 and levels.shape[1] == 1 and np.ndim(reference) == 0:
            at = int(match([reference], levels.iloc[:, 0].tolist())[0])
    if at < 0:
        raise SemivcError(f"reference={reference!r} is not a level. Choose from {listing(labels)}.")
    return _differences(labels, [(i, at) for i in range(len(labels)) if i != at])


def _whole(weights: Array) -> Array:
    """The smallest whole numbers in these proportions, as tables have them; if those are large, the
    weights at unit length."""
    ratios = weights / np.abs(weights).max()
    scale = math.lcm(*(Fraction(ratio).limit_denominator(10_000).denominator for ratio in ratios))
    if scale <= 10_000 and np.allclose(scale * ratios, np.round(scale * ratios), 0, 1e-7):
        return np.round(scale * ratios)
    return weights


def trend(scores: Array) -> Weights:
    """Orthogonal polynomials in the levels' scores."""
    count = min(len(scores) - 1, len(_DEGREES))
    powers = np.vander((scores - scores.mean()) / np.ptp(scores), count + 1, increasing=True)
    unit, upper = np.linalg.qr(powers)
    rows = [_whole(row) for row in (unit * np.sign(np.diag(upper))).T[1:]]
    return list(_DEGREES[:count]), sparse.csr_matrix(np.array(rows))


def _by_level(weights: Any, labels: Sequence[str], levels: pd.DataFrame) -> Any:
    """Weights in the levels' order, if they were given by level."""
    if not isinstance(weights, (Mapping, pd.Series)):
        return weights
    found = np.zeros(len(labels), object)
    for level, weight in weights.items():
        at = labels.index(level) if level in labels else -1
        if at < 0 and levels.shape[1] == 1:
            at = int(match([level], levels.iloc[:, 0].tolist())[0])
        if at < 0:
            raise SemivcError(f"{level!r} is not a level. Choose from {listing(labels)}.")
        found[at] = weight
    return found


def given(weights: Any, labels: Sequence[str], levels: pd.DataFrame) -> Weights:
    """One contrast's weights, a list of such, or a dict of them by name."""
    if isinstance(weights, pd.DataFrame):
        weights = dict(weights.iterrows())
    parts = list(weights.values()) if isinstance(weights, Mapping) else weights
    if not pd.api.types.is_list_like(parts) or not any(map(pd.api.types.is_list_like, parts)):
        weights = {"contrast": weights}
    elif not isinstance(weights, Mapping):
        weights = {f"contrast {i}": row for i, row in enumerate(weights, 1)}
    rows = [_by_level(row, labels, levels) for row in weights.values()]
    try:
        matrix = np.array(rows, float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape[1:] != (len(labels),) or not (
        np.isfinite(matrix).all() and matrix.any(1).all()
    ):
        raise SemivcError(
            f"A contrast needs a number for each of the {len(labels)} means, {listing(labels)}, "
            "and not all of them zero."
        )
    return list(map(str, weights)), sparse.csr_matrix(matrix)
