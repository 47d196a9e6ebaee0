"""Predictions with their standard errors and intervals."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.core.options import check_alpha
from semivc.errors import DataError, SemivcError, warn
from semivc.formula.recipe import NewRows
from semivc.inference import bands
from semivc.inference.conditional import Conditional
from semivc.inference.margins import Margins
from semivc.inference.studentised import Studentised
from semivc.likelihoods.hazard import Hazard
from semivc.results.prediction.newdata import ChosenEffects, Request, pad_missing
from semivc.results.prediction.spread import NewResponses


def _precisions(rows: NewRows, weights: Any) -> Array:
    """The complete rows' weights."""
    weights = np.asarray(1.0 if weights is None else weights, float)
    if weights.shape not in ((), rows.complete.shape) or not (weights > 0).all():
        raise DataError("weights must be one positive number, or one for each row predicted.")
    return np.broadcast_to(weights, rows.complete.shape)[rows.complete]


class Prediction:
    """Predictions with their uncertainty.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        On the response's scale; NaN for an incomplete row. For an ordinal response they have a
        column for each category's probability.
    row_labels : Index

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
    >>> predicted = res.get_prediction({"married": [1], "union": [0]})
    >>> print(predicted.predicted_mean.round(2))
    [1.73]
    """

    def __init__(
        self,
        request: Request,
        weights: Any,
        effects: ChosenEffects,
        conditional: Conditional | None,
    ) -> None:
        average, known = effects.average, effects.factors
        state, fit, terms = request.fitted.state, request.fitted.fit, request.fitted.terms
        family = fit.fitted_family(state.family)
        self._family, self._why_unknown = family, ""
        self._centiled = family.normal or bool(fit.parts)
        try:
            random = (self._centiled or average or bool(known)) and bool(
                terms.random or terms.slopes
            )
            time = family.normal and fit.variances.variance_path is not None
            spread = request.fitted.with_spread()
            rows = replace(request, fitted=spread).rows(random, known, time)
        except DataError as error:
            if not self._centiled or (known and not fit.parts):
                raise
            needed = bool(known) or (average and not family.normal)
            rows, self._why_unknown = request.rows(needed, known), str(error)
        if state.cov_struct == "known":
            self._why_unknown = "A known covariance says nothing of a new row's variance."
        self.row_labels = rows.labels
        # Where the mean is a function of the predictor alone, so are its limits.
        self._eta: Array | None = None
        eta = bands.linear_predictor(fit, rows.x, terms) + effects.added(request, rows)
        mixed = family.categories or family.parts_of_mean
        if conditional or mixed or (average and not family.normal):
            if conditional:
                levels = list(zip(known, rows.levels))
                errors = conditional.mean_errors(state.family, rows.x, levels, eta)
            else:
                errors = Margins(fit, state.family, terms, average).errors(rows.x)
            found = (pad_missing(rows, a if family.categories else a[:, 0]) for a in errors)
            self.predicted_mean, self._se, self._correction, *fields = found
            self.se_mean, self._t = self._se, Studentised(*fields)
        else:
            self._eta = pad_missing(rows, eta)
            found = (pad_missing(rows, a) for a in bands.predictor_errors(fit, rows.x, terms, eta))
            self._se, self._correction, *fields = found
            self._t = Studentised(*fields)
            self.predicted_mean = family.mean(self._eta)
            self.se_mean = self._se * np.abs(family.outcomes(self._eta)[1][:, 0])

        self._fixed_df = fit.uncertainty.prediction_df if request.fitted.use_t else np.inf
        self._rows, self._spread = rows, None
        if self._centiled and not self._why_unknown:
            if weights is not None and not family.has_scale:
                raise SemivcError(
                    f"In the {family.name} family a weight counts rows, and changes no row's "
                    "distribution. Leave out weights."
                )
            sample = state.sample if family.has_scale else None
            if weights is None and request.given is None and sample and not sample.design.sampling:
                weights = sample.in_input_order(sample.design.weights)
            precisions = _precisions(rows, weights)
            self._spread = NewResponses(spread, rows.x, eta, rows.time, precisions, known)

    def __repr__(self) -> str:
        return repr(self._frame(0.05, obs=not self._why_unknown))

    def _repr_html_(self) -> str | None:
        return self._frame(0.05, obs=not self._why_unknown)._repr_html_()

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Pointwise intervals for the mean, or for a new row: of a new cluster, unless the
        prediction is a fitted one's own.

        Parameters
        ----------
        obs : bool
            Give prediction intervals, which assume the model's distribution. For a censored
            response they are for its latent value.
        alpha : float

        Returns
        -------
        (n, 2) ndarray, or (n, categories, 2) for an ordinal response

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.get_prediction({"married": [1], "union": [0]}).conf_int(obs=True).round(2))
        [[0.71 2.74]]
        """
        check_alpha(alpha)
        if obs and isinstance(self._family, Hazard):
            raise SemivcError("For the time of a new row's event, use predict_survival().")
        if obs and not self._centiled:
            raise SemivcError(
                "Prediction intervals need a Gaussian response, or a model with dispersion=, "
                "inflation= or hurdle=. Use obs=False, plot_centiles() or simulate()."
            )
        variance, reference, spread = self._se**2, self._t, self._spread
        if obs and spread is None:
            warn(f"The prediction intervals are NaN. {self._why_unknown}")
            return np.full((len(variance), 2), np.nan)
        if obs and spread and not self._family.normal:
            errors = self.se_mean[self._rows.complete]
            return pad_missing(self._rows, spread.quantiles([alpha / 2, 1 - alpha / 2], errors))
        if obs and spread:  # The parts' degrees of freedom are blended as in `Contrasts.df`.
            own = (pad_missing(self._rows, a) for a in (spread.variance, spread.noise))
            variance, noise = variance + next(own), variance / reference.df + next(own)
            reference = Studentised.plain(variance / noise)
        if self._fixed_df:
            reference = Studentised.plain(np.array(self._fixed_df))
        half = reference.quantile(alpha / 2) * np.sqrt(variance)
        moves, family = self._correction[..., None] + np.multiply.outer(half, [-1, 1]), self._family
        # As in a band, the bias correction never moves the limits past the estimate.
        moves = np.clip(moves, [-np.inf, 0], [0, np.inf])
        if self._eta is not None:
            return family.limits(self._eta[:, None] + moves)
        return family.limits_about(self.predicted_mean, moves)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions as a frame, with statsmodels' column names.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``; for a Gaussian
            response also ``obs_ci_lower`` and ``obs_ci_upper``, which are for the latent value if
            it is censored. An ordinal response has a row for each category of each row.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.get_prediction().summary_frame().iloc[:2, :4].round(2))
           mean  mean_se  mean_ci_lower  mean_ci_upper
        0  1.51     0.02           1.47           1.56
        1  1.68     0.03           1.62           1.74
        """
        return self._frame(alpha, obs=True)

    def _frame(self, alpha: float, obs: bool) -> pd.DataFrame:
        columns = {"mean": self.predicted_mean.ravel(), "mean_se": self.se_mean.ravel()}
        for kind in ("mean", "obs") if obs and self._family.normal else ("mean",):
            limits = self.conf_int(kind == "obs", alpha).reshape(-1, 2)
            columns[f"{kind}_ci_lower"], columns[f"{kind}_ci_upper"] = limits.T
        if not (labels := self._family.categories):
            return pd.DataFrame(columns, index=self.row_labels)
        frame = pd.DataFrame(columns, index=self.row_labels.repeat(len(labels)))
        categories = pd.Index(labels * len(self.row_labels), name="category")
        return frame.set_index(categories, append=True)
