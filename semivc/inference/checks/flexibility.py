"""Curves that bend more than their degrees of freedom say, or than the rows can bear."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine.penalty.coordinates import covariate_means
from semivc.errors import listing
from semivc.inference.curves import Curve
from semivc.inference.record import Fit


def _bend(curve: Curve) -> Array:
    """A curve less its straight line, or a surface less its plane, at a few points."""
    points = curve.df_points if curve.basis.dimension > 1 else curve.basis.grid(curve.support, 25)
    lines = np.column_stack([np.ones(len(points)), points - points.mean(axis=0)])
    values = curve.basis.evaluate(curve.coef, points)
    return values - lines @ np.linalg.lstsq(lines, values, rcond=None)[0]


def borrowed_bends(design: Design, options: Options, fit: Fit) -> Iterator[str]:
    """A note if most of a baseline's bend is that of more flexible curves beside it.

    Its penalty, and so its edf, are those of the curve at their covariates' means.
    """
    names, edf = design.terms.varying, np.array([curve.edf for curve in fit.curves])
    if fit.procedure.method != "spline" or len(names) < 2 or np.ptp(edf) <= 1:
        return
    for b, means in enumerate(covariate_means(design)):
        if not len(lenders := np.flatnonzero((means != 0) & (edf > edf[b] + 1))):
            continue
        shown, lent = _bend(fit.curves[b]), sum(means[j] * _bend(fit.curves[j]) for j in lenders)
        if np.linalg.norm(shown + lent) < np.linalg.norm(shown) / 2:
            yield (
                f"The edf of {names[b]} is that of the curve at the mean of "
                f"{listing([names[j] for j in lenders], 4)}. It is shown at zero, where it takes "
                "on their bends."
            )


def near_interpolation(design: Design, options: Options, fit: Fit) -> Iterator[str]:
    """A warning if chosen smoothness leaves under a fifth of the rows to measure the noise."""
    used, chosen = sum(c.edf for c in fit.curves), options.common_penalty is None
    if chosen and not design.family.known_scale and used > max(0.8 * design.nobs, 20):
        yield (
            f"The curves use {used:.0f} degrees of freedom on {design.nobs} rows, so they nearly "
            "pass through every row, and the noise and the bands may be far too small. Give them "
            "a smaller k=, or let groups share one smoothness, as (s(u)|g) does."
        )
