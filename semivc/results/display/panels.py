"""The panels of `plot`: each curve's bands and labels, and where its data lie."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import SemivcError
from semivc.formula.sample import Sample
from semivc.reports.figures import canvas
from semivc.reports.figures.binning import bins
from semivc.reports.figures.curves import CurvePanel, Line
from semivc.reports.figures.look import Look
from semivc.reports.figures.surfaces import SurfacePanel
from semivc.results.curves.curves import Curves
from semivc.results.curves.meanings import centred_in, meaning
from semivc.results.curves.points import IndexColumns, as_table
from semivc.results.curves.residuals import Residuals
from semivc.results.curves.simpler import simpler_fit
from semivc.results.curves.typical import Baselines, Taken, anchor
from semivc.results.digest import Digest
from semivc.smoothing.smooth import GRID, ROUNDING
from semivc.smoothing.surface import Surface

Panel = CurvePanel | SurfacePanel


def index_points(curves: Curves, sample: Sample, curve: int, start: float | None = None) -> Array:
    """Each fitted row's place on a curve's domain.

    A cycle is wrapped into the period from `start`, by default the curve's own.
    """
    domain = curves.terms.domains[curves.terms.curve_index[curve]]
    points = domain.points(curves.fit.index_values(sample.design.x))
    if domain.period and points.ndim == 1:
        start = curves.fit.curves[curve].support[0] if start is None else start
        points = points - domain.period * np.floor((points - start) / domain.period + ROUNDING)
    return points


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


def _with_ranges(columns: IndexColumns, at: Any, points: Array) -> Any:
    """`at`, with the whole range of a surface's index that it leaves out."""
    if (table := as_table(at)) is None or columns.found_in(table) or len(table) < 2:
        return at
    ends = np.resize([points.min(axis=0), points.max(axis=0)], (len(table), 2))
    whole = {name: columns.label(i, ends[:, i]) for i, name in enumerate(columns.names)}
    return (
        pd.DataFrame(whole).assign(**table.reset_index(drop=True)) if set(table) & {*whole} else at
    )


def _points(curves: Curves, name: Any, at: Any) -> Array:
    """Where to draw: a curve's points in order, or a surface's lattice within its data's hull."""
    weights, curve = curves.resolve(name)
    columns, basis = curves.columns(curve), curves.narrowed(weights).curves[curve].basis
    points = curves.grid(name)
    if isinstance(basis, Surface):
        lattice = np.stack(np.meshgrid(*basis.axes, indexing="ij"), axis=-1).reshape(-1, 2)
        points = lattice[~basis.beyond_hull(lattice)]
    if at is None:
        return points
    if isinstance(basis, Surface):
        given = columns.read(_with_ranges(columns, at, points))
        points = points[((points >= given.min(axis=0)) & (points <= given.max(axis=0))).all(axis=1)]
    elif len(given := np.unique(curves.read(at, curve, curves.on_curves(weights)))) == 2:
        between = points[(points > given[0]) & (points < given[1]) & (len(points) > GRID)]
        points = np.union1d(np.linspace(given[0], given[1], GRID), between)
    else:
        points = given
    if not (len(points) and np.ptp(points, axis=0).all()):
        raise SemivcError(f"at= spans nothing of {name} to draw. Give a range of {columns}.")
    return points


def _for_each(curves: Curves, names: Sequence[Any], at: Any) -> list[Any]:
    """`at` for each curve; None for one whose index it does not name, if it names another's."""
    if (table := as_table(at)) is None:
        return [at] * len(names)
    indices = (curves.columns(curves.resolve(name)[1]) for name in names)
    named = [own.found_in(table) or bool({*own.names} & {*table}) for own in indices]
    return [at if flag or not any(named) else None for flag in named]


