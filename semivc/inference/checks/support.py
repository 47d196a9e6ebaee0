"""Checks for curves that are reported where there are no data."""

from __future__ import annotations

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.inference.checks import Found
from semivc.inference.record import Fit
from semivc.smoothing.kernel.kernels import kernel_named
from semivc.smoothing.kernel.ruler import wide_gaps

_FEW_VALUES = 5


def _unbridged_gap(design: Design, options: Options, fit: Fit) -> tuple[float, str] | None:
    """The widest gap that local fits cross, in half-widths, and a sentence that places it."""
    # With a bandwidth of its own choice, the kernel method bridges gaps and says so.
    used = fit.procedure
    bridged = used.method == "kernel" and options.bandwidth is None and not design.terms.single
    if not (used.kernel and used.bandwidth and fit.curves) or bridged:
        return None
    (low, high), u = fit.curves[0].support, fit.index_values(design.x)[:, 0]
    if not len(gaps := wide_gaps(np.unique(u[(u >= low) & (u <= high)]))):
        return None
    start, end = gaps[np.ptp(gaps, axis=1).argmax()]
    place = f"No value of {design.terms.index[0]} lies between {start:.4g} and {end:.4g}."
    return (end - start) / used.bandwidth / kernel_named(used.kernel).half_width, place


def extrapolation_in_a_gap(design: Design, options: Options, fit: Fit) -> Found:
    if (gap := _unbridged_gap(design, options, fit)) and gap[0] > 1:
        yield (
            f"{gap[1]} Local lines extrapolate into that gap, so disregard the curves and bands "
            "there. The default method allows for gaps."
        )


def smoothing_across_a_gap(design: Design, options: Options, fit: Fit) -> Found:
    if (gap := _unbridged_gap(design, options, fit)) and gap[0] <= 1:
        yield (
            f"{gap[1]} The bandwidth spans that gap, but the bands cannot show what the curves do "
            "inside it. The default method allows for gaps."
        )


def baselines_beyond_the_data(design: Design, options: Options, fit: Fit) -> Found:
    places = fit.remarks.baselines
    for place in filter(None, dict.fromkeys(places)):
        names = [name for name, own in zip(design.terms.varying, places) if own == place]
        subject = "The curve" if len(names) == 1 else "Each of the curves"
        yield f"{subject} {', '.join(names)} is taken {place}."


def _few_values(u: Array) -> Array | None:
    """The distinct values, if they are few. Some of the rows nearly always show otherwise."""
    if len(set(u[:: len(u) // 50 + 1].tolist())) > _FEW_VALUES:
        return None
    return values if len(values := np.unique(u)) <= _FEW_VALUES else None


def between_few_values(design: Design, options: Options, fit: Fit) -> Found:
    for name, u in zip(design.terms.index_columns, design.x.index.T):
        if (values := _few_values(u)) is not None:
            yield (
                f"The index {name} has only {len(values)} distinct values. The data say nothing "
                "of a curve between them, so read it and its band at those values alone."
            )
