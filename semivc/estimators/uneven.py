"""Kernel bands on an uneven index, where the curve can hide more than its noise shows."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.engine.working import WorkingFit
from semivc.estimators.windows import Windows
from semivc.inference.record import Fit
from semivc.smoothing.bases import Basis


def _bias(work: WorkingFit, bread: Array, pilot: Fit) -> Array:
    """The second moment of the curves' bias, over the curves that the pilot's band allows.

    It takes in both the smoothing that `bread` leaves uncorrected and the bend within a gap.
    """
    k, joint = work.matrix.n_constant, pilot.uncertainty
    nodes = cast(Basis, work.matrix.bases[0]).breaks
    truth = block_diag(*(basis.matrix(nodes) for basis in joint.bases))
    bias = bread[k:] @ (work.normal.gram[:, k:] @ truth) - truth
    centre = np.concatenate([curve.coef for curve in pilot.curves]) + joint.shift[k:]
    return bias @ (joint.cov[k:, k:] + np.outer(centre, centre)) @ bias.T


def _brownian_bridge(cov: Array, nodes: Array, gap: Array) -> Array:
    """What keeps the curves' covariance `cov` from shrinking between the ends of a gap."""
    share, curves = np.clip((nodes - gap[0]) / np.ptp(gap), 0, 1), len(cov) // len(nodes)
    rise = np.kron(np.eye(curves), 1.0 * (nodes == gap[1]) - (nodes == gap[0]))
    return np.kron(rise @ cov @ rise.T, np.minimum.outer(share, share) - np.outer(share, share))


def widened(fit: Fit, work: WorkingFit, bread: Array, gaps: Array, pilot: Fit, seed: int) -> Fit:
    """The fit, with the doubt that uneven data leave added to its curves' covariance."""
    joint, nodes = fit.uncertainty, cast(Basis, work.matrix.bases[0]).breaks
    k, extra = joint.n_params, _bias(work, bread, pilot)
    for gap in gaps:
        extra += _brownian_bridge(joint.cov[k:, k:], nodes, gap)
    extra = np.pad((extra + extra.T) / 2, (k, 0))
    if (draws := joint.draws) is not None:
        root = linalg.root(extra)
        noise = np.random.default_rng(seed).standard_normal((len(draws.errors), root.shape[1]))
        draws = replace(draws, errors=draws.errors + noise @ root.T)
    return replace(fit, uncertainty=replace(joint, cov=joint.cov + extra, draws=draws))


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
