"""The panels of `plot`: each curve's bands and labels, and where its data lie."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import SemivcError
from semivc.formula.sample import Sample
from semivc.reports.figures import canvas
from semivc.reports.figures.curves import CurvePanel, Line
from semivc.reports.figures.surfaces import SurfacePanel
from semivc.results.curves.curves import Curves
from semivc.results.curves.meanings import meaning
from semivc.results.curves.points import as_table
from semivc.results.curves.ratios import exponentiated
from semivc.smoothing.smooth import ROUNDING
from semivc.smoothing.surface import Surface

Panel = CurvePanel | SurfacePanel


def index_columns(
    curves: Curves, sample: Sample, curve: int, start: float | None = None
) -> pd.DataFrame:
    """Each fitted row's place on a curve's domain, as numbers, dates or durations.

    A cycle is wrapped into the period from `start`, by default the curve's own.
    """
    domain = curves.terms.domains[curves.terms.curve_index[curve]]
    points = domain.points(curves.fit.index_values(sample.design.x))
    if domain.period and points.ndim == 1:
        start = curves.fit.curves[curve].support[0] if start is None else start
        points = points - domain.period * np.floor((points - start) / domain.period + ROUNDING)
    return curves.axis(points, curve).to_frame(index=False)


def _places(curves: Curves, sample: Sample, curve: int, used: Array, shown: Array) -> pd.DataFrame:
    """The places of some of the rows that inform the curves `used`, among the points `shown`."""
    places = index_columns(curves, sample, curve, shown.min())
    places = places[sample.design.x.varying[:, used].any(axis=1)]
    if places.shape[1] == 2:
        return places.iloc[canvas.thinned(len(places), 2000)]
    return places.sort_values(list(places)).iloc[canvas.thinned(len(places), 500)]


def _on_lattice(curves: Curves, curve: int, points: Array, band: pd.DataFrame) -> pd.DataFrame:
    """A surface's band at some `points` of its lattice, on all of it and blank elsewhere."""
    surface, columns = cast(Surface, curves.fit.curves[curve].basis), curves.columns(curve)
    values = np.full((surface.near.size, band.shape[1]), np.nan)
    cells = [np.abs(u[:, None] - axis).argmin(axis=1) for u, axis in zip(points.T, surface.axes)]
    values[np.ravel_multi_index(cells, surface.near.shape)] = band
    axes = [columns.label(i, axis) for i, axis in enumerate(surface.axes)]
    return pd.DataFrame(values, pd.MultiIndex.from_product(axes), band.columns)


def _baseline_note(curves: Curves, weights: Array) -> str:
    """Where a curve is taken, if that is far from the data and no other term moves it."""
    on_curves = np.flatnonzero(weights) - len(curves.terms.params)
    if not curves.fit.remarks.baselines or len(on_curves) > 1:
        return ""
    phrase = curves.fit.remarks.baselines[on_curves[0]]
    return f"Taken {phrase}." if phrase else ""


def _signed_sum(parts: Iterable[tuple[Any, float]]) -> str:
    words = []
    for name, weight in parts:
        size = "" if abs(weight) == 1 else f"{abs(weight):.3g} "
        words.append(f"{'+' if weight >= 0 else '-'} {size}{name}")
    return " ".join(words).removeprefix("+ ")


def _index_label(curves: Curves, curve: int, axis: pd.Index) -> str:
    if curve not in curves.terms.on_single:
        return canvas.axis_name(axis)
    single = curves.terms.single
    parts = list(zip(single, curves.fit.params[-len(single) :]))
    # A line may break before a sign, and nowhere else.
    terms = re.sub(r" (?![-+] )", "\N{NO-BREAK SPACE}", _signed_sum(parts[:4]))
    return f"index = {terms} ..." if len(parts) > 4 else f"index = {terms}"


