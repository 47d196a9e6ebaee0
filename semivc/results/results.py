"""The results of every model class."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper

from semivc.core.design import Terms
from semivc.errors import choose
from semivc.inference.record import Fit
from semivc.results import plots, prediction, storage, summary
from semivc.results.curves import CurveTest, NamedCurves
from semivc.results.parameters import ParameterResults
from semivc.results.render import Report
from semivc.results.state import ModelState


class Results(ParameterResults):
    """A fitted model. ``fit`` returns one, and ``semivc.load`` reopens one.

    Attributes
    ----------
    params : Series
        The constants, then any index coefficients (unit length, the first one positive).
    scale : float
        The error variance, or the dispersion.
    method : str
        ``"spline"``, ``"kernel"`` or ``"published"``.
    bandwidth, pilot_bandwidth : float or None
        Half-widths for the curves and for the constants. For a spline fit, the half-width at
        which a local line would be about as flexible; None without curves.
    edf : float
        Effective degrees of freedom of the mean, fixed effects included.
    nobs, n_groups : int
        Rows used, and clusters. Without clusters, each row is one.
    converged : bool
    llf, aic, bic : float
        The working log-likelihood (see ``loglike``), and criteria that count `edf` and the
        covariance's parameters but, as in statsmodels, not the scale.
    """

    model: Any

    def __init__(self, model: Any, fit: Fit, cov_type: str, seed: int) -> None:
        self._state: ModelState = model._state
        self._terms: Terms = self._state.recipe.layout.terms
        super().__init__(model, fit, self._terms.params, cov_type)
        self._curves = NamedCurves(fit, self._state.recipe, seed)
        self.method, self.converged = fit.method, fit.converged
        self.bandwidth, self.pilot_bandwidth = fit.bandwidth, fit.pilot_bandwidth
        self.nobs, self.n_groups = fit.nobs, fit.cluster_sizes[0]
        self.edf, self.df_resid = fit.edf, fit.df_resid
        self.df_model = fit.edf - ("Intercept" in (*self._terms.constant, *self._terms.varying))
        count = fit.edf + fit.n_cov_params
        self.aic, self.bic = 2 * (count - fit.llf), float(np.log(fit.nobs) * count - 2 * fit.llf)

    def __repr__(self) -> str:
        return (
            f"<{self._state.kind} results: {self._state.recipe.formula}; {self.method}, "
            f"{self.nobs} rows>"
        )

    @property
    def llf(self) -> float:
        """The working log-likelihood at the estimates."""
        return self._fit.llf

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random effects; empty without a bar term."""
        names = list(self._terms.random)
        return pd.DataFrame(self._fit.cov_re.copy(), index=names, columns=names)

    def _by_cluster(self, values: Any, names: Sequence[str]) -> pd.DataFrame:
        frame = pd.DataFrame(values, index=self._state.recipe.group_labels, columns=list(names))
        return frame if frame.index.inferred_type.startswith("mixed") else frame.sort_index()

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects, a row a cluster; no columns without a bar term."""
        return self._by_cluster(
            self._fit.effects.copy() if self._terms.random else None, self._terms.random
        )

    @property
    def fixed_effects(self) -> pd.Series | None:
        """Each cluster's own intercept under ``fe(g)``; otherwise None."""
        level = self._fit.level
        return (
            None
            if level is None
            else self._by_cluster(self._fit.effects + level.value, ["effect"])["effect"]
        )

    def _by_row(self, values: Any) -> pd.Series | None:
        sample, rows = self._state.sample, self._fit.rows
        if sample is None or rows is None:
            return None
        return pd.Series(sample.in_input_order(values(sample.design, rows)), index=sample.labels)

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

    def curves(self, at: Any = None, index: str | None = None) -> pd.DataFrame:
        """The estimated curves.

        Parameters
        ----------
        at : array_like, optional
            Index values. By default 101 points over the data (for a single index, over its
            central 98%).
        index : str, optional
            In a model with several indices, give only this one's curves.

        Returns
        -------
        DataFrame
            Indexed by index value, a column a curve.
        """
        return self._curves.frame(at, index)

    def band(
        self,
        name: Any,
        alpha: float = 0.05,
        kind: str = "simultaneous",
        at: Any = None,
        deriv: int = 0,
    ) -> pd.DataFrame:
        """A confidence band that allows for smoothing bias and for the estimated constants.

        Parameters
        ----------
        name : str or dict
            A curve, or a linear combination such as ``"x1 + x1:z1"`` or ``{"x1": 1, "x2": -1}``.
            It may include constants.
        alpha : float
            One minus the coverage.
        kind : {"simultaneous", "pointwise"}
            A simultaneous band holds the whole curve, whichever points `at` shows.
        at : array_like, optional
            Index values, as in `curves`.
        deriv : {0, 1, 2}
            The derivative in the index.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. The limits are centred on the
            bias-corrected curve, so they need not be symmetric about the estimate.
        """
        return self._curves.band(name, alpha, kind, at, deriv)

    def test_zero(self, name: Any) -> CurveTest:
        """Test that a curve, or a combination of curves, is zero everywhere.

        Parameters
        ----------
        name : str or dict

        Returns
        -------
        CurveTest
        """
        return self._curves.test(name, 0)

    def test_constant(self, name: Any) -> CurveTest:
        """Test that a curve, or a combination of curves, does not vary.

        Parameters
        ----------
        name : str or dict

        Returns
        -------
        CurveTest
        """
        return self._curves.test(name, 1)

    def test_linear(self, name: Any) -> CurveTest:
        """Test that a curve, or a combination of curves, is a straight line.

        Parameters
        ----------
        name : str or dict

        Returns
        -------
        CurveTest
        """
        return self._curves.test(name, 2)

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
        return prediction.predict(self._state, self._fit, data, bool(random_effects), linear)

    def get_prediction(self, data: Any = None, weights: Any = None) -> prediction.Prediction:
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
        return prediction.Prediction(self._state, self._fit, data, weights)

    def summary(self, alpha: float = 0.05) -> Report:
        """The constants, a row for each curve, the variance components and notes.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        Summary
            With ``as_text``, ``as_html`` and ``as_latex`` (which needs booktabs).
        """
        return summary.summarize(self, alpha)

    def curve_table(
        self, names: Sequence[Any] | str | None = None, at: Any = None, digits: int = 3
    ) -> Report:
        """A table for a paper: curves at chosen index values, with standard errors beneath.

        Parameters
        ----------
        names : list, optional
            Curves or combinations of one index. By default all the curves.
        at : array_like, optional
            By default five evenly spaced values.
        digits : int
            Decimals.

        Returns
        -------
        Summary
        """
        return self._curves.table(names, at, digits)

    def tidy(self, part: str = "params", alpha: float = 0.05) -> pd.DataFrame:
        """Results as a long frame.

        Parameters
        ----------
        part : {"params", "curves", "tests", "variance"}
            The parameters; the curves with pointwise (``lower``, ``upper``) and simultaneous
            (``band_lower``, ``band_upper``) limits; each curve's range, edf and tests; or the
            variance components.
        alpha : float

        Returns
        -------
        DataFrame
        """
        return summary.tidy(
            self, choose("part", part, ["params", "curves", "tests", "variance"]), alpha
        )

    def plot(
        self,
        names: Sequence[Any] | str | None = None,
        alpha: float = 0.05,
        deriv: int = 0,
        ax: Any = None,
    ) -> Any:
        """Plot each curve with its pointwise and simultaneous bands.

        Parameters
        ----------
        names : str or list, optional
            Curves or combinations. By default all the curves; if there are none, the constants.
        alpha : float
        deriv : {0, 1, 2}
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure
        """
        return plots.curves(self, names, alpha, deriv, ax)

    def plot_bandwidth(self, ax: Any = None) -> Any:
        """Plot the criterion that chose the smoothness: cross-validation, or REML for each curve.

        Parameters
        ----------
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure
        """
        return plots.bandwidth(self, ax)

    def plot_diagnostics(self) -> Any:
        """Plot `resid_standardized` against the fit and each index, and normal plots of the
        residuals and the random effects.

        Returns
        -------
        Figure
        """
        return plots.diagnostics(self)

    def remove_data(self) -> None:
        """Drop the rows from this result. It still predicts, plots and summarises.

        The model that it was fitted from keeps its own data.
        """
        self._state, self._fit = replace(self._state, sample=None), replace(self._fit, rows=None)
        self.model = self.model._from_state(self._state)
        self._curves = NamedCurves(self._fit, self._state.recipe, self._curves.seed)
        for name in ("fittedvalues", "resid", "resid_standardized"):
            self.__dict__.pop(name, None)

    def _encoded(self, remove_data: bool = False) -> bytes:
        state, fit = self._state, self._fit
        if remove_data:
            state, fit = replace(state, sample=None), replace(fit, rows=None)
        return storage.encode(
            {"model": state, "fit": fit, "cov_type": self.cov_type, "seed": self._curves.seed}
        )

    def save(self, path: Any, remove_data: bool = False) -> None:
        """Store the result in a versioned file that ``semivc.load`` opens.

        Parameters
        ----------
        path : str, path or binary file
            A path is replaced atomically.
        remove_data : bool
            Leave the rows out of the file. This result keeps them.
        """
        storage.write(self._encoded(remove_data), path)

    @classmethod
    def load(cls, path: Any) -> Any:
        """The same as ``semivc.load``."""
        return importlib.import_module("semivc").load(path)

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        # A pickle names only the public loader, so it outlives any change of layout.
        return importlib.import_module("semivc").load, (self._encoded(),)


class ResultsWrapper(LikelihoodResultsWrapper):
    """The wrapper by which ``summary_col`` and stargazer recognise a result.

    `Results` labels its own output, so there is nothing left to wrap.
    """

    _wrap_attrs: dict[str, str] = {}  # noqa: RUF012
    _wrap_methods: dict[str, str] = {}  # noqa: RUF012

    def __getattribute__(self, name: str) -> Any:
        # statsmodels' own wrapper defines these, and would hide the results' versions.
        if name in ("cov_params", "conf_int", "save", "load"):
            return getattr(object.__getattribute__(self, "_results"), name)
        return super().__getattribute__(name)

    def __repr__(self) -> str:
        return repr(self._results)

    def __reduce__(self) -> Any:
        return self._results.__reduce__()
