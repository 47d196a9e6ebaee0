"""R's ``poly`` and ``ns``: what each learns from the fitted data, and its columns."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from semivc.core.linalg import Array

_MAX_COLUMNS = 100  # a limit on what may be asked for


def _whole_number(name: str, value: Any, most: int) -> int:
    if np.ndim(value) or value != int(value) or not 1 <= value <= most:
        raise ValueError(
            f"{name} must be one whole number from 1 to {most}, and below the number of "
            "different values"
        )
    return int(value)


def learn_poly(x: Any, degree: Any = 1, raw: bool = False) -> dict[str, Any]:
    """The three-term recurrence of the polynomials that are orthonormal over `x`."""
    x = np.asarray(x, float)
    degree = _whole_number("the degree", degree, min(len(np.unique(x)) - 1, _MAX_COLUMNS))
    if raw:
        return {"centres": np.zeros(degree), "norms": None}
    centres, norms = [], [np.sqrt(len(x))]
    before, current = np.zeros(len(x)), np.full(len(x), 1 / norms[0])
    for _ in range(degree):
        centres.append(x @ current**2)
        following = (x - centres[-1]) * current - norms[-1] * before
        norms.append(np.linalg.norm(following))
        before, current = current, following / norms[-1]
    return {"centres": np.array(centres), "norms": np.array(norms)}


def poly(x: Any, centres: Array, norms: Array | None) -> Array:
    """Polynomials of degree one and up; plain powers if there are no `norms`."""
    x = np.asarray(x, float)
    if norms is None:
        return x[:, None] ** np.arange(1, len(centres) + 1)
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for j, centre in enumerate(centres):
        columns.append(((x - centre) * columns[-1] - norms[j] * columns[-2]) / norms[j + 1])
    return np.column_stack(columns[2:])


def learn_ns(
    x: Any, df: Any = None, knots: Any = None, intercept: bool = False, boundary_knots: Any = None
) -> dict[str, Any]:
    """The knots, by default at the extremes and at equally spaced quantiles."""
    x = np.asarray(x, float)
    low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
    if knots is None:
        count = 1
        if df is not None:
            df = _whole_number("df", df, min(len(np.unique(x)), _MAX_COLUMNS))
            count = df - 1 if intercept else df
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 1)[1:-1])
    inner = np.sort(np.ravel(knots)).astype(float)
    if not (low < high and (inner > low).all() and (inner < high).all()):
        raise ValueError("the knots must lie inside the range; lower df, or give knots=")
    return {"knots": np.r_[[low] * 4, inner, [high] * 4], "intercept": bool(intercept)}


def ns(x: Any, knots: Array, intercept: bool) -> Array:
    """Cubic B-splines, combined so that they go on as straight lines beyond the outer knots."""
    x = np.asarray(x, float)
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 0 if intercept else 1 :], 3)
    natural = np.linalg.qr(splines(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, knots[0], knots[-1])
    return (splines(inside) + (x - inside)[:, None] * splines(inside, 1)) @ natural
