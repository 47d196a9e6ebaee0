"""What statsmodels expects of a model: its data, and its likelihood in the parameters."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.data import PandasData
from statsmodels.base.model import LikelihoodModel

from semivc import procedures
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.errors import SemivcError, without_rows
from semivc.formula.state import ModelState
from semivc.inference.profile import Likelihood
from semivc.inference.record import Fit
from semivc.results.results import Results


class _Labels(PandasData):
    """statsmodels' record of the data, with the names that label results and no copy of it."""

    xnames = ynames = row_labels = None  # in place of properties that read the copy

    def __init__(self, xnames: Any, ynames: Any, row_labels: Any) -> None:
        self.xnames, self.ynames, self.row_labels = xnames, ynames, row_labels


class ProfileModel(LikelihoodModel):
    """A model whose ``params`` are the constants, with the curves profiled out."""

    def _adopt(self, state: ModelState) -> None:
        # statsmodels' own constructor would rank-check and copy the data, and keeps any keyword.
        terms, sample = state.recipe.layout.terms, state.sample
        self._state, self.formula = state, state.recipe.formula
        self.family = state.family.as_statsmodels()
        self.k_constant = int("Intercept" in terms.constant)
        self._data_attr: list[str] = []
        self._init_keys: list[str] = []
        self.data = _Labels(terms.params, terms.response, sample and sample.labels)

    @property
    def _design(self) -> Design:
        if self._state.sample is None:
            raise without_rows("the likelihood", "Build the model again, from data in memory.")
        return self._state.sample.design

    @property
    def endog(self) -> Array | None:
        """The response of the rows used, in the data's order."""
        sample = self._state.sample
        return None if sample is None else sample.in_input_order(sample.design.endog)

    @property
    def exog(self) -> Array | None:
        """The columns that go with ``params``, in the data's order."""
        if (sample := self._state.sample) is None:
            return None
        x = sample.design.x
        return sample.in_input_order(np.column_stack([x.constant, x.single]))

    @cached_property
    def _default_likelihood(self) -> Likelihood:
        options = Options(cov_type="robust" if self._design.sampling else "model")
        model, fit = self._solved(options)
        return model._profile(fit)

    def _solved(self, options: Options) -> tuple[ProfileModel, Fit]:
        raise NotImplementedError

    def _profile(self, fit: Fit) -> Likelihood:
        return Likelihood(procedures.as_fitted(self._design, fit), fit)

    def _likelihood(self, results: Results | None) -> Likelihood:
        if results is None:
            return self._default_likelihood
        # A fit may have given random curves other knots, in a copy of the model.
        resized = len(results._terms.random) != len(self._design.terms.random)
        model = results.model if resized and results.model.formula == self.formula else self
        if results.nobs != self._design.nobs or results._terms != model._design.terms:
            raise SemivcError("results is a fit of another model. Pass one of this model's own.")
        return model._profile(results._fit)

    def _maximised(self, results: Results | None) -> Likelihood:
        if self._design.instruments is not None:
            raise SemivcError(
                "An instrumented fit solves moment conditions and maximises no likelihood, so no "
                "score or Hessian goes with it. Use cov_params() of the result."
            )
        return self._likelihood(results)

    def _vector(self, params: ArrayLike) -> Array:
        values = np.asarray(params, float)
        if values.shape != (len(self.exog_names),):
            raise SemivcError(
                f"params has shape {values.shape}; give a value for each of {self.exog_names}."
            )
        return values

    def loglike(self, params: ArrayLike, results: Results | None = None) -> float:
        """The profile log-likelihood of ``params``, with any random effects integrated out.

        As ``params`` leave their estimates, the curves and a likelihood's other parameters
        follow, to first order. A Gaussian response's covariance is held, but for its scale.
        Under a working correlation, other families have the independence likelihood.

        Parameters
        ----------
        params : array_like
        results : Results, optional
            The fit that supplies the curves and the covariance; the default fit otherwise.

        Returns
        -------
        float

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> model = semivc.model("lwage ~ married + union", wages)
        >>> print(f"{model.loglike(model.fit().params):.1f}")
        -3303.0
        """
        return self._likelihood(results)(self._vector(params))

    def score(self, params: ArrayLike, results: Results | None = None) -> Array:
        """The gradient of `loglike`.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> model = semivc.model("lwage ~ married + union", wages)
        >>> print(model.score([1.5, 0.2, 0.2]).round(0))
        [205. 143. -42.]
        """
        return self._maximised(results).score(self._vector(params))

    def hessian(self, params: ArrayLike, results: Results | None = None) -> Array:
        """The Hessian of `loglike`. Minus its inverse is near the model-based covariance.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> model = semivc.model("lwage ~ married + union", wages)
        >>> model.hessian(model.fit().params).shape
        (3, 3)
        """
        return self._maximised(results).hessian(self._vector(params))

    def information(self, params: ArrayLike, results: Results | None = None) -> Array:
        """Minus `hessian`."""
        return -self.hessian(params, results)

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: ``params`` alone does not hold the curves. Use the results' ``predict``."""
        raise SemivcError(
            "params does not hold the curves, so a model cannot predict from it. Use "
            "fit().predict(data)."
        )
