"""Predictions for the fitted rows or for new data, with their intervals."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.core.options import check_alpha
from semivc.errors import DataError, SemivcError, choose, warn
from semivc.formula.recipe import NewRows
from semivc.formula.state import ModelState
from semivc.inference import bands
from semivc.inference.record import Fit
from semivc.results.base import Fitted


def _rows(state: ModelState, fit: Fit, data: Any, **wanted: bool) -> NewRows:
    """The fitted rows in the input's order, or new ones."""
    if data is not None:
        rows, terms = state.recipe.apply(data, **wanted), state.recipe.layout.terms
        index = fit.index_values(rows.x)
        for i, domain in enumerate(terms.domains):
            basis = fit.curves[terms.curve_index.index(i)].basis
            if caution := basis.caution(domain.points(index), terms.index[i]):
                warn(caution)
        return rows
    if (sample := state.sample) is None:
        raise DataError("The data was removed from this result. Pass the rows to predict.")
    design, back = sample.design, sample.in_input_order(np.arange(sample.design.nobs))
    time = None if design.time is None else design.time[back]
    return NewRows(
        design.x.take(back),
        sample.labels,
        np.ones(len(back), bool),
        design.clusters.codes[back],
        time,
    )


def _spread(rows: NewRows, values: Array | float) -> Array:
    result = np.full(len(rows.complete), np.nan)
    result[rows.complete] = values
    return result


def predict(state: ModelState, fit: Fit, data: Any, effects: bool, linear: bool) -> pd.Series:
    """The mean, or the linear predictor, at the population's or each cluster's level."""
    terms = state.recipe.layout.terms
    if effects and not fit.effects:
        raise SemivcError(
            "This model has no cluster effects to add. Fit a bar or fe term, or leave "
            "random_effects=False."
        )
    rows = _rows(state, fit, data, random=effects, cluster=effects)
    eta = bands.linear_predictor(fit, rows.x, terms)
    if effects and rows.cluster is not None:
        own = fit.effects[0][rows.cluster] * (rows.cluster >= 0)[:, None]
        eta = eta + (own if terms.absorbed else own * rows.x.random).sum(axis=1)
    return pd.Series(_spread(rows, eta if linear else state.family.mean(eta)), index=rows.labels)


class Prediction:
    """Population-level predictions with their uncertainty.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        On the response's scale; NaN for an incomplete row.
    row_labels : Index
    """

    def __init__(self, state: ModelState, fit: Fit, data: Any, weights: Any) -> None:
        family, terms = state.family, state.recipe.layout.terms
        self._family, self._lacking = family, ""
        try:
            rows = _rows(
                state,
                fit,
                data,
                random=family.linear,
                time=family.linear and fit.variance_path is not None,
            )
        except DataError as error:
            rows, self._lacking = _rows(state, fit, data), str(error)
        if state.cov_struct == "known":
            self._lacking = "A known covariance says nothing of a new row's variance."
        self._eta = _spread(rows, bands.linear_predictor(fit, rows.x, terms))
        self._se, self._shift = (
            _spread(rows, a) for a in bands.predictor_errors(fit, rows.x, terms)
        )
        self._df = float(np.median(fit.uncertainty.df[len(fit.params) if fit.curves else 0 :]))
        self.row_labels = rows.labels
        self.predicted_mean = family.mean(self._eta)
        self.se_mean = self._se * np.abs(family.sm.link.inverse_deriv(self._eta))

        self._noise = np.full(len(self._eta), np.nan)
        if family.linear and not self._lacking:
            if weights is None and data is None and state.sample is not None:
                weights = state.sample.in_input_order(state.sample.design.weights)
            weights = np.asarray(1.0 if weights is None else weights, float)
            if weights.shape not in ((), rows.complete.shape) or not (weights > 0).all():
                raise DataError(
                    "weights must be one positive number, or one for each row predicted."
                )
            relative = np.ones(len(rows.x.offset))
            if fit.variance_path is not None and rows.time is not None:
                relative = np.interp(rows.time, *fit.variance_path)
            between = (
                fit.effects[0].var()
                if terms.absorbed
                else linalg.quadratic_rows(rows.x.random, fit.cov_re)
            )
            self._noise = _spread(rows, fit.scale * relative) / weights + _spread(rows, between)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Pointwise intervals for the mean, or for a new row of a new cluster.

        Parameters
        ----------
        obs : bool
            Give prediction intervals, which assume Gaussian errors and effects.
        alpha : float

        Returns
        -------
        (n, 2) ndarray
        """
        check_alpha(alpha)
        if obs and not self._family.linear:
            raise SemivcError("Prediction intervals need a Gaussian response. Use obs=False.")
        if obs and self._lacking:
            warn(f"The prediction intervals are NaN. {self._lacking}")
        sd = np.sqrt(self._se**2 + self._noise) if obs else self._se
        limits = (self._eta + self._shift)[:, None] + np.outer(
            bands.t_quantile(self._df, alpha / 2) * sd, [-1, 1]
        )
        return self._family.limits(limits)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions as a frame, with statsmodels' column names.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``; for a Gaussian
            response also ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for kind in ("mean", "obs") if self._family.linear else ("mean",):
            columns[f"{kind}_ci_lower"], columns[f"{kind}_ci_upper"] = self.conf_int(
                kind == "obs", alpha
            ).T
        return pd.DataFrame(columns, index=self.row_labels)


class PredictionResults(Fitted):
    """The part of a result that gives fitted values, residuals and predictions."""

    @cached_property
    def fittedvalues(self) -> pd.Series | None:
        """Population-level means of the rows used, in the data's order."""
        return self._by_row(lambda design, rows: design.family.mean(rows.eta))

    @cached_property
    def resid(self) -> pd.Series | None:
        """The response (transformed, if censored) less `fittedvalues`."""
        return self._by_row(lambda design, rows: design.endog - design.family.mean(rows.eta))

    @cached_property
    def resid_standardized(self) -> pd.Series | None:
        """Residuals that are uncorrelated with unit variance if the working covariance is right."""
        return self._by_row(lambda design, rows: rows.standardized)

    def predict(
        self, data: Any = None, random_effects: bool = False, *, which: str = "mean"
    ) -> pd.Series:
        """Predict the response.

        Parameters
        ----------
        data : DataFrame or dict, optional
            By default the rows that were fitted. An incomplete row gets NaN.
        random_effects : bool
            Add each known cluster's random or fixed effects. New clusters get the
            population value.
        which : {"mean", "linear"}
            The response's scale or the linear predictor's.

        Returns
        -------
        Series
        """
        linear = choose("which", which, ["mean", "linear"]) == "linear"
        return predict(self._state, self._fit, data, bool(random_effects), linear)

    def get_prediction(self, data: Any = None, weights: Any = None) -> Prediction:
        """Population-level predictions with confidence and prediction intervals.

        Parameters
        ----------
        data : DataFrame or dict, optional
        weights : array_like, optional
            The new rows' precision weights, for prediction intervals.

        Returns
        -------
        Prediction
            Call its ``summary_frame()``.
        """
        return Prediction(self._state, self._fit, data, weights)
