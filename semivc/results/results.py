"""The results of every model class.

To add a member, write it as a method of one of the `Delegates`, and list it in `Results`.
"""

from __future__ import annotations

import copy
import sys
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, NoReturn

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from semivc import storage
from semivc.core import files
from semivc.core.design import Terms
from semivc.errors import SemivcError, suggestion
from semivc.formula.state import ModelState
from semivc.inference.record import Fit
from semivc.results.curves.curves import Curves
from semivc.results.curves.questions import CurveQuestions
from semivc.results.curves.shape_tests import ShapeTests
from semivc.results.digest import Digest
from semivc.results.display.description import Description
from semivc.results.display.figures import Figures
from semivc.results.display.stargazer import tell_stargazer
from semivc.results.display.summary import Summaries
from semivc.results.effects import GroupEffects
from semivc.results.events import EventStudies
from semivc.results.fitted import Fitted
from semivc.results.forwarding import as_method, as_property
from semivc.results.hypotheses.hausman import Hausman
from semivc.results.hypotheses.restrictions import Restrictions
from semivc.results.hypotheses.term_tests import TermTests
from semivc.results.influence.deletion import InfluenceAnalysis
from semivc.results.instruments import InstrumentChecks
from semivc.results.margins.margins import MarginalAnalysis
from semivc.results.means.analysis import MeanAnalysis
from semivc.results.parameters import Parameters
from semivc.results.prediction.predictions import Predictions
from semivc.results.survival.analysis import SurvivalAnalysis
from semivc.storage import functions

# The model classes enter themselves here, under the names by which files know them.
MODEL_CLASSES: dict[str, Any] = {}


