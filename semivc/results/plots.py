"""Figures of curves, of the choice of smoothness, and of residuals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError
from semivc.inference.curves import Smoothness
from semivc.inference.record import Search

INK, BAND, INNER, GREY, ACCENT = "#14365c", "#d3e1f0", "#9dbcdd", "#666666", "#b5442e"
_MOST_POINTS = 5000


def panels(
    count: int, ax: Any = None, size: tuple[float, float] = (4.2, 3.3)
) -> tuple[Any, list[Any]]:
    """A figure with `count` axes in a grid, or the caller's own."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count:
            raise SemivcError(
                f"This plot has {count} panels, but ax= has {len(axes)}. Pass more axes or choose "
                "fewer curves."
            )
        return axes[0].figure, axes[:count]
    import matplotlib.pyplot as plt

    columns = min(count, 2 if count == 4 else 3 if count < 13 else 4)
    rows = math.ceil(count / columns)
    figure = plt.figure(
        figsize=(max(size[0] * columns, 5.2), size[1] * rows + 0.3), layout="constrained"
    )
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: Any) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def label(ax: Any, x: str, y: str, title: str = "") -> None:
    """Label a panel with text taken literally."""
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.set_title(literal(title), fontsize=11)


def mark(ax: Any, x: float, y: float) -> None:
    """Label the chosen point."""
    ax.annotate(
        "chosen", (x, y), xytext=(8, 0), textcoords="offset points", color=ACCENT, va="center"
    )


def _thin(count: int, most: int = _MOST_POINTS) -> Array:
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def _plottable(axis: pd.Index) -> Any:
    if axis.dtype.kind == "m":
        return (axis / pd.Timedelta(days=1)).to_numpy()
    return (axis.tz_localize(None) if axis.dtype.kind == "M" else axis).to_numpy()


def _effect_label(res: Any, name: Any) -> str:
    family, response = res._state.family, res._terms.response
    scale = response if family.link_name == "identity" else f"{family.link_name}({response})"
    if isinstance(name, str) and (name in ("Intercept", "link") or name.startswith("s(")):
        return f"Baseline of {scale}" if name != "link" else f"Contribution to {scale}"
    return f"Effect on {scale}"


def _index_label(res: Any, axis: pd.Index) -> str:
    if not (single := res._terms.single):
        return f"{axis.name} (days)" if axis.dtype.kind == "m" else str(axis.name)
    parts = [
        f"{'-+'[bool(value >= 0)]} {abs(value):.3g} {name}"
        for value, name in zip(res._fit.params[-len(single) :], single)
    ]
    return "index = " + " ".join(parts[:4]).removeprefix("+ ") + " ..." * (len(parts) > 4)


def curves(res: Any, names: Sequence[Any] | str | None, alpha: float, deriv: int, ax: Any) -> Any:
    """A panel for each curve, with both bands, the zero line and a rug."""
    names = res._terms.varying if names is None else [names] if isinstance(names, str) else names
    if not names:
        return _constants(res, alpha, ax)
    drawn = [
        (res.band(n, alpha, deriv=deriv), res.band(n, alpha, "pointwise", deriv=deriv))
        for n in names
    ]
    figure, axes = panels(len(names), ax)
    level, sample = f"{100 * (1 - alpha):g}%", res._state.sample
    for panel, name, (whole, pointwise) in zip(axes, names, drawn):
        x = _plottable(whole.index)
        panel.fill_between(
            x, whole["lower"], whole["upper"], color=BAND, lw=0, label=f"{level} simultaneous"
        )
        panel.fill_between(
            x, pointwise["lower"], pointwise["upper"], color=INNER, lw=0, label=f"{level} pointwise"
        )
        panel.plot(x, whole["estimate"], color=INK, lw=1.8, label="Estimate")
        (low, high), span = panel.get_ylim(), panel.get_xlim()
        panel.axhline(0, color=GREY, lw=0.8, ls="--")
        # A baseline far from zero would be flattened by making room for the line.
        if (
            min(abs(low), abs(high)) > high - low
            and low * high > 0
            and _effect_label(res, name)[0] != "E"
        ):
            panel.set_ylim(low, high)
        if sample is not None:
            j = res._curves.resolve(name)[1]
            u = np.sort(res._fit.index_values(sample.design.x)[:, res._terms.curve_index[j]])
            rug = _plottable(res._curves.axis(u[_thin(len(u), 500)], j))
            panel.vlines(
                rug, 0, 0.025, transform=panel.get_xaxis_transform(), color=INK, lw=0.6, alpha=0.35
            )
            panel.set_xlim(span)
        if whole.index.dtype.kind == "M":
            from matplotlib.dates import ConciseDateFormatter

            panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
        title = str(name) if not deriv else f"{('Slope', 'Curvature')[deriv - 1]} of {name}"
        label(
            panel,
            _index_label(res, whole.index),
            _effect_label(res, name) if not deriv else f"Derivative in {whole.index.name}",
            title,
        )
    if ax is None:
        handles, labels = axes[0].get_legend_handles_labels()
        figure.legend(
            handles[::-1],
            labels[::-1],
            loc="outside lower center",
            ncols=3,
            frameon=False,
            fontsize=9,
        )
    return figure


