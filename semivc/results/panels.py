"""The panels of `plot`: each curve's bands and labels, and where its data lie."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.errors import SemivcError
from semivc.formula.state import ModelState
from semivc.inference.record import Fit
from semivc.reports.figures import canvas
from semivc.reports.figures.curves import CurvePanel, Line
from semivc.reports.figures.surfaces import SurfacePanel
from semivc.results.curves import NamedCurves
from semivc.results.meanings import meaning

Panel = CurvePanel | SurfacePanel


def index_columns(state: ModelState, fit: Fit) -> list[pd.Series]:
    """Each index column of the fitted rows, as numbers, dates or durations."""
    assert state.sample is not None
    recipe, columns = state.recipe, {}
    for name, values in zip(
        recipe.layout.terms.index_columns, fit.index_values(state.sample.design.x).T
    ):
        origin = recipe.variables[name].origin if recipe.layout.index else None
        times = values if origin is None else origin + pd.to_timedelta(values, unit="D")
        columns[name] = pd.Series(times, name=name)
    return list(columns.values())


def _places(state: ModelState, fit: Fit, curves: Sequence[int], most: int) -> pd.DataFrame | None:
    """The index columns of some of the rows that inform these curves."""
    if state.sample is None:
        return None
    terms = state.recipe.layout.terms
    names = [terms.index_columns[i] for i in terms.domains[terms.curve_index[curves[0]]].columns]
    informing = state.sample.design.x.varying[:, curves].any(axis=1)
    places = pd.concat(index_columns(state, fit), axis=1).loc[informing, names]
    return places.sort_values(names[0]).iloc[canvas.thinned(len(places), most)]


def _title(name: Any) -> str:
    if not isinstance(name, Mapping):
        return str(name)
    return _signed_sum([(weight, str(term)) for term, weight in name.items()])


def _signed_sum(parts: Sequence[tuple[float, str]]) -> str:
    words = [
        f"{'-+'[bool(weight >= 0)]} {f'{abs(weight):.3g} ' * bool(abs(weight) != 1)}{name}"
        for weight, name in parts
    ]
    return " ".join(words).removeprefix("+ ")


def _index_label(named: NamedCurves, axis: pd.Index) -> str:
    if not (single := named.terms.single):
        return canvas.axis_name(axis)
    parts = list(zip(named.fit.params[-len(single) :], single))
    return f"index = {_signed_sum(parts[:4])}" + " ..." * (len(parts) > 4)


def _panel(
    state: ModelState, named: NamedCurves, name: Any, title: str, alpha: float, deriv: int
) -> Panel:
    weights = named.resolve(name)[0]
    used = np.flatnonzero(weights[len(named.terms.params) :]).tolist()
    means, band = meaning(state, weights), named.band(name, alpha, "simultaneous", None, deriv)
    line = Line(title, band, named.band(name, alpha, "pointwise", None, deriv))
    places = _places(state, named.fit, used, 500)
    rug = None if places is None else pd.Index(places.iloc[:, 0])
    xlabel = _index_label(named, band.index)
    if deriv:
        title = f"{('Slope', 'Curvature')[deriv - 1]} of {title}"
        ylabel = f"{('Derivative', 'Second derivative')[deriv - 1]} in {band.index.name}"
        return CurvePanel((line,), title, xlabel, ylabel, True, means.kin, rug)
    return CurvePanel((line,), title, xlabel, means.label, means.zero, means.kin, rug)


def gather(
    state: ModelState,
    named: NamedCurves,
    names: Sequence[Any],
    titles: Sequence[str] | None,
    alpha: float,
    deriv: int,
) -> list[Panel]:
    """A panel for each curve or combination."""
    if not names:
        raise SemivcError("names= is empty. Name a curve, or leave it out to plot them all.")
    if titles is not None and len(titles) != len(names):
        raise SemivcError(
            f"labels= has {len(titles)} names for {len(names)} curves. Give one each."
        )
    return [
        _panel(state, named, name, str(title), alpha, deriv)
        for name, title in zip(names, titles or map(_title, names))
    ]


def _joined(together: Sequence[CurvePanel]) -> CurvePanel:
    if len(together) > canvas.MOST_LINES:
        raise SemivcError(
            f"{len(together)} curves in one panel cannot be told apart; the limit is "
            f"{canvas.MOST_LINES}. Choose some with names=."
        )
    first, labels = together[0], {one.ylabel for one in together}
    rugs = [one.rug for one in together if one.rug is not None]
    return replace(
        first,
        lines=tuple(line for one in together for line in one.lines),
        title="",
        ylabel=first.ylabel if len(labels) == 1 else "Estimate",
        zero=any(one.zero for one in together),
        kin=None,
        rug=rugs[0].append(rugs[1:]) if rugs else None,
        note="\n".join(dict.fromkeys(one.note for one in together if one.note)),
    )


def overlaid(shown: Sequence[Panel], by_index: bool) -> list[Panel]:
    """One panel for the curves of each factor's levels, or for those of each index."""
    groups: dict[Hashable, list[Any]] = {}
    for position, one in enumerate(shown):
        key = (one.xlabel if by_index else one.kin) if isinstance(one, CurvePanel) else None
        groups.setdefault(position if key is None else key, []).append(one)
    return [_joined(group) if len(group) > 1 else group[0] for group in groups.values()]