class Delegates:
    """An object for each group of members. None changes: another `fitted` gets new ones."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self.parameters = Parameters(fitted)
        self.restrictions = Restrictions(fitted, self.parameters)
        self.curves = Curves(fitted)
        self.digest = Digest(fitted)
        self.shapes = ShapeTests(self.curves)
        self.questions = CurveQuestions(self.curves, self.digest)
        self.effects = GroupEffects(fitted, self.digest)
        self.means = MeanAnalysis(fitted, self.digest)
        self.terms = TermTests(fitted, self.restrictions)
        self.events = EventStudies(fitted, self.restrictions)
        self.hausman = Hausman(fitted)
        self.influence = InfluenceAnalysis(fitted, self.digest)
        self.instruments = InstrumentChecks(fitted)
        self.survival = SurvivalAnalysis(self.digest)
        self.predictions = Predictions(fitted, self.digest)
        self.margins = MarginalAnalysis(fitted)
        self.description = Description(self.digest, self.instruments)
        self.parts = {name: Delegates(fitted.part(name)) for name in fitted.fit.parts}
        parts = {name: own.summaries for name, own in self.parts.items()}
        self.summaries: Summaries = Summaries(
            self.parameters, self.shapes, self.events, self.description, parts
        )
        self.figures = Figures(fitted, self.parameters, self.curves, self.effects)


class Results(LikelihoodModelResults, LikelihoodResultsWrapper):
    """A fitted model. ``fit`` returns one, and ``semivc.load`` reopens one.

    Attributes
    ----------
    params : Series
        The constants, then any index coefficients (unit length, the first one written positive).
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
    mle_retvals : dict
        How the search ended: ``converged``, the ``reason`` for stopping, the ``iterations`` of
        its last stage, and the ``gradient``, as the distance left to go in standard errors.
    aic, bic : float
        They count `edf` and the parameters of the covariance and the family but, as in
        statsmodels, not the scale.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
    >>> res
    <VaryingCoefficient results: lwage ~ married + vc(1 + union, exper); spline, 4360 rows>
    """

    model: Any
    params: pd.Series
    scale: float

    # statsmodels' tools look for a wrapper around a result. This class labels its own output, so
    # it is both, and has nothing to forward.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    @property
    def _results(self) -> Results:
        return self

    def __init__(self, model: Any, fit: Fit, cov_type: str, seed: int) -> None:
        terms, use_t = model._state.recipe.layout.terms, fit.uncertainty.has_df
        self.cov_type = "model" if terms.one_block else cov_type
        self._delegates = Delegates(Fitted(fit, model._state, self.cov_type, seed, use_t))
        params = self._delegates.parameters.labelled(fit.params)
        super().__init__(model, params, scale=fit.variances.scale)
        own = self._delegates.parameters
        self.normalized_cov_params = own.square(own.cov / fit.variances.scale)
        procedure, statistics = fit.procedure, fit.statistics
        self.method, self.converged = procedure.method, procedure.convergence.converged
        self.mle_retvals = asdict(procedure.convergence)
        self.bandwidth, self.pilot_bandwidth = procedure.bandwidth, procedure.pilot_bandwidth
        self.nobs, self.n_groups = statistics.nobs, statistics.cluster_sizes[0]
        self.edf, self.df_resid = statistics.edf, statistics.df_resid
        has_intercept = "Intercept" in (*terms.constant, *terms.varying)
        self.df_model = self.edf - 1 if has_intercept else self.edf
        self.aic, self.bic = self._delegates.description.criteria()

    bse = as_property("parameters", Parameters.bse)
    tvalues = as_property("parameters", Parameters.tvalues)
    pvalues = as_property("parameters", Parameters.pvalues)
    df_params = as_property("parameters", Parameters.df_params)
    conf_int = as_method("parameters", Parameters.conf_int)
    cov_params = as_method("parameters", Parameters.cov_params)
    t_test = as_method("restrictions", Restrictions.t_test)
    wald_test = as_method("restrictions", Restrictions.wald_test)
    f_test = as_method("restrictions", Restrictions.f_test)
    wald_test_terms = as_method("restrictions", Restrictions.wald_test_terms)
    t_test_pairwise = as_method("restrictions", Restrictions.t_test_pairwise)
    anova = as_method("terms", TermTests.anova)
    marginal_means = as_method("means", MeanAnalysis.marginal_means)
    event_study = as_method("events", EventStudies.event_study)
    test_pretrends = as_method("events", EventStudies.test_pretrends)
    average_effect = as_method("events", EventStudies.average_effect)
    plot_event_study = as_method("events", EventStudies.plot_event_study)
    test_hausman = as_method("hausman", Hausman.test_hausman)
    get_influence = as_method("influence", InfluenceAnalysis.get_influence)
    curves = as_method("curves", Curves.curves)
    band = as_method("curves", Curves.band)
    test_zero = as_method("shapes", ShapeTests.test_zero)
    test_constant = as_method("shapes", ShapeTests.test_constant)
    test_linear = as_method("shapes", ShapeTests.test_linear)
    curve_contrast = as_method("questions", CurveQuestions.curve_contrast)
    curve_average = as_method("questions", CurveQuestions.curve_average)
    regions = as_method("questions", CurveQuestions.regions)
    curve_table = as_method("curves", Curves.curve_table)
    cov_re = as_property("effects", GroupEffects.cov_re)
    random_effects = as_property("effects", GroupEffects.random_effects)
    random_effects_se = as_property("effects", GroupEffects.random_effects_se)
    icc = as_property("effects", GroupEffects.icc)
    rsquared = as_property("effects", GroupEffects.rsquared)
    rsquared_within = as_property("effects", GroupEffects.rsquared_within)
    rsquared_marginal = as_property("effects", GroupEffects.rsquared_marginal)
    rsquared_conditional = as_property("effects", GroupEffects.rsquared_conditional)
    fixed_effects = as_property("effects", GroupEffects.fixed_effects)
    variance_components = as_property("effects", GroupEffects.variance_components)
    cov_struct_params = as_property("effects", GroupEffects.cov_struct_params)
    first_stage = as_property("instruments", InstrumentChecks.first_stage)
    test_overid = as_method("instruments", InstrumentChecks.test_overid)
    family_params = as_property("predictions", Predictions.family_params)
    fittedvalues = cached_property(as_method("predictions", Predictions.fittedvalues))
    resid = cached_property(as_method("predictions", Predictions.resid))
    resid_standardized = cached_property(as_method("predictions", Predictions.resid_standardized))
    predict = as_method("predictions", Predictions.predict)
    get_prediction = as_method("predictions", Predictions.get_prediction)
    simulate = as_method("predictions", Predictions.simulate)
    predict_survival = as_method("survival", SurvivalAnalysis.predict_survival)
    plot_survival = as_method("survival", SurvivalAnalysis.plot_survival)
    concordance = as_property("survival", SurvivalAnalysis.concordance)
    martingale_residuals = as_property("survival", SurvivalAnalysis.martingale_residuals)
    schoenfeld_residuals = as_property("survival", SurvivalAnalysis.schoenfeld_residuals)
    get_margeff = as_method("margins", MarginalAnalysis.get_margeff)
    summary = as_method("summaries", Summaries.summary)
    summary2 = as_method("summaries", Summaries.summary2)
    tidy = as_method("summaries", Summaries.tidy)
    plot = as_method("figures", Figures.plot)
    plot_predictions = as_method("figures", Figures.plot_predictions)
    plot_centiles = as_method("figures", Figures.plot_centiles)
    plot_bandwidth = as_method("figures", Figures.plot_bandwidth)
    plot_diagnostics = as_method("figures", Figures.plot_diagnostics)
    plot_random_effects = as_method("figures", Figures.plot_random_effects)
    plot_random_curves = as_method("figures", Figures.plot_random_curves)

    @property
    def _fit(self) -> Fit:
        return self._delegates.fitted.fit

    @property
    def _state(self) -> ModelState:
        return self._delegates.fitted.state

    @property
    def _terms(self) -> Terms:
        return self._delegates.fitted.terms

    def __repr__(self) -> str:
        kind, formula = self._state.kind, self._state.recipe.formula
        return f"<{kind} results: {formula}; {self.method}, {self.nobs} rows>"

    def _repr_html_(self) -> str:
        return self._delegates.summaries.summary().as_html()

    @property
    def parts(self) -> dict[str, Results]:
        """The results of ``dispersion=``, ``inflation=`` and ``hurdle=``, by those names.

        Each has its own ``params``, curves, bands, tests, plots and summary, on the scale of its
        link. Its ``predict`` undoes the link. Whatever needs the likelihood is the whole's.

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Time + (1|Cow)", cows, dispersion="~ Diet").fit()
        >>> res.parts["dispersion"].params.index.tolist()
        ['Intercept', 'Diet[T.barley+lupins]', 'Diet[T.lupins]']
        """
        return _Parts({name: _of_delegates(own) for name, own in self._delegates.parts.items()})

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates; see the model's ``loglike``.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(f"{res.llf:.1f}")
        -3303.0
        """
        return self._fit.statistics.llf

    @property
    def use_t(self) -> bool:
        """Flag indicating to use the Student's distribution in inference

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.use_t
        True
        """
        return self._delegates.fitted.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._delegates = Delegates(replace(self._delegates.fitted, use_t=bool(value)))

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that ``summary_col`` adds below the constants: one an absorbed factor.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ union + fe(nr)", wages).fit()
        >>> list(res.default_model_infos)
        ['nr FE']
        """
        absorbed = self._terms.factors if self._terms.absorbed else ()
        return {f"{name} FE": lambda _: "Yes" for name in absorbed}

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Refused once the result exists: its curves and errors belong to its own `params`.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> try:
        ...     res.initialize(res.model, [0, 0, 0])
        ... except semivc.SemivcError as error:
        ...     print(error)
        A result cannot take other params, as its curves and errors were estimated with its
        own. Fit the model again.
        """
        if hasattr(self, "params"):  # statsmodels' constructor makes the first call
            raise SemivcError(
                "A result cannot take other params, as its curves and errors were estimated with "
                "its own. Fit the model again."
            )
        super().initialize(model, params, **kwargs)

    def remove_data(self) -> None:
        """Drop the rows from this result. It still predicts, plots and summarises.

        The model that it was fitted from keeps its own data.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.remove_data()
        >>> res.predict({"married": [1], "union": [0]}).round(2).tolist()
        [1.73]
        """
        self._delegates = Delegates(self._delegates.digest.without_data())
        self.model = self.model._from_state(self._state)
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    def _stored(self, remove_data: bool = False) -> dict[str, Any]:
        fitted = self._delegates.fitted.whole("be saved")
        stored = {"cov_type": self.cov_type, "seed": fitted.seed, "use_t": fitted.use_t}
        if remove_data or fitted.state.sample is None:
            fitted = self._delegates.digest.without_data()
            stored |= {
                "outline": fitted.outline,
                "response": fitted.fingerprint,
                "digest": fitted.kept,
            }
        return {"model": fitted.state, "fit": fitted.fit, **stored}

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

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.save("wages.semivc", remove_data=True)
        >>> semivc.load("wages.semivc").params.round(3).to_dict()
        {'Intercept': 1.514, 'married': 0.214, 'union': 0.169}
        """
        target = _one_path(path, fname)
        files.write(storage.encode(self._stored(remove_data)), target)

    @classmethod
    def load(cls, path: Any = None, *, fname: Any = None) -> Results:
        """The same as ``semivc.load``; `fname` is statsmodels' name for `path`.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.save("wages.semivc")
        >>> semivc.Results.load("wages.semivc")
        <VaryingCoefficient results: lwage ~ married + union; spline, 4360 rows>
        """
        return load(_one_path(path, fname))

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle names only the public loader, so it outlives any change of layout.
        content, packed = storage.encode_for_pickle(self._stored())
        if not packed:
            return load, (content,)
        return load, (content,), {"functions": packed, "python": sys.implementation.cache_tag}

    def __setstate__(self, state: dict[str, Any]) -> None:
        functions.unpack(self._state.recipe, state["functions"], state["python"])

    def __copy__(self) -> Results:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Results:
        # The caller's functions and modules are shared: not all of them can be copied.
        for value in functions.used(self._state.recipe).values():
            memo.setdefault(id(value), value)
        return _restored(copy.deepcopy(self._stored(), memo))


def _one_path(path: Any, fname: Any) -> Any:
    if (path is None) == (fname is None):
        raise TypeError("Name the file once, as path or as fname.")
    return fname if path is None else path


class _Parts(dict[str, Results]):
    def _repr_html_(self) -> str | None:
        return "\n".join(part._repr_html_() for part in self.values()) or None

    def __missing__(self, name: Any) -> NoReturn:
        raise KeyError(
            f"The model has no part {name!r}. Parts come from dispersion=, inflation= and "
            f"hurdle=. {suggestion(name, self)}"
        )


def _of_delegates(delegates: Delegates) -> Results:
    fitted = delegates.fitted
    model = MODEL_CLASSES[fitted.state.kind]._from_state(fitted.state)
    results = Results(model, fitted.fit, fitted.cov_type, fitted.seed)
    results._delegates = delegates
    return results


def of_fitted(fitted: Fitted) -> Results:
    """The results of a fit, with a model that is made from its state."""
    return _of_delegates(Delegates(fitted))


def _restored(stored: dict[str, Any]) -> Results:
    fit, state = stored["fit"], stored["model"]
    use_t = stored.get("use_t", fit.uncertainty.has_df)
    removed = (stored["outline"], stored["response"]) if "outline" in stored else None
    cov_type = "model" if state.recipe.layout.terms.one_block else stored["cov_type"]
    kept = stored.get("digest", {})
    return of_fitted(Fitted(fit, state, cov_type, stored["seed"], use_t, removed, kept))


def load(path: Any, namespace: Mapping[str, Any] | None = None) -> Results:
    """Open a result written by ``save``.

    The file holds its formula, which is evaluated as Python, so it must not come from a
    stranger.

    Parameters
    ----------
    path : str, path, binary file or bytes
        An open file that holds several results gives the next one.
    namespace : dict, optional
        Functions that the formula calls and that cannot be imported by name.

    Returns
    -------
    Results

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
    >>> res.save("wages.semivc")
    >>> semivc.load("wages.semivc")
    <VaryingCoefficient results: lwage ~ married + union; spline, 4360 rows>
    """
    return storage.decode(path, namespace or {}, _restored)


# Pickles record this name, which must not change when modules move.
load.__module__ = "semivc"
tell_stargazer(Results)
