"""Curves that describe rows whose other covariates are zero, where no row is."""

from __future__ import annotations

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array


def _far_from_zero(values: Array) -> bool:
    """Whether zero lies a standard deviation beyond the data, or beyond them and far out."""
    low, high = values.min(), values.max()
    if low <= 0 <= high or low == high:
        return False
    spread = values.std()
    return bool(min(abs(low), abs(high)) > spread or abs(values.mean()) > 4 * spread)


def _means(design: Design) -> list[int]:
    """The curves that are a mean response: an intercept, or dummies that cover every row."""
    x, index = design.x.varying, np.array(design.terms.curve_index)
    dummy = np.array([((column == 0) | (column == 1)).all() for column in x.T], bool)
    found = [j for j in np.flatnonzero(dummy).tolist() if x[:, j].all()]
    for domain in set(index.tolist()) - set(index[found].tolist()):
        own = np.flatnonzero(dummy & (index == domain))
        if (x[:, own].sum(axis=1) == 1).all():
            found += own.tolist()
    return found


def far_baselines(design: Design, constants: bool) -> tuple[str, ...]:
    """For each curve, where it is taken if that is far outside the data; otherwise "".

    A mean curve is taken at zero of every covariate, and the curve of ``x`` at zero of ``z``
    if the model has ``x:z``. A centred curve has no level, so only curves beside it count.
    Without `constants`, the fit has already moved the baseline to their means.
    """
    terms, x = design.terms, design.x
    if not terms.varying:
        return ()
    names = (*terms.varying, *terms.constant)
    columns, parts = [*x.varying.T, *x.constant.T], [name.split(":") for name in names]
    means, phrases = _means(design), []
    plain = [c for c in range(len(names)) if means and len(parts[c]) == 1]
    outside = {c for c in plain if _far_from_zero(columns[c])}
    for j, own in enumerate(columns[: len(terms.varying)]):
        far = {}
        for c, column in enumerate(columns):
            beside = c < len(terms.varying) and terms.curve_index[c] == terms.curve_index[j]
            if (terms.centred[j] and not beside) or (c >= len(terms.varying) and not constants):
                continue
            if j in means and c in outside:
                far[names[c]] = column
            elif len(parts[c]) == len(parts[j]) + 1 and set(parts[j]) < set(parts[c]):
                (other,) = set(parts[c]) - set(parts[j])
                if _far_from_zero(values := column[own != 0] / own[own != 0]):
                    far[other] = values
        phrases.append(_phrase(far))
    return tuple(phrases)


def _phrase(far: dict[str, Array]) -> str:
    if not far:
        return ""
    named = list(far)[:3]
    places = " and ".join(f"{name} = 0" for name in named)
    if more := len(far) - len(named):
        places += f" (and {more} more)"
    ranges = ", ".join(f"{far[name].min():.4g} to {far[name].max():.4g}" for name in named)
    cure = " and ".join(f"center({name})" for name in named)
    return f"at {places}, outside the data ({ranges}); write {cure} to take it at the mean"
