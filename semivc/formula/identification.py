"""Designs that cannot be estimated, refused with the cause and the remedy."""

from __future__ import annotations

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.errors import DataError, listing


def _independent(columns: list[Array], names: list[str], role: str, remedy: str) -> None:
    matrix = np.array(columns).reshape(len(names), -1)
    if not (dependent := linalg.dependent_columns(matrix @ matrix.T)):
        return
    name, others = names[dependent[0]], [names[j] for j in dependent[1:]]
    if not others:
        raise DataError(f"The {role} {name!r} is zero in every row. Drop it, or merge rare levels.")
    raise DataError(f"The {role} {name!r} is collinear with {listing(others)}. {remedy}")


def _parametric_part(design: Design) -> tuple[list[Array], list[str]]:
    """The columns that no amount of smoothing removes: curves' levels and slopes, and constants."""
    x, terms, columns, names = design.x, design.terms, [], []
    for j, name in enumerate(terms.varying):
        if not terms.centred[j]:
            columns.append(x.varying[:, j])
            names.append(name)
        if not terms.single:
            u = x.index[:, terms.curve_index[j]]
            columns.append(x.varying[:, j] * (u - u.mean()))
            names.append(f"the trend of {name} in {terms.index[terms.curve_index[j]]}")
    return [*columns, *x.constant.T], [*names, *terms.constant]


def _within(design: Design, columns: list[Array], names: list[str]) -> list[Array]:
    clusters = design.clusters
    within = [c - (clusters.sum(c) / clusters.sizes)[clusters.codes] for c in columns]
    if absorbed := [n for n, c, w in zip(names, columns, within) if w @ w <= 1e-20 * (c @ c)]:
        raise DataError(
            f"The fixed effects of {design.terms.group!r} absorb {listing(absorbed)}, which does "
            "not change within clusters. Drop it, or use random effects, (1|g)."
        )
    return within


def _single_index(design: Design, columns: list[Array]) -> None:
    z, terms = design.x.single, design.terms
    if all(np.isin(column, (column.min(), column.max())).all() for column in z.T):
        raise DataError(
            f"The index has only dummies ({listing(terms.single)}), so it takes too few values "
            "to identify a direction and a link. Add a continuous variable, or make them constants."
        )
    centred = list((z - z.mean(axis=0)).T)
    _independent(
        [np.ones(len(z)), *centred], ["a constant", *terms.single], "index variable", "Drop one."
    )
    if terms.absorbed:
        centred = _within(design, centred, list(terms.single))
    both = np.array([*columns, *centred])
    if linalg.generalized_inverse((both @ both.T)[None])[1][0] <= len(columns):
        raise DataError(
            f"The constants span every index variable ({listing(terms.single)}), so the link's "
            "slope is not identified. Take at least one of them out of the constants."
        )


def check(design: Design) -> None:
    """Refuse a design whose parametric limit is not identified."""
    x, terms = design.x, design.terms
    for name, u in zip(terms.index, x.index.T):
        if np.ptp(u) <= 1e-14 * abs(u[0]):  # up to rounding
            raise DataError(
                f"The index {name!r} is constant ({u[0]:g} in every row), so nothing can vary "
                "with it. Choose another index, or make the terms constant."
            )
    columns, names = _parametric_part(design)
    if not columns and not terms.single:
        raise DataError("The model has no term to estimate. Add a covariate or an intercept.")
    needed = len(columns) + len(terms.single) + terms.absorbed * len(design.clusters)
    if design.nobs <= needed + 1:
        raise DataError(
            f"There are {design.nobs} complete rows, too few for a model that has {needed} "
            "parameters even with straight lines. Use more rows or fewer terms."
        )
    remedy = "Drop one of them, or centre a variable whose mean dwarfs its spread."
    if terms.absorbed:
        columns = _within(design, columns, names)
        remedy = (
            f"That holds within each {terms.group!r}, whose fixed effects absorb the rest. Drop "
            "one."
        )
    if columns:
        _independent(columns, names, "term", remedy)
    if terms.single:
        _single_index(design, columns)
    if terms.random:
        _independent(
            list(x.random.T), list(terms.random), "random effect", "Drop one from the bar term."
        )
    paired = design.cov_struct not in ("independence", "known") or (
        terms.random and not design.family.unit_scale
    )
    if paired and design.clusters.sizes[-1] == 1:
        raise DataError(
            f"Every cluster of {terms.group!r} has one row, so a within-cluster covariance cannot "
            "be estimated. Check the cluster column, or fit without it."
        )
