"""The results of every model class."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodResultsWrapper

from semivc import storage
from semivc.inference.record import Fit
from semivc.results.display import other_tables
from semivc.results.display.figures import FigureResults
from semivc.results.display.summary import SummaryResults
from semivc.results.effects import EffectResults
from semivc.results.margins.margins import MarginResults
from semivc.results.prediction.prediction import PredictionResults

# The model classes enter themselves here, under the names by which files know them.
MODEL_CLASSES: dict[str, Any] = {}


class Results(
    PredictionResults,
    EffectResults,
    MarginResults,
    FigureResults,
    SummaryResults,
    LikelihoodResultsWrapper,
):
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
    aic, bic : float
        They count `edf` and the parameters of the covariance and the family but, as in
        statsmodels, not the scale.
    """

    # statsmodels' tools look for a wrapper around a result. This class labels its own output, so
    # it is both, and has nothing to forward.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    @property
    def _results(self) -> Results:
        return self

    def __init__(self, model: Any, fit: Fit, cov_type: str, seed: int) -> None:
        self._state, self._fit, self._seed = model._state, fit, seed
        super().__init__(model, cov_type)
        self.method, self.converged = fit.method, fit.converged
        self.mle_retvals = {"converged": fit.converged}
        self.bandwidth, self.pilot_bandwidth = fit.bandwidth, fit.pilot_bandwidth
        self.nobs, self.n_groups = fit.nobs, fit.cluster_sizes[0]
        self.edf, self.df_resid = fit.edf, fit.df_resid
        self.df_model = fit.edf - ("Intercept" in (*self._terms.constant, *self._terms.varying))
        count = fit.edf + fit.n_cov_params + len(fit.family_params)
        self.aic, self.bic = 2 * (count - fit.llf), float(np.log(fit.nobs) * count - 2 * fit.llf)

    def __repr__(self) -> str:
        return (
            f"<{self._state.kind} results: {self._state.recipe.formula}; {self.method}, "
            f"{self.nobs} rows>"
        )

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates; see the model's ``loglike``."""
        return self._fit.llf

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that ``summary_col`` adds below the constants: one an absorbed factor."""
        return {
            f"{name} FE": lambda _: "Yes" for name in self._terms.factors * self._terms.absorbed
        }

    def remove_data(self) -> None:
        """Drop the rows from this result. It still predicts, plots and summarises.

        The model that it was fitted from keeps its own data.
        """
        kept = self._stored(remove_data=True)
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)
        self._state, self._fit = kept["model"], kept["fit"]
        self._outline, self._response = kept["outline"], kept["response"]
        self.model = self.model._from_state(self._state)

    def _stored(self, remove_data: bool = False) -> dict[str, Any]:
        state, fit = self._state, self._fit
        stored = {"cov_type": self.cov_type, "seed": self._seed, "use_t": self.use_t}
        if remove_data or state.sample is None:
            stored |= {"outline": self._outline, "response": self._response}
            state, fit = replace(state, sample=None), replace(fit, rows=None)
        return {"model": state, "fit": fit, **stored}

    def save(self, path: Any = None, remove_data: bool = False, *, fname: Any = None) -> None:
        """Store the result in a versioned file that ``semivc.load`` opens.

        Parameters
        ----------
        path : str, path or binary file
            A path is replaced atomically.
        remove_data : bool
            Leave the rows out of the file. This result keeps them.
        fname : str, path or binary file
            statsmodels' name for `path`.
        """
        target = _one_path(path, fname)
        storage.write(storage.encode(self._stored(remove_data)), target)

    @classmethod
    def load(cls, path: Any = None, *, fname: Any = None) -> Results:
        """The same as ``semivc.load``; `fname` is statsmodels' name for `path`."""
        return load(_one_path(path, fname))

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        # A pickle names only the public loader, so it outlives any change of layout.
        return load, (storage.encode(self._stored()),)


def _one_path(path: Any, fname: Any) -> Any:
    if (path is None) == (fname is None):
        raise TypeError("Name the file once, as path or as fname.")
    return fname if path is None else path


def _restored(stored: dict[str, Any]) -> Results:
    model = MODEL_CLASSES[stored["model"].kind]._from_state(stored["model"])
    results = Results(model, stored["fit"], stored["cov_type"], stored["seed"])
    results.use_t = stored.get("use_t", results.use_t)
    if "outline" in stored:
        results._outline, results._response = stored["outline"], stored["response"]
    return results


def load(path: Any, namespace: Mapping[str, Any] | None = None) -> Results:
    """Open a result written by ``save``.

    The file holds its formula, which is evaluated as Python, so it must not come from a
    stranger.

    Parameters
    ----------
    path : str, path, binary file or bytes
    namespace : dict, optional
        Functions that the formula calls and that cannot be imported by name.

    Returns
    -------
    Results
    """
    return storage.decode(path, namespace or {}, _restored)


# Pickles record this name, which must not change when modules move.
load.__module__ = "semivc"
other_tables.tell_stargazer(Results)
