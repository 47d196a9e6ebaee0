"""Random curves whose basis is too small for the bends that a fit finds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core import limits
from semivc.formula.design.layout import Layout, RandomCurve
from semivc.formula.syntax.spec import Bar, Spec
from semivc.inference.record import Fit
from semivc.smoothing.trajectories import KNOTS, bands


def strained(layout: Layout, fit: Fit) -> list[RandomCurve]:
    """The curves that could have more knots, and whose roughest band is more signal than noise.

    The variance of predicted effects is to that of the effects as signal is to signal plus noise.
    """
    found = []
    for curve in (curve for curve in layout.random_curves if not curve.basis.full):
        band = bands(len(curve.columns) - 2)
        last = np.array(curve.columns[2:], int)[band == band.max(initial=0)]
        variances = np.diag(fit.variances.cov_re)[layout.terms.random_columns(curve.factor)][last]
        squares = np.mean(fit.variances.effects[curve.factor][:, last] ** 2, axis=0)
        if squares.sum() > variances.sum() / 2 > 0:
            found.append(curve)
    return found


def grown(spec: Spec, layout: Layout, curves: list[RandomCurve]) -> Spec:
    """The formula with twice the knots for these curves, as far as it and the limits allow."""

    def larger(bar: Bar) -> Bar:
        factor = [group.key for group in spec.factors].index(bar.group.key)
        indices = {curve.index for curve in curves if curve.factor == factor}
        count = sum(c.factor == factor and c.index in indices for c in layout.random_curves)
        room = (limits.MAX_RANDOM - len(layout.terms.random_columns(factor))) // max(count, 1)
        size = KNOTS + min(KNOTS, room)
        wanted = [room and not c.size and c.columns[0] in indices for c in bar.curves]
        own = (replace(c, size=size) if flag else c for c, flag in zip(bar.curves, wanted))
        return replace(bar, curves=tuple(own))

    return replace(spec, bars=tuple(map(larger, spec.bars)))


def remarked(layout: Layout, fit: Fit, model_based: bool) -> Fit:
    """The fit with a word on each strained curve: a warning if its errors rest on the model."""
    words = tuple(
        f"The random curve {curve.name} of {layout.terms.factors[curve.factor]} may bend faster "
        f"than its {len(curve.basis.knots)} knots can follow. The rest counts as noise, so "
        "model-based tests of curves can reject too often. Give it a larger k=, or add "
        f"cov_struct='ar1' with {curve.index} as the time."
        for curve in strained(layout, fit)
    )
    if model_based:
        return fit.remarked(cautions=(*fit.remarks.cautions, *words))
    return fit.remarked(notes=(*fit.remarks.notes, *words))