def _constants(res: Any, alpha: float, ax: Any) -> Any:
    figure, (panel,) = panels(1, ax)
    places = -np.arange(len(res.params))
    panel.hlines(places, *res._limits(alpha).T, color=INNER, lw=3)
    panel.plot(res.params, places, "o", color=INK)
    panel.axvline(0, color=GREY, lw=0.8, ls="--")
    panel.set_yticks(places, [literal(name) for name in res.params.index])
    label(panel, f"Estimate and {100 * (1 - alpha):g}% interval", "", "No coefficient varies")
    return figure


def _reml_profile(tuning: Smoothness, term: int) -> tuple[Array, Array]:
    """Wiggle degrees of freedom and the criterion, along one penalty; the chosen one is last."""
    problem, points = tuning.problem, []
    for value in (*np.linspace(-18, 5, 47), tuning.log_penalty[term]):
        trial = np.where(np.arange(len(tuning.curves)) == term, value, tuning.log_penalty)
        if np.isfinite(score := problem.reml(trial)[0]):
            ridge = problem.diagonal(trial)
            shares = 1 - ridge * np.diag(linalg.inverse(problem.gram + np.diag(ridge))[0])
            points.append((problem.groups[term] @ shares, score))
    edf, scores = np.array(points).T
    return edf, scores - scores.min()


def bandwidth(res: Any, ax: Any) -> Any:
    """The criterion that chose the smoothness."""
    fit, terms, tuning = res._fit, res._terms, res._fit.tuning
    if isinstance(tuning, Smoothness) and tuning.curves:
        figure, axes = panels(len(tuning.curves), ax)
        for term, (panel, j) in enumerate(zip(axes, tuning.curves)):
            edf, scores = _reml_profile(tuning, term)
            edf += fit.curves[j].edf - edf[-1]
            panel.plot(edf[:-1], scores[:-1], color=INK)
            panel.plot(edf[-1], scores[-1], "o", color=ACCENT)
            mark(panel, edf[-1], scores[-1])
            if scores.max() > 60:
                panel.set_ylim(-2, max(60, 1.2 * scores[-1]))
            label(
                panel,
                "Effective degrees of freedom",
                "REML deviance above its minimum",
                terms.varying[j],
            )
        return figure
    figure, (panel,) = panels(1, ax)
    if isinstance(tuning, Search):
        tried = np.isfinite(tuning.scores)
        panel.plot(tuning.bandwidths[tried], tuning.scores[tried], "o-", color=INK, ms=4)
        panel.axvline(tuning.chosen, color=ACCENT, lw=1, label=f"Best: {tuning.chosen:.3g}")
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter("")
        panel.legend(frameon=False)
        label(panel, f"Bandwidth in {terms.index[0]}", "Leave-one-cluster-out error")
    else:
        how = (
            f"The bandwidth, {fit.bandwidth:.3g}, was given or plugged in."
            if fit.kernel
            else "The model has no free smoothness."
        )
        panel.text(
            0.5,
            0.5,
            f"{how}\nNo search was made.",
            ha="center",
            va="center",
            transform=panel.transAxes,
        )
        panel.set_axis_off()
    return figure


def _against(panel: Any, x: Array, resid: Array) -> None:
    order = np.argsort(x, kind="stable")
    shown = order[_thin(len(x))]
    panel.scatter(x[shown], resid[shown], s=7, color=INNER, alpha=0.6, lw=0)
    bins = np.array_split(order, int(np.clip(len(x) // 30, 1, 20)))
    panel.plot(
        [x[b].mean() for b in bins],
        [resid[b].mean() for b in bins],
        "o-",
        color=ACCENT,
        ms=3,
        lw=1,
        label="Binned mean",
    )
    panel.axhline(0, color=GREY, lw=0.8, ls="--")
    panel.legend(frameon=False, fontsize=8, loc="upper right")


def _normal_plot(panel: Any, values: Array, title: str) -> None:
    kept = _thin(len(values))
    theory = special.ndtri((kept + 0.5) / len(values))
    panel.scatter(theory, np.sort(values)[kept], s=8, color=INK, alpha=0.6, lw=0)
    panel.axline((0, values.mean()), slope=values.std(), color=GREY, lw=0.8, ls="--")
    label(panel, "NormalEquations quantile", "Observed quantile", title)


def diagnostics(res: Any) -> Any:
    """Standardised residuals against the fit and each index, and normal plots."""
    fit, terms, sample = res._fit, res._terms, res._state.sample
    if sample is None or fit.rows is None:
        raise DataError("The data was removed from this result, so it has no residuals. Refit it.")
    resid, gaussian = fit.rows.standardized, res._state.family.gaussian
    against = [
        ("Fitted value", res._state.family.mean(fit.rows.eta)),
        *zip(terms.index, fit.index_values(sample.design.x).T),
    ]
    normal = [("Residuals", resid)] * gaussian
    normal += [
        (f"Random effect: {name}", column)
        for name, column in zip(terms.random, (c for e in fit.effects for c in e.T))
    ]
    figure, axes = panels(len(against) + len(normal), size=(3.8, 3.0))
    for panel, (name, x) in zip(axes, against):
        _against(panel, x, resid)
        label(panel, name, "Standardised residual")
    for panel, (title, values) in zip(axes[len(against) :], normal):
        _normal_plot(panel, values, title)
    return figure