def _points(curves: Curves, name: Any, at: Any) -> Array:
    """Where to draw: at a curve's points in order, and on a surface's lattice between them."""
    if at is None:
        return curves.grid(name)
    weights, curve = curves.resolve(name)
    if len((columns := curves.columns(curve)).names) == 1:
        points = np.unique(curves.read(at, curve, curves.on_curves(weights)))
    else:
        given, grid = columns.read(at), curves.grid(name)
        points = grid[((grid >= given.min(axis=0)) & (grid <= given.max(axis=0))).all(axis=1)]
    if not (len(points) and np.ptp(points, axis=0).all()):
        raise SemivcError(f"at= spans nothing of {name} to draw. Give a range of {columns}.")
    return points


def _panel(curves: Curves, name: Any, title: str, alpha: float, deriv: int, at: Any) -> Panel:
    (weights, curve), points = curves.resolve(name), _points(curves, name, at)
    axis, band = meaning(curves.state, weights), curves.band_at(name, points, alpha, True, deriv)
    sample, own = curves.state.sample, curves.on_curves(weights)
    places = None if sample is None else _places(curves, sample, curve, own != 0, points)
    note = _baseline_note(curves, weights)
    if curves.supports.cautions(own, points, curve):
        note = f"{note} Extrapolated where it has no data.".strip()
    if points.ndim == 2:
        lattice = _on_lattice(curves, curve, points, band)
        return SurfacePanel(lattice, title, axis, places, note, cropped=at is not None)
    line = Line(title, band, curves.band_at(name, points, alpha, False, deriv))
    rug = None if places is None else pd.Index(places.iloc[:, 0])
    if deriv:
        title = f"{('Slope', 'Curvature')[deriv - 1]} of {title}"
        ylabel = f"{('Derivative', 'Second derivative')[deriv - 1]} in {band.index.name}"
        axis = replace(axis, label=ylabel, zero=True)
    return CurvePanel((line,), title, _index_label(curves, curve, band.index), axis, rug, note)


def _for_each(curves: Curves, names: Sequence[Any], at: Any) -> list[Any]:
    """`at` for each curve; None for one whose index it does not name, if it names another's."""
    if (table := as_table(at)) is None:
        return [at] * len(names)
    named = [curves.columns(curves.resolve(name)[1]).found_in(table) for name in names]
    return [at if flag or not any(named) else None for flag in named]


def gather(
    curves: Curves,
    names: Sequence[Any],
    titles: Sequence[str] | None,
    alpha: float,
    deriv: int,
    at: Any,
) -> list[Panel]:
    """A panel for each curve or combination."""
    if not names:
        raise SemivcError("names= is empty. Name a curve, or leave it out to plot them all.")
    if titles is not None and len(titles) != len(names):
        raise SemivcError(
            f"labels= has {len(titles)} names for {len(names)} curves. Give one each."
        )
    if titles is None:
        titles = [_signed_sum(n.items()) if isinstance(n, Mapping) else n for n in names]
    given = zip(names, titles, _for_each(curves, names, at))
    return [_panel(curves, name, str(title), alpha, deriv, own) for name, title, own in given]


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


def as_ratios(shown: Panel, name: str) -> Panel:
    """A panel of exponentials. Those of an effect are ratios of this `name`."""
    scale = re.sub(r"^(Effect on|Difference in) (log odds of |log mean )?", "", shown.axis.label)
    effect = scale != shown.axis.label
    label = f"{name.capitalize()} for {scale}" if effect else f"exp({scale})"
    if unlogged := re.fullmatch(r"(Baseline of )?[Ll]og ((odds of|mean) .*)", scale):
        label = (
            f"Baseline {unlogged[2]}" if unlogged[1] else unlogged[2][0].upper() + unlogged[2][1:]
        )
    axis = replace(shown.axis, label=label, ratios=True)
    if isinstance(shown, SurfacePanel):
        return replace(shown, axis=axis)
    lines = (Line(n.name, *map(exponentiated, (n.simultaneous, n.pointwise))) for n in shown.lines)
    return replace(shown, lines=tuple(lines), axis=axis)
