"""What the three model classes share: construction, fitting, selection and the likelihood."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from semivc import procedures
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options, check_alpha
from semivc.errors import DataError, SemivcError, choose, suggestion, warn
from semivc.formula import rewrite
from semivc.formula.build import Source, build
from semivc.formula.frames import as_frame
from semivc.formula.parser import parse
from semivc.formula.settings import Settings
from semivc.formula.spec import Spec
from semivc.formula.state import ModelState
from semivc.inference import checks
from semivc.inference.profile import Likelihood
from semivc.published import fan_gijbels
from semivc.results.results import Results, ResultsWrapper
from semivc.results.selection import Selection
from semivc.selection import search as searches

M = TypeVar("M", bound="Model")


def caller_namespace() -> dict[str, Any]:
    """The variables of the nearest frame outside semivc, for functions that a formula calls."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "semivc":
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


def keywords(record: Any, given: Mapping[str, Any], caller: str) -> Any:
    """A record of options, refusing any keyword that it does not have."""
    known = [field.name for field in dataclasses.fields(record)]
    for name in given.keys() - set(known):
        other, place = (Settings, "the model") if record is Options else (Options, "fit()")
        hint = f"It is an option of {place}." if hasattr(other, name) else suggestion(name, known)
        raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}. {hint}")
    return record(**given)


