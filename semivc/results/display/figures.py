"""A result's figures: what each one shows, gathered for the drawing in `reports`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.options import check_alpha
from semivc.core.supports import REAL
from semivc.errors import DataError, SemivcError, choose
from semivc.inference.curves import Profile, Smoothness
from semivc.inference.record import Search
from semivc.reports.figures import (
    canvas,
    caterpillar,
    caveats,
    curves,
    diagnostics,
    intervals,
    predictions,
    smoothness,
    trajectories,
)
from semivc.results.curves.curves import Curves
from semivc.results.curves.ratios import exponentiated
from semivc.results.display import cluster_curves, panels
from semivc.results.display.labels import as_text
from semivc.results.display.mean_lines import MeanLines, mean_panels
from semivc.results.effects import GroupEffects
from semivc.results.fitted import Fitted
from semivc.results.margins.population import Population
from semivc.results.parameters import Parameters


class Figures:
    """A fit's plots."""

    def __init__(
        self, fitted: Fitted, parameters: Parameters, curves: Curves, effects: GroupEffects
    ) -> None:
        self.fitted, self.fit, self.terms = fitted, fitted.fit, fitted.terms
        self.parameters, self.curves, self.effects = parameters, curves, effects

    def _marked(self, figure: Any, ax: Any = None) -> Any:
        return caveats.marked(figure, ax, self.fit.remarks.cautions)

    def plot(
        self,
        names: Sequence[Any] | str | None = None,
        alpha: float = 0.05,
        deriv: int = 0,
        ax: Any = None,
        *,
        overlay: bool = False,
        labels: Sequence[str] | str | None = None,
        at: Any = None,
        exponentiate: bool = False,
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
        at : array_like, dict or DataFrame, optional
            The index values to draw, as in `curves`; by default each curve's own data. A dict or
            frame concerns the indices that it names. A surface is drawn in their rectangle.
        exponentiate : bool
            Draw odds, rate or hazard ratios, on a logarithmic axis.

        Returns
        -------
        Figure
        """
        ratio = self.curves.ratio(exponentiate, deriv)
        if names is None and not self.terms.varying and at is None:
            return self._marked(self._plot_constants(alpha, ax, ratio), ax)
        self.curves.require_curves()
        wanted = _listed(self.terms.varying if names is None else names)
        titles = None if labels is None else _listed(labels)
        shown = panels.gather(self.curves, wanted, titles, alpha, deriv, at)
        shown = [panels.as_ratios(one, ratio) for one in shown] if ratio else shown
        groups = {one.axis.group for one in shown}
        one_factor = len(groups) == 1 and None not in groups
        if overlay or (one_factor and ax is not None and np.size(ax) == 1):
            shown = panels.overlaid(shown, by_index=names is not None)
        return self._marked(curves.draw(shown, alpha, ax), ax)

    def plot_predictions(
        self,
        x: str,
        by: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        random_effects: bool | str = False,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Plot the fitted mean against a column, with its pointwise band, over the data.

        Other quantities are held at their means, and other factors at their proportions. Binary
        and ordinal data appear as shares in bins.

        Parameters
        ----------
        x : str
            A column of the data that the mean depends on: a quantity, a date or a factor.
        by : str, optional
            Draw a line for each level of this factor, over the range of that level's data. A
            quantity is shown at a low, a middle and a high value. The grouping factor of a bar
            or ``fe`` term gives each cluster's own line.
        at : dict, optional
            Values at which to hold other columns.
        random_effects : {False, "average"}
            As in `predict`. Under a non-linear link the default adds the average as a dashed line.
        alpha : float
        ax : Axes or list of Axes, optional
            An ordinal response with `by` has a panel for each category.

        Returns
        -------
        Figure
        """
        check_alpha(alpha)
        population = Population(self.fitted, random_effects, effects=True)
        lines = MeanLines(population, x, at, alpha)
        if isinstance(by, str) and by in self.terms.factors:
            panel = cluster_curves.cluster_means(lines, self.terms.factors.index(by))
            return self._marked(trajectories.draw([panel], ax), ax)
        return self._marked(predictions.draw(*mean_panels(lines, by), ax), ax)

    def _plot_constants(self, alpha: float, ax: Any, ratio: str) -> Any:
        frame = self.parameters.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
        frame["estimate"] = self.fit.params
        # An intercept is on another scale than the effects, and would squeeze them together.
        frame = frame.drop("Intercept", errors="ignore") if len(frame) > 1 else frame
        xlabel = f"{ratio.capitalize() or 'Estimate'} and {canvas.percent(alpha)} interval"
        if ratio:
            return intervals.draw(exponentiated(frame), ax, xlabel, null=1, ratios=True)
        return intervals.draw(frame, ax, xlabel, title="No coefficient varies")

    def plot_bandwidth(self, ax: Any = None) -> Any:
        """Plot the criterion that chose the smoothness: cross-validation, or REML for each curve.

        Parameters
        ----------
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure
        """
        return self._marked(self._plot_tuning(ax), ax)

    def _plot_tuning(self, ax: Any) -> Any:
        fit, terms, tuning = self.fit, self.terms, self.fit.procedure.tuning
        if isinstance(tuning, Smoothness) and tuning.curves:
            profiles = tuning.profiles(fit.curves)
            shown = [pd.Series(p.deviance, p.edf, name=self._penalty_name(p)) for p in profiles]
            return smoothness.profiles(shown, ax)
        if isinstance(tuning, Search):
            tried = pd.Index(tuning.bandwidths, name=f"Bandwidth in {terms.index[0]}")
            scores = pd.Series(tuning.scores, tried)
            return smoothness.search(scores[np.isfinite(scores)], tuning.chosen, ax)
        if fit.procedure.kernel:
            reason = f"The bandwidth, {fit.procedure.bandwidth:.3g}, was given or plugged in."
            return smoothness.no_search(reason, ax)
        return smoothness.no_search("The model has no free smoothness.", ax)

    def _penalty_name(self, profile: Profile) -> str:
        name, columns = self.terms.varying[profile.curve], self.curves.columns(profile.curve)
        if profile.direction is None:
            return name
        ways = [*(f"bending along {column}" for column in columns.names), "twisting"]
        return f"{name}: {ways[profile.direction]}"

    def plot_diagnostics(self) -> Any:
        """Plot `resid_standardized` against the fit and each index, and normal plots of the
        residuals and of each factor's random effects.

        For a discrete or censored response these are randomised quantile residuals, which are
        standard normal if the model is right.

        Returns
        -------
        Figure
        """
        fit, sample = self.fit, self.fitted.state.sample
        if sample is None or fit.rows is None:
            raise DataError(
                "The data was removed from this result, so it has no residuals. Refit it."
            )
        family = fit.fitted_family(self.fitted.state.family)
        quantile = family.quantile_residuals
        kind = "Quantile residual" if quantile else "Standardised residual"
        resid = pd.Series(fit.rows.standardized, name=kind)
        against = {"": pd.Series(family.mean(fit.rows.eta), name="Fitted value")}
        for j in range(len(fit.curves)):
            against = {**against, **panels.index_columns(self.curves, sample, j)}
        normal = [resid.rename("Residuals")] if family.support == REAL or quantile else []
        normal += self._effect_columns()
        return self._marked(diagnostics.draw(resid, list(against.values()), normal))

    def plot_random_effects(
        self, name: str | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """The caterpillar plot: each level's predicted effect with its interval, in order of size.

        Parameters
        ----------
        name : str, optional
            A grouping factor. By default every factor has a panel for each of its effects.
        alpha : float
            One minus the coverage of the intervals, which rest on `random_effects_se`.
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure
        """
        check_alpha(alpha)
        terms, shown = self.terms, []
        if not terms.random:
            raise SemivcError("This model has no random effects. Fit a bar term such as (1|g).")
        for factor in terms.factors if name is None else [choose("name", name, terms.factors)]:
            k, tables = terms.factors.index(factor), self.effects.digest.effect_errors
            values, se = (
                self.effects.frame(own, k) for own in (self.fit.variances.effects, tables)
            )
            labels = [":".join(parts) for parts in as_text(values.index)]
            for j, column in zip(terms.random_columns(k), values):
                if not terms.random_wiggles[j]:
                    frame = pd.DataFrame({"estimate": values[column], "se": se[column]})
                    shown.append(caterpillar.Effects(factor, column, frame.set_axis(labels)))
        return self._marked(caterpillar.draw(shown, alpha, ax), ax)

    def plot_random_curves(
        self, name: str | None = None, levels: Any = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Plot each cluster's own curve around the mean curve, for a term such as ``(s(u)|g)``.

        A cluster's curve covers the stretch in which it was observed. To see them on the
        response's scale and over the data, use ``plot_predictions(u, by=g)``.

        Parameters
        ----------
        name : str, optional
            ``"s(u)"`` or ``"vc(x, u)"``. By default a panel for each random curve.
        levels : list, optional
            The clusters to show. By default all, or 100 of them if there are more.
        alpha : float
            One minus the coverage of the mean curve's simultaneous band.
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure
        """
        shown = cluster_curves.random_curves(self.curves, name, levels, alpha)
        return self._marked(trajectories.draw(shown, ax), ax)

    def _effect_columns(self) -> list[pd.Series]:
        """The predicted random effects, but for a random curve's bends, which have no meaning
        one by one."""
        terms = self.terms
        return [
            pd.Series(values, name=f"Random effect: {terms.random[j]} | {factor}")
            for k, factor in enumerate(terms.factors)
            for j, values in zip(terms.random_columns(k), self.fit.variances.effects[k].T)
            if not terms.random_wiggles[j]
        ]


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, (str, dict)) else list(names)
