"""The results of every model class."""

from __future__ import annotations

import importlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper

from semivc import storage
from semivc.errors import choose
from semivc.inference.record import Fit
from semivc.reports.render import Report
from semivc.results import summary
from semivc.results.curves import CurveResults
from semivc.results.effects import EffectResults
from semivc.results.figures import FigureResults
from semivc.results.parameters import ParameterResults
from semivc.results.prediction import PredictionResults


class Results(CurveResults, PredictionResults, EffectResults, FigureResults, ParameterResults):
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
        self._state, self._seed = model._state, seed
        super().__init__(model, fit, self._terms.params, cov_type)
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

    def remove_data(self) -> None:
        """Drop the rows from this result. It still predicts, plots and summarises.

        The model that it was fitted from keeps its own data.
        """
        self._state, self._fit = replace(self._state, sample=None), replace(self._fit, rows=None)
        self.model = self.model._from_state(self._state)
        for name in ("fittedvalues", "resid", "resid_standardized"):
            self.__dict__.pop(name, None)

    def _encoded(self, remove_data: bool = False) -> bytes:
        state, fit = self._state, self._fit
        if remove_data:
            state, fit = replace(state, sample=None), replace(fit, rows=None)
        return storage.encode(
            {"model": state, "fit": fit, "cov_type": self.cov_type, "seed": self._seed}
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
