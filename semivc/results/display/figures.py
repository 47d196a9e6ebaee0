"""A result's figures: what each one shows, gathered for the drawing in `reports`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.design import Design
from semivc.core.options import check_alpha
from semivc.core.supports import REAL
from semivc.errors import SemivcError, choose, without_rows
from semivc.inference.bands import linear_predictor
from semivc.inference.curves import Profile, Smoothness
from semivc.inference.record import Search
from semivc.reports.figures import (
    caterpillar,
    caveats,
    curves,
    diagnostics,
    intervals,
    predictions,
    smoothness,
    trajectories,
)
from semivc.reports.figures.centiles import draw as draw_centiles
from semivc.reports.figures.look import AUTO, Look
from semivc.results.curves.curves import Curves
from semivc.results.curves.ratios import exponentiated
from semivc.results.display import cluster_curves, overlays, panels
from semivc.results.display.centiles import charts
from semivc.results.display.labels import as_text
from semivc.results.display.mean_groups import mean_panels, read_by
from semivc.results.display.mean_lines import MeanLines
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
        kind: str = "both",
        reference: float | str | None = AUTO,
        constant: bool | str = False,
        residuals: bool | str = False,
        distribution: str | None = "rug",
        notes: bool = True,
    ) -> Any:
        """Plot each curve with its pointwise and simultaneous bands, and each surface as a map.

        The curves of a factor's levels share a scale. A baseline is drawn at typical values of
        the other covariates, which the figure states; ``{"Intercept": 1}`` draws it at zero.

        Parameters
        ----------
        names : str or list, optional
            Curves, combinations or factors. By default all the curves; if there are none, the
            constants.
        alpha : float
        deriv : {0, 1, 2}
        ax : Axes or list of Axes, optional
            Curves that are already there stay in view, and a legend tells them apart.
        overlay : bool
            Draw the curves of a factor's levels in one panel, with a legend. Curves that are
            chosen by `names` share a panel for each index.
        labels : str or list of str, optional
            What to call each curve in its title or legend.
        at : array_like, dict or DataFrame, optional
            The two ends of the range to draw, or more index values, as in `curves`. A dict or
            frame concerns the indices that it names. A surface is drawn in their rectangle.
        exponentiate : bool
            Draw odds, rate or hazard ratios, on a logarithmic axis.
        kind : {"both", "simultaneous", "pointwise"}
            The bands. Overlaid curves and surfaces have room for one: by default the simultaneous.
        reference : float or None
            Where to draw a line, or what a surface is hatched against, on the scale that is
            drawn. By default the value of no effect.
        constant : bool or "linear"
            Add the estimate and interval from refitting the model with this curve constant, or
            straight. The other curves still vary.
        residuals : bool or "bins"
            Add partial residuals, net of any random or fixed effects, or each bin's own
            estimate. A continuous covariate, or a discrete or censored response, always has bins.
        distribution : {"rug", "histogram", None}
            How to show where the rows lie. A result without its data has no rug.
        notes : bool
            False leaves out advice, the fit's warnings and the bands' dotted centre.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ vc(1 + Diet, Time) + (1|Cow)", cows).fit()
        >>> figure = res.plot("Diet", kind="simultaneous", constant=True, notes=False)
        """
        ratio = self.curves.ratio(exponentiate, deriv)
        look = Look(alpha, kind, reference, constant, residuals, distribution, notes, bool(ratio))
        if names is None and not self.terms.varying and at is None:
            figure = self._plot_constants(look, ax, ratio)
            return self._marked(figure, ax) if notes else figure
        wanted = self.curves.each(self.terms.varying if names is None else names)
        titles = [labels] if isinstance(labels, str) else labels
        made = panels.Panels(self.curves, self.effects.digest, look, deriv)
        shown = made.gather(wanted, titles, at)
        shown = [overlays.as_ratios(one, ratio) for one in shown] if ratio else shown
        groups = {one.axis.group for one in shown}
        one_factor = len(groups) == 1 and None not in groups
        if overlay or (one_factor and ax is not None and np.size(ax) == 1):
            shown = overlays.overlaid(shown, by_index=names is not None)
        figure = curves.draw(shown, look, ax)
        return self._marked(figure, ax) if notes else figure

    def plot_predictions(
        self,
        x: str,
        by: Any = None,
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
        by : str, dict or list, optional
            Draw a line for each level of this factor, over the range of that level's data. A
            quantity is shown at a low, a middle and a high value. The grouping factor of a bar
            or ``fe`` term gives each cluster's own line. A dict chooses the values, as in
            ``{"dose": [1, 2]}``. A second column, as in ``["dose", "sex"]``, gives panels.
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

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
        >>> figure = res.plot_predictions("exper", by="union")
        """
        check_alpha(alpha)
        self.fitted.refuse_hazard("Fitted means", "Use plot(exponentiate=True), or plot_survival()")
        population = Population(self.fitted, random_effects, effects=True)
        lines = MeanLines(population, x, at, alpha)
        columns, factors = read_by(by), self.terms.factors
        if len(columns) == 1 and isinstance(name := columns[0][0], str) and name in factors:
            panel = cluster_curves.cluster_means(lines, factors.index(name), columns[0][1])
            return self._marked(trajectories.draw([panel], ax), ax)
        return self._marked(predictions.draw(*mean_panels(lines, columns), ax), ax)

    def plot_centiles(
        self,
        x: Any,
        centiles: Sequence[float] = (3, 10, 25, 50, 75, 90, 97),
        by: Any = None,
        at: Mapping[Any, Any] | None = None,
        ax: Any = None,
    ) -> Any:
        """Plot centiles of the response along one column, as a growth chart does.

        They are those of a new row in a new cluster, under the fitted distribution. They follow
        any ``dispersion=``, and do not allow for the error of the estimates.

        Parameters
        ----------
        x : str
            A quantity or a date that the mean or its spread depends on.
        centiles : sequence of float
            As percentages.
        by : str or dict, optional
            A column for panels, as in `plot_predictions`.
        at : dict, optional
            Values at which to hold other columns; by default their means.
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ s(Time) + (1|Cow)", cows, dispersion="~ s(Time)").fit()
        >>> figure = res.plot_centiles("Time", (5, 50, 95))
        """
        return self._marked(draw_centiles(*charts(self.fitted, x, centiles, by, at), ax), ax)

    def _plot_constants(self, look: Look, ax: Any, ratio: str) -> Any:
        of_curves = look.kind == "simultaneous" or look.distribution == "histogram"
        if of_curves or look.constant or look.residuals:
            raise SemivcError(
                "This model has no curves, so plot() shows its constants' intervals. Leave out "
                "kind, constant, residuals and distribution."
            )
        frame = self.parameters.conf_int(look.alpha).set_axis(["lower", "upper"], axis=1)
        frame["estimate"] = self.fit.params
        # An intercept is on another scale than the effects, and would squeeze them together.
        frame = frame.drop("Intercept", errors="ignore") if len(frame) > 1 else frame
        xlabel = f"{ratio.capitalize() or 'Estimate'} and {look.band_name('interval')}"
        null = look.null(True)
        if ratio:
            return intervals.draw(exponentiated(frame), ax, xlabel, null=null, ratios=True)
        title = "No coefficient varies" if look.notes else ""
        return intervals.draw(frame, ax, xlabel, title=title, null=null)

    def plot_bandwidth(self, ax: Any = None) -> Any:
        """Plot the criterion that chose the smoothness: cross-validation, or REML for each curve.

        Parameters
        ----------
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> res = semivc.model("cd4 ~ s(visit) + (1|id)", cd4).fit()
        >>> res.plot_bandwidth().savefig("smoothness.png")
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
        standard normal if the model is right. Cox's model has deviance residuals.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> figure = res.plot_diagnostics()
        """
        fit, sample = self.fit, self.fitted.whole("have residuals").state.sample
        if sample is None or fit.rows is None:
            raise without_rows("residuals")
        family = fit.family_of_rows(self.fitted.state.family)
        quantile = family.quantile_residuals
        kind = "Quantile residual" if quantile else "Standardised residual"
        fitted_values = pd.Series(family.mean(fit.rows.eta), name="Fitted value")
        if self.fitted.is_hazard:
            kind, fitted_values = "Deviance residual", self._log_hazard_ratios(sample.design)
        resid = pd.Series(fit.rows.standardized, name=kind)
        against = {"": fitted_values}
        for fitted in (self.fitted, *map(self.fitted.part, fit.parts)):
            own, rows = Curves(fitted), fitted.state.sample
            assert rows is not None
            # Residuals fall with a row's own time, whatever the fit.
            for j in sorted({*range(len(fitted.fit.curves))} - {*fitted.terms.over_follow_up}):
                points = panels.index_points(own, rows, j)
                against = {**against, **own.axis(points, j).to_frame(index=False)}
        normal = [resid.rename("Residuals")] if family.support == REAL or quantile else []
        normal += self._effect_columns()
        return self._marked(diagnostics.draw(resid, list(against.values()), normal))

    def _log_hazard_ratios(self, design: Design) -> pd.Series:
        """The rows' predictors at one time, as their own times are tied to their residuals."""
        index, name = design.x.index.copy(), "Log hazard ratio"
        for column in (own.columns[0] for own in self.terms.domains if own.follow_up):
            index[:, column], name = (
                np.median(index[:, column]),
                "Log hazard ratio at the median time",
            )
        eta = linear_predictor(self.fit, replace(design.x, index=index), self.terms)
        return pd.Series(eta, name=name)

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

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Diet + s(Time) + (1|Cow)", cows).fit()
        >>> figure = res.plot_random_effects()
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

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> res = semivc.model("cd4 ~ s(visit) + (s(visit)|id)", cd4).fit()
        >>> figure = res.plot_random_curves()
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
