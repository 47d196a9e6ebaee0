"""Panels made of others: several curves in one, or a curve's exponential."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from semivc.errors import SemivcError
from semivc.reports.figures import canvas
from semivc.reports.figures.curves import CurvePanel, Line
from semivc.reports.figures.surfaces import SurfacePanel
from semivc.results.curves.ratios import exponentiated
from semivc.results.display.panels import Panel


def _joined(together: Sequence[CurvePanel]) -> CurvePanel:
    if len(together) > canvas.MOST_LINES:
        raise SemivcError(
            f"{len(together)} curves in one panel cannot be told apart; the limit is "
            f"{canvas.MOST_LINES}. Choose some with names=."
        )
    first, labels = together[0], {one.axis.label for one in together}
    rugs = [one.rug for one in together if one.rug is not None]
    rug = rugs[0].append(rugs[1:]) if rugs else None
    lines = tuple(line for one in together for line in one.lines)
    label = first.axis.label if len(labels) == 1 else "Estimate"
    axis = canvas.ValueAxis(label, any(one.axis.zero for one in together), None, first.axis.ratios)
    note = "\n".join(dict.fromkeys(one.note for one in together if one.note))
    return CurvePanel(lines, "", first.xlabel, axis, rug, note)


def overlaid(shown: Sequence[Panel], by_index: bool) -> list[Panel]:
    """One panel for the curves of each factor's levels, or for those of each index."""
    groups: dict[Hashable, list[Any]] = {}
    for position, one in enumerate(shown):
        key = (one.xlabel if by_index else one.axis.group) if isinstance(one, CurvePanel) else None
        groups.setdefault(position if key is None else key, []).append(one)
    return [_joined(group) if len(group) > 1 else group[0] for group in groups.values()]


def _exponentials(line: Line) -> Line:
    simpler, residuals = (
        None if frame is None else exponentiated(frame) for frame in (line.simpler, line.residuals)
    )
    bands = {kind: exponentiated(band) for kind, band in line.bands.items()}
    return replace(line, bands=bands, simpler=simpler, residuals=residuals)


def as_ratios(shown: Panel, name: str) -> Panel:
    """A panel of exponentials. Those of an effect are ratios of this `name`."""
    kinds = r"^(Effect on|Difference in|Contribution to) (log odds of |log mean )?"
    scale = re.sub(kinds, "", shown.axis.label)
    label = f"exp({scale})"
    if scale != shown.axis.label and not shown.axis.level:
        response = re.sub(r"^(?:np\.|numpy\.)?log\((.*)\)", r"\1", scale)
        label = f"{name.capitalize()} for {response}"
        label = label.replace(" for log hazard\nfrom", "\nagainst").replace(" for log hazard", "")
    if unlogged := re.fullmatch(r"(Baseline of )?[Ll]og ((odds of|mean) .*)", scale):
        label = (
            f"Baseline {unlogged[2]}" if unlogged[1] else unlogged[2][0].upper() + unlogged[2][1:]
        )
    elif logged := re.fullmatch(r"(Baseline of|Mean) (?:np\.|numpy\.)?log\((.*)\)", scale):
        label = f"Geometric mean of {logged[2]}"
    axis = replace(shown.axis, label=label, ratios=True)
    if isinstance(shown, SurfacePanel):
        return replace(shown, axis=axis)
    return replace(shown, lines=tuple(map(_exponentials, shown.lines)), axis=axis)
