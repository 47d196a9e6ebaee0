"""A result's figures: what each one shows, gathered for the drawing in `reports`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import linalg
from semivc.errors import DataError
from semivc.inference.curves import Smoothness
from semivc.inference.record import Search
from semivc.reports.figures import canvas, curves, diagnostics, intervals, smoothness
from semivc.results import panels
from semivc.results.base import Fitted
from semivc.results.curves import NamedCurves


def _reml_profile(tuning: Smoothness, term: int) -> Any:
    """Wiggle degrees of freedom and the criterion, along one penalty; the chosen one is last."""
    problem, points = tuning.problem, []
    for value in (*np.linspace(-18, 5, 47), tuning.log_penalty[term]):
        trial = np.where(np.arange(len(tuning.curves)) == term, value, tuning.log_penalty)
        if np.isfinite(score := problem.reml(trial)[0]):
            ridge = problem.diagonal(trial)
            shares = 1 - ridge * np.diag(linalg.inverse(problem.gram + np.diag(ridge))[0])
            points.append((problem.groups[term] @ shares, score))
    return np.array(points).T


class FigureResults(Fitted):
    """The part of a result that plots."""

    params: pd.Series
    conf_int: Any
    _curves: NamedCurves

    def plot(
        self,
        names: Sequence[Any] | str | None = None,
        alpha: float = 0.05,
        deriv: int = 0,
        ax: Any = None,
        *,
        overlay: bool = False,
        labels: Sequence[str] | str | None = None,
    ) -> Any:
        """Plot each curve with its pointwise and simultaneous bands, and each surface as a map.

        The curves of a factor's levels share a scale.

        Parameters
        ----------
        names : str or list, optional
            Curves or combinations. By default all the curves; if there are none, the constants.
        alpha : float
        deriv : {0, 1, 2}
        ax : Axes or list of Axes, optional
            Curves that are already there stay in view, and a legend tells them apart.
        overlay : bool
            Draw the curves of a factor's levels in one panel, with a legend and their
            simultaneous bands. Curves that are chosen by `names` share a panel for each index.
        labels : str or list of str, optional
            What to call each curve in its title or legend.

        Returns
        -------
        Figure
        """
        if names is None and not self._terms.varying:
            return self._plot_constants(alpha, ax)
        wanted = _listed(self._terms.varying if names is None else names)
        titles = None if labels is None else _listed(labels)
        shown = panels.gather(self._state, self._curves, wanted, titles, alpha, deriv)
        one_factor = shown[0].kin is not None and all(one.kin == shown[0].kin for one in shown)
        if overlay or (one_factor and ax is not None and np.size(ax) == 1):
            shown = panels.overlaid(shown, by_index=names is not None)
        return curves.draw(shown, alpha, ax)

    def _plot_constants(self, alpha: float, ax: Any) -> Any:
        frame = self.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
        frame["estimate"] = self.params
        # An intercept is on another scale than the effects, and would squeeze them together.
        frame = frame.drop("Intercept", errors="ignore") if len(frame) > 1 else frame
        xlabel = f"Estimate and {canvas.percent(alpha)} interval"
        return intervals.effects(frame, xlabel, "No coefficient varies", ax)

    def plot_bandwidth(self, ax: Any = None) -> Any:
        """Plot the criterion that chose the smoothness: cross-validation, or REML for each curve.

        Parameters
        ----------
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure
        """
        fit, terms, tuning = self._fit, self._terms, self._fit.tuning
        if isinstance(tuning, Smoothness) and tuning.curves:
            shown = []
            for term, j in enumerate(tuning.curves):
                edf, scores = _reml_profile(tuning, term)
                edf += fit.curves[j].edf - edf[-1]
                deviance = pd.Series(scores[:-1], edf[:-1])
                shown.append(smoothness.Profile(terms.varying[j], deviance, (edf[-1], scores[-1])))
            return smoothness.profiles(shown, ax)
        if isinstance(tuning, Search):
            tried = pd.Index(tuning.bandwidths, name=f"Bandwidth in {terms.index[0]}")
            scores = pd.Series(tuning.scores, tried)
            return smoothness.search(scores[np.isfinite(scores)], tuning.chosen, ax)
        if fit.kernel:
            reason = f"The bandwidth, {fit.bandwidth:.3g}, was given or plugged in."
            return smoothness.no_search(reason, ax)
        return smoothness.no_search("The model has no free smoothness.", ax)

    def plot_diagnostics(self) -> Any:
        """Plot `resid_standardized` against the fit and each index, and normal plots of the
        residuals and of each factor's random effects.

        Returns
        -------
        Figure
        """
        fit, sample = self._fit, self._state.sample
        if sample is None or fit.rows is None:
            raise DataError(
                "The data was removed from this result, so it has no residuals. Refit it."
            )
        family = self._state.family
        resid = pd.Series(fit.rows.standardized, name="Standardised residual")
        against = [pd.Series(family.mean(fit.rows.eta), name="Fitted value")]
        against += panels.index_columns(self._state, fit)
        normal = [resid.rename("Residuals")] * family.gaussian
        return diagnostics.draw(resid, against, normal + self._effect_columns())

    def _effect_columns(self) -> list[pd.Series]:
        """The predicted random effects, but for a random curve's bends, which have no meaning
        one by one."""
        terms = self._terms
        return [
            pd.Series(values, name=f"Random effect: {terms.random[j]} | {factor}")
            for k, factor in enumerate(terms.factors)
            for j, values in zip(terms.random_columns(k), self._fit.effects[k].T)
            if not terms.random_wiggles[j]
        ]


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, (str, dict)) else list(names)