class Panels:
    """Makes the panels of one call of `plot`."""

    def __init__(self, curves: Curves, digest: Digest, look: Look, deriv: int) -> None:
        self.curves, self.digest, self.look, self.deriv = curves, digest, look, deriv
        self.baselines, self.sample = Baselines(curves, digest), curves.state.sample
        if look.distribution == "histogram":
            digest.design("a histogram")
        if deriv and (look.constant or look.residuals):
            raise SemivcError("constant= and residuals= go with a curve's values. Leave out deriv.")

    def gather(self, names: Sequence[Any], labels: Sequence[str] | None, at: Any) -> list[Panel]:
        """A panel for each curve or combination."""
        if labels is not None and len(labels) != len(names):
            raise SemivcError(
                f"labels= has {len(labels)} names for {len(names)} curves. Give one each."
            )
        words = map(self._words, names) if labels is None else ((str(w), str(w)) for w in labels)
        given = zip(names, words, _for_each(self.curves, names, at))
        return [self._panel(name, *own, where) for name, own, where in given]

    def _words(self, name: Any) -> tuple[str, str]:
        """A title, which for one curve is its term as written, and a name for a legend."""
        if isinstance(name, Mapping):
            return (_signed_sum(name.items()),) * 2
        weights, curve = self.curves.resolve(name)
        alone = np.count_nonzero(weights) == 1 == weights.sum()
        return self.curves.written[curve].title if alone else str(name), str(name)

    def _note(self, weights: Array, taken: Taken, points: Array, curve: int) -> str:
        curves = self.curves
        words = [taken.words or (_baseline_note(curves, weights) if self.look.notes else "")]
        # An effect's curve could be taken for the whole effect, also in a sum or an overlay.
        effects = [
            j for j in centred_in(curves.recipe, weights) if curves.recipe.layout.varying[j].parts
        ]
        if effects and not self.deriv:
            words.append("Centred: another term carries the level of the effect.")
        own = curves.on_curves(taken.weights)
        beyond = points.ndim == 1 and curves.supports.cautions(own, points, curve)
        if beyond or curves.supports.narrowed(own) is None:
            words.append("Extrapolated where it has no data.")
        return " ".join(words).strip()

    def _panel(self, name: Any, title: str, short: str, at: Any) -> Panel:
        curves, look, deriv = self.curves, self.look, self.deriv
        (weights, curve), taken = curves.resolve(name), self.baselines.taken(name, deriv)
        names = [*curves.terms.params, *curves.terms.varying]
        drawn = {n: w for n, w in zip(names, taken.weights) if w}
        drawn = name if np.array_equal(taken.weights, weights) else drawn
        points, axis = _points(curves, drawn, at), meaning(curves.state, weights)
        spreads = self.baselines.spreads(taken.averaged)
        added = anchor(curves.fit, taken.averaged, spreads, taken.whole)
        bands = {
            kind: curves.band_at(drawn, points, look.alpha, kind == "simultaneous", deriv, added)
            for kind in look.kinds[: 1 if points.ndim == 2 else 2]
        }
        band, note = bands[look.kinds[0]], self._note(weights, taken, points, curve)
        places = None
        if self.sample is not None:
            u, rows = self._rows(name, points, cropped=at is not None)
            places = curves.axis(u[rows], curve)
        if points.ndim == 2:
            if look.constant or look.residuals:
                raise SemivcError(
                    f"constant= and residuals= are for curves, and {name!r} is a surface. Leave "
                    "them out, or choose the curves with names=."
                )
            frame = None if places is None else places.to_frame(index=False)
            lattice = _on_lattice(curves, curve, points, band)
            return SurfacePanel(lattice, title, axis, frame, note, cropped=at is not None)
        line = Line(short, bands)
        if look.constant:
            fit = simpler_fit(self.baselines, taken, points, look.constant == "linear", look.alpha)
            line = replace(line, simpler=fit.set_axis(band.index))
        if look.residuals:
            line = self._with_residuals(line, name, taken, points)
        if deriv:
            title = f"{('Slope', 'Curvature')[deriv - 1]} of {title}"
            ylabel = f"{('Derivative', 'Second derivative')[deriv - 1]} in {band.index.name}"
            axis = replace(axis, label=ylabel, zero=True)
        return CurvePanel(
            (line,), title, _index_label(curves, curve, band.index), axis, places, note
        )

    def _rows(self, name: Any, points: Array, cropped: bool) -> tuple[Array, Array]:
        """Each row's place, and whether it informs a combination; if `cropped`, among `points`."""
        assert self.sample is not None
        weights, curve = self.curves.resolve(name)
        u = index_points(self.curves, self.sample, curve, points.min())
        used = self.sample.design.x.varying[:, self.curves.on_curves(weights) != 0]
        within = (u >= points.min(axis=0)) & (u <= points.max(axis=0)) | (not cropped)
        return u, used.any(axis=1) & within.reshape(len(u), -1).all(axis=1)

    def _with_residuals(self, line: Line, name: Any, taken: Taken, points: Array) -> Line:
        """The line with its partial residuals."""
        curves, (weights, curve) = self.curves, self.curves.resolve(name)
        found = Residuals(self.digest, curves.on_curves(weights), name)
        u, rows = self._rows(name, points, cropped=True)
        drawn = np.interp(u, points, line.bands[self.look.kinds[0]]["estimate"])
        own = None if self.look.residuals == "bins" else found.own_rows()
        if own is not None:
            places, values = u[rows & own], (drawn + found.resid)[rows & own]
        else:
            index = [curves.columns(j).names for j in range(len(curves.terms.varying))]
            beside = [j for j, names in enumerate(index) if names == index[curve]]
            inside = np.flatnonzero((u >= points.min()) & (u <= points.max()))
            if curve in curves.terms.over_follow_up and found.design.survival:
                rows = rows & (events := found.design.survival.event)
                inside = inside[events[inside]]
            # Ten rows for each curve that a bin refits.
            most = int(np.clip(rows.sum() // (10 * len(beside)), 3, 20))
            codes = bins(u[inside], most) if len(inside) else inside
            groups = [inside[codes == code] for code in np.unique(codes)]
            steps = [found.in_bin(at, curves.on_curves(taken.weights), beside) for at in groups]
            places, values = (np.array([a[at].mean() for at in groups]) for a in (u, drawn))
            values = values + steps
        frame = pd.DataFrame({"estimate": values}, curves.axis(places, curve)).dropna()
        return replace(line, residuals=frame, binned=own is None)
