"""What a fit shows of its random curves' bases: too few knots, too many, or correlated bends."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core import limits, spectral
from semivc.formula.design.layout import Layout, RandomCurve
from semivc.formula.syntax.spec import Bar, SmoothTerm, Spec
from semivc.inference.record import Fit
from semivc.smoothing.trajectories import KNOTS, bands, most_knots


def _too_few(layout: Layout, fit: Fit, curve: RandomCurve) -> bool:
    """Whether it could have more knots, and its roughest band is more signal than noise.

    The variance of predicted effects is to that of the effects as signal is to signal plus noise.
    """
    band = bands(len(curve.columns) - 2)
    last = np.array(curve.columns[2:], int)[band == band.max(initial=0)]
    variances = np.diag(fit.variances.cov_re)[layout.terms.random_columns(curve.factor)][last]
    squares = np.mean(fit.variances.effects[curve.factor][:, last] ** 2, axis=0)
    return not curve.basis.full and squares.sum() > variances.sum() / 2 > 0


def _supported(fit: Fit, curve: RandomCurve) -> int:
    """The knots that an average level's own rows can bear."""
    return max(most_knots(round(fit.statistics.nobs / len(fit.variances.effects[curve.factor]))), 3)


def _too_many(fit: Fit, curve: RandomCurve) -> bool:
    """Whether it can pass through a level's rows, and the noise is then not told from zero.

    That happens where the levels' visits nearly coincide. Elsewhere they fill each other's gaps.
    """
    # An error smaller than all the rows could give comes of a singular information.
    lost = any(
        3 * c.se > c.estimate or c.se * np.sqrt(fit.statistics.nobs) < c.estimate
        for c in fit.variances.components
        if c.group == "Residual"
    )
    return lost and len(curve.basis.knots) > _supported(fit, curve)


def _correlated(layout: Layout, fit: Fit, curve: RandomCurve) -> bool:
    """Whether some combination of the predicted bends varies more than the model allows.

    By chance the largest eigenvalue reaches Marchenko and Pastur's edge; a fifth more is rare.
    """
    own = list(curve.columns[2:])
    variances = np.diag(fit.variances.cov_re)[layout.terms.random_columns(curve.factor)][own]
    z = fit.variances.effects[curve.factor][:, own][:, variances > 0]
    z = z / np.sqrt(variances[variances > 0] * len(z))
    edge = (1 + np.sqrt(len(own) / len(z))) ** 2
    return bool(z.size and spectral.eigh(z.T @ z)[0][-1] > 1.2 * edge)


def resized(spec: Spec, layout: Layout, fit: Fit) -> Spec:
    """The formula with a better k for each random curve that has none and needs one."""
    keys = [group.key for group in spec.factors]

    def sized(bar: Bar, term: SmoothTerm) -> SmoothTerm:
        factor = keys.index(bar.group.key)
        curves = [c for c in layout.random_curves if (c.factor, c.index) == (factor, *term.columns)]
        if term.size:
            return term
        if any(_too_many(fit, curve) for curve in curves):
            return replace(term, size=_supported(fit, curves[0]))
        room = (limits.MAX_RANDOM - len(layout.terms.random_columns(factor))) // len(curves)
        if room and any(_too_few(layout, fit, curve) for curve in curves):
            return replace(term, size=KNOTS + min(KNOTS, room))
        return term

    bars = (replace(bar, curves=tuple(sized(bar, c) for c in bar.curves)) for bar in spec.bars)
    return replace(spec, bars=tuple(bars))


def remarked(layout: Layout, fit: Fit, model_based: bool) -> Fit:
    """The fit with a word on each basis that is still amiss. One that is too small is a warning
    only if the errors rest on the model."""
    notes, cautions = list(fit.remarks.notes), list(fit.remarks.cautions)
    for curve in layout.random_curves:
        subject = f"The random curve {curve.name} of {layout.terms.factors[curve.factor]}"
        count, supported = len(curve.basis.knots), _supported(fit, curve)
        if _too_many(fit, curve):
            cautions.append(
                f"{subject} has {count} knots, too many to tell its bends from the residual "
                f"variance. Give it k={supported}."
            )
        elif count != supported and _too_few(layout, fit, curve):
            (cautions if model_based else notes).append(
                f"{subject} may bend faster than its {count} knots can follow. The rest counts as "
                "noise, so model-based tests of curves can reject too often. Give it a larger k=, "
                f"or add cov_struct='ar1' with {curve.index} as the time."
            )
        elif model_based and fit.curves and _correlated(layout, fit, curve):
            cautions.append(
                f"{subject} has bends that go together, which the model does not allow for, so "
                "model-based tests of curves can reject too often. Use robust errors, if the rows "
                "fall into clusters."
            )
    return fit.remarked(notes=tuple(notes), cautions=tuple(cautions))
