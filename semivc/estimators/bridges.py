"""Kernel curves across gaps in the data: a straight line, with a band that admits as much."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.engine.working import WorkingFit
from semivc.estimators.windows import Windows
from semivc.inference.record import Fit
from semivc.smoothing.bases import Basis
from semivc.smoothing.ruler import inside


def _doubt(fit: Fit, gap: Array, pilot: WorkingFit) -> Array:
    """A root of the covariance of the curves' departures from their lines across one gap.

    It has two parts: the bend that the pilot spline finds or cannot rule out, and a Brownian
    bridge that keeps the band from narrowing between the gap's ends.
    """
    joint = fit.uncertainty
    nodes = cast(Basis, joint.bases[0]).breaks
    own = np.flatnonzero(inside(gap[None], nodes))
    share = (nodes[own] - gap[0]) / np.ptp(gap)
    starts = np.array([part.start for part in joint.slices])

    spline = cast(Basis, pilot.matrix.bases[0])
    bend = spline.matrix(nodes[own]) - np.column_stack([1 - share, share]) @ spline.matrix(gap)
    k, solution = pilot.matrix.n_constant, pilot.solution
    bend = np.kron(np.eye(len(starts)), bend)
    moment = pilot.scale * solution.bread + np.outer(solution.coef, solution.coef)
    cov = bend @ moment[k:, k:] @ bend.T

    rise = np.zeros((len(starts), len(joint.cov)))
    rise[np.arange(len(starts))[:, None], starts[:, None] + [own[0] - 1, own[-1] + 1]] = -1, 1
    cov += np.kron(
        rise @ joint.cov @ rise.T, np.minimum.outer(share, share) - np.outer(share, share)
    )
    half = linalg.root(cov)
    root = np.zeros((len(joint.cov), half.shape[1]))
    root[np.add.outer(starts, own).ravel()] = half
    return root


def widened(fit: Fit, gaps: Array, pilot: WorkingFit, seed: int) -> Fit:
    """The fit, with the uncertainty of crossing its gaps added."""
    if not len(gaps):
        return fit
    joint, root = fit.uncertainty, np.hstack([_doubt(fit, gap, pilot) for gap in gaps])
    if (draws := joint.draws) is not None:
        noise = np.random.default_rng(seed).standard_normal((len(draws.errors), root.shape[1]))
        draws = replace(draws, errors=draws.errors + noise @ root.T)
    return replace(fit, uncertainty=replace(joint, cov=joint.cov + root @ root.T, draws=draws))


def ruler_notes(windows: Windows, bandwidth: float) -> list[str]:
    """What the summary says of windows that vary in width, and of bridged gaps."""
    ruler, index, notes = windows.ruler, windows.design.terms.index[0], []
    if ruler.width is not None:
        widths = bandwidth * ruler.stretch(windows.distinct)
        low, high = windows.distinct[[widths.argmin(), widths.argmax()]]
        notes.append(
            f"The values of {index} are uneven, so the bandwidth varies: from {widths.min():.3g} "
            f"near {low:.4g} to {widths.max():.3g} near {high:.4g}. Give bandwidth= to fix it."
        )
    if len(ruler.gaps):
        spans = ", or ".join(f"{start:.4g} and {end:.4g}" for start, end in ruler.gaps)
        notes.append(
            f"No value of {index} lies between {spans}. The curves cross in a straight line, and "
            "their bands are widened there."
        )
    return notes
