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


def _position(level: Any, labels: Sequence[str], levels: pd.DataFrame) -> int:
    """Where a level is, given as its label, its value, or a tuple of values."""
    if isinstance(level, str) and level in labels:
        return labels.index(level)
    parts = level if isinstance(level, (tuple, list)) else [level]
    if len(parts) == levels.shape[1]:
        codes = [pd.factorize(column) for _, column in levels.items()]
        same = [own == match([part], seen.tolist())[0] for part, (own, seen) in zip(parts, codes)]
        if (found := np.all(same, axis=0)).any():
            return int(found.argmax())
    raise SemivcError(f"{level!r} is not a level. Choose from {listing(labels)}.")


def control(labels: Sequence[str], levels: pd.DataFrame, reference: Any) -> Weights:
    """Each mean less that of one level, by default the first."""
    at = 0 if reference is None else _position(reference, labels, levels)
    return _differences(labels, [(i, at) for i in range(len(labels)) if i != at])


def _whole(weights: Array) -> Array:
    """The smallest whole numbers in these proportions, as tables of even levels have them."""
    ratios = weights / np.abs(weights).max()
    scale = math.lcm(*(Fraction(ratio).limit_denominator(10_000).denominator for ratio in ratios))
    if scale <= 10_000 and np.allclose(scale * ratios, np.round(scale * ratios), 0, 1e-7):
        return np.round(scale * ratios)
    return weights


def trend(levels: pd.Series) -> Weights:
    """Orthogonal polynomials in numbers or times, and otherwise in the levels' order. They have
    unit length unless those are evenly spaced."""
    scores = np.arange(len(levels), dtype=float)
    if levels.dtype.kind in "iufmM":
        gaps = levels - levels.min()
        scores = (gaps / gaps.max()).to_numpy(float)
    count = min(len(scores) - 1, len(_DEGREES))
    powers = np.vander((scores - scores.mean()) / np.ptp(scores), count + 1, increasing=True)
    unit, upper = np.linalg.qr(powers)
    rows = (unit * np.sign(np.diag(upper))).T[1:]
    if np.allclose(np.diff(scores, 2), 0):
        rows = np.array([_whole(row) for row in rows])
    return list(_DEGREES[:count]), sparse.csr_matrix(rows)


def _by_level(weights: Any, labels: Sequence[str], levels: pd.DataFrame) -> Any:
    """Weights in the levels' order, if they were given by level."""
    if not isinstance(weights, (Mapping, pd.Series)):
        return weights
    found = np.zeros(len(labels), object)
    for level, weight in weights.items():
        found[_position(level, labels, levels)] = weight
    return found


def given(weights: Any, labels: Sequence[str], levels: pd.DataFrame) -> Weights:
    """One contrast's weights, a list of such, or a dict of them by name."""
    if isinstance(weights, pd.DataFrame):
        # The contrasts are the columns, as in emmeans, unless those are named after the levels.
        frame = weights.T if set(map(str, weights.columns)) <= set(labels) else weights
        plain = isinstance(frame.index, pd.RangeIndex)
        weights = {name: own.tolist() if plain else own for name, own in frame.items()}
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