class Model(LikelihoodModel):
    """Base of `VaryingCoefficient`, `PartialLinear` and `SingleIndex`."""

    _kind = ""

    @classmethod
    def from_formula(
        cls: type[M], formula: str, data: Any, subset: Any = None, **options: Any
    ) -> M:
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
        data : DataFrame or dict
        subset : array_like, optional
            A boolean mask or index labels of the rows to use, as in statsmodels.
        **options
            As in `semivc.model`.
        """
        settings = keywords(Settings, options, "from_formula")
        data = data if subset is None else as_frame(data).loc[subset]
        model = cls.__new__(cls)
        model._build(parse(formula), data, settings, caller_namespace())
        return model

    def _check(self, spec: Spec) -> None:
        """Refuse a formula that belongs to another class."""
        raise NotImplementedError

    def _build(
        self, spec: Spec, data: Any, settings: Settings, namespace: Mapping[str, Any]
    ) -> None:
        self._check(spec)
        built = build(spec, data, settings, namespace)
        sample, notes = built.sample, built.notes
        design = sample.design
        if (observed := sample.observed) is not None:
            sample = replace(
                sample,
                design=replace(design, endog=fan_gijbels.transform(design.endog, observed)),
            )
            notes += fan_gijbels.describe(design.endog, observed)
        self._source: Source | None = built.source
        self._adopt(
            ModelState(
                self._kind,
                built.recipe,
                design.family,
                design.cov_struct,
                sample,
                built.dropped,
                notes,
            )
        )

    def _adopt(self, state: ModelState) -> None:
        # statsmodels' own constructor would rank-check and copy the data, and keeps any keyword.
        terms, sample = state.recipe.layout.terms, state.sample
        self._state, self.formula, self.family = state, state.recipe.formula, state.family.sm
        self.k_constant = int("Intercept" in terms.constant)
        self._data_attr: list[str] = []
        self._init_keys: list[str] = []
        self.data = PandasData.__new__(PandasData)
        self.data.__dict__.update(
            _cache={
                "xnames": terms.params,
                "ynames": terms.response,
                "row_labels": sample and sample.labels,
            },
            xnames=terms.params,
            ynames=terms.response,
            row_labels=sample and sample.labels,
        )

    @classmethod
    def _from_state(cls: type[M], state: ModelState) -> M:
        model = cls.__new__(cls)
        model._source = None
        model._adopt(state)
        return model

    def __repr__(self) -> str:
        return f"<{type(self).__name__} model: {self.formula}>"

    @property
    def _design(self) -> Design:
        if self._state.sample is None:
            raise DataError(
                "The data was removed from this model. Build it again from its formula."
            )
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
        return sample.in_input_order(
            np.column_stack([sample.design.x.constant, sample.design.x.single])
        )

    def fit(self, method: str = "auto", **options: Any) -> Any:
        """Estimate the model.

        Parameters
        ----------
        method : {"auto", "spline", "kernel", "published"}
            ``"spline"``: penalised splines, a smoothness for each term by REML. ``"kernel"``:
            local linear, using the within-cluster covariance. ``"published"``: the paper's
            estimator. ``"auto"`` is the spline, or the kernel if one of its options is given.
        bandwidth : float, optional
            The kernel's half-width for the curves, in the units of the index. By default it
            is chosen by leaving out whole clusters.
        pilot_bandwidth : float, optional
            The one for the constants and variance components; Chen and Jin's bin width. By
            default the paper's ratio to `bandwidth`, or equal to it without constants.
        kernel : str, optional
            ``"epanechnikov"``, ``"quartic"`` (or ``"biweight"``), ``"triweight"``,
            ``"tricube"``, ``"triangular"``, ``"cosine"`` or ``"uniform"``.
        degree : int, optional
            The degree of Chen and Jin's polynomials; 1 by default.
        knots : int, optional
            Equally spaced interior knots for each spline. By default the basis grows until
            it is ample.
        penalty : float, optional
            A fixed spline penalty, relative to each term's information: 0 is unpenalised and
            ``inf`` gives straight lines.
        scale : float or "X2", optional
            Fix the dispersion, or estimate it for a binomial or Poisson response.
        cov_type : {"robust", "CR0", "model", "bootstrap"}
            The CR2 cluster sandwich with Satterthwaite degrees of freedom, the uncorrected
            sandwich, the working model's covariance, or the wild cluster bootstrap-t.
        n_boot : int
            Bootstrap draws; 999 by default.
        maxiter : int
            The most iterations; 100 by default.
        seed : int
            For simulated critical values and the bootstrap; 0 by default.
        n_jobs : int, optional
            joblib workers for the bootstrap. Results do not depend on it.
        progress : bool, optional
            A progress bar for the bootstrap. By default only on a terminal, if it is slow.

        Returns
        -------
        Results
        """
        checked: Options = keywords(Options, _without_none({"method": method, **options}), "fit")
        design = self._design
        fit = procedures.estimate(design, checked, self._kind == "PartialLinear")
        cautions = checks.cautions(design, fit)
        for caution in cautions:
            warn(caution)
        fit = replace(fit, notes=(*fit.notes, *cautions))
        return ResultsWrapper(Results(self, fit, checked.cov_type, checked.seed))

    def select(
        self, search: str = "backward", method: str = "auto", *, alpha: float = 0.01, **options: Any
    ) -> Selection:
        """Decide which of the formula's varying coefficients are constant.

        By default a coefficient stays varying only if that lowers the REML deviance by more
        than a charge of about 4, which a constant one does once in a hundred times.
        ``method="kernel"`` asks for a fall of one standard error in the leave-one-cluster-out
        error. ``method="published"`` uses the papers' criteria, which have no margin.

        Parameters
        ----------
        search : {"backward", "exhaustive", "discrepancy", "test"}
            Make one coefficient constant at a time; try all subsets (of ten at most); go in
            order of each curve's distance from its mean; or go by tests of constancy.
        method : str
            As in `fit`.
        alpha : float
            The level of the tests, for ``search="test"``.
        **options
            As in `fit`, for the search and for the final fit. `n_jobs` and `progress` apply
            to the search too.

        Returns
        -------
        Selection
        """
        checked: Options = keywords(Options, _without_none({"method": method, **options}), "select")
        choose("search", search, searches.SEARCHES)
        check_alpha(alpha)
        design, source = self._design, self._source
        if design.terms.single or not design.terms.varying:
            raise SemivcError(
                "select() chooses among the coefficients of vc and s terms, and this formula has "
                "none."
            )
        if source is None:
            raise DataError(
                "A stored model cannot select. Build it again with semivc.model(formula, data)."
            )
        choice = searches.search(design, checked, search, alpha)
        formula = rewrite.with_constants(source, self._state.recipe.layout, choice.varying)
        chosen = self._for_spec(spec := parse(formula))
        chosen._build(spec, source.frame, source.settings, source.namespace)
        return Selection(
            choice, design.terms.varying, search, formula, chosen.fit(method, **options)
        )

    @staticmethod
    def _for_spec(spec: Spec) -> Model:
        """An empty model of the class that a formula calls for."""
        partial = bool(spec.smooths) and all(smooth.written_as_s for smooth in spec.smooths)
        return Model._named(
            "SingleIndex" if spec.single else "PartialLinear" if partial else "VaryingCoefficient"
        )

    @staticmethod
    def _named(kind: str) -> Model:
        (found,) = (cls for cls in Model.__subclasses__() if cls._kind == kind)
        return found.__new__(found)

    @cached_property
    def _default_likelihood(self) -> Likelihood:
        return Likelihood(
            self._design, procedures.estimate(self._design, Options(cov_type="model"))
        )

    def loglike(self, params: Any, results: Any = None) -> float:
        """The working log-likelihood as a function of ``params``.

        The curves and the covariance are held at their estimates. For a Gaussian response
        this is the marginal likelihood, with the scale profiled out. For other families it is
        the Laplace approximation if there are random effects, and otherwise the independence
        (quasi-)likelihood.

        Parameters
        ----------
        params : array_like
        results : Results, optional
            The fit that supplies the curves and the covariance; the default fit otherwise.

        Returns
        -------
        float
        """
        values = np.asarray(params, float)
        if values.shape != (len(self.exog_names),):
            raise SemivcError(
                f"params has shape {values.shape}; give a value for each of {self.exog_names}."
            )
        return (
            self._default_likelihood if results is None else Likelihood(self._design, results._fit)
        )(values)

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`, by central differences."""
        return np.ravel(approx_fprime(np.asarray(params, float), self.loglike, centered=True))

    def hessian(self, params: Any) -> Array:
        """The Hessian of `loglike`, by central differences."""
        return np.asarray(approx_hess(np.asarray(params, float), self.loglike))

    def information(self, params: Any) -> Array:
        """Minus `hessian`."""
        return -self.hessian(params)

    def predict(self, params: Any, exog: Any = None) -> pd.Series:
        """Refused: ``params`` alone does not hold the curves. Use the results' ``predict``."""
        raise SemivcError(
            "params does not hold the curves, so a model cannot predict from it. Use "
            "fit().predict(data)."
        )


def _without_none(options: dict[str, Any]) -> dict[str, Any]:
    """``seed=None`` asks for the default, which repeats."""
    return {
        name: value for name, value in options.items() if not (name == "seed" and value is None)
    }
