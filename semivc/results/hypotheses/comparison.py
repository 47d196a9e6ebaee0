"""Fitted models ranked by their likelihoods, where those can be compared."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from semivc.errors import SemivcError, warn
from semivc.formula.outline import Fingerprint
from semivc.results.hypotheses.likelihoods import gain_at_best_scale, has_pearson_scale
from semivc.results.results import Results

_DISCRETE = {"Binomial", "Poisson", "NegativeBinomial", "DiscreteModel", "OrderedModel"}
# statsmodels' classes whose llf is the full likelihood of the response.
_FULL = {"WLS", "GLS", "GLM", "MixedLM", "DiscreteModel", "OrderedModel", "BetaModel"}


@dataclass(frozen=True)
class _Likelihood:
    """A model's row of the table, and what its likelihood is of.

    `count` is the number of parameters without the scale. `response` is None if the data is
    gone, `side` is that of any censoring, and `fault` says why the model cannot be ranked.
    """

    method: str
    nobs: int
    edf: float
    scale: float
    llf: float
    count: float
    response: Fingerprint | None
    discrete: bool
    side: str = ""
    fault: str = ""
    warnings: str = ""
    events: int | None = None


def named_results(results: Any, caller: str) -> dict[Any, Any]:
    """A list or dict of results as a dict, numbered if it has no names."""
    if not isinstance(results, (Mapping, Sequence)) or isinstance(results, str) or not results:
        raise SemivcError(f"{caller} takes a list or a dict of fitted results.")
    if not isinstance(results, Mapping):
        results = {f"({i})": res for i, res in enumerate(results, 1)}
    for name, res in results.items():
        if not (hasattr(res, "params") and hasattr(getattr(res, "model", None), "endog_names")):
            raise SemivcError(
                f"Model {name} is a {type(res).__name__}, not a result of semivc or statsmodels. "
                "Pass what fit() returns."
            )
    return dict(results)


def _lineage(value: Any) -> set[str]:
    return {kind.__name__ for kind in type(value).__mro__}


def _not_counts(response: Fingerprint | None, binomial: bool) -> str:
    if response is None or (response.successes if binomial else response.counts):
        return ""
    return "its response is not a whole count, so it has only a quasi-likelihood"


def mixes_scales(results: Collection[Any]) -> bool:
    """Whether some non-Gaussian fit maximises its likelihood in the dispersion too. Those that take
    Pearson's must then do the same, or that alone would count as a gain."""
    ours = (res._delegates.fitted for res in results if isinstance(res, Results))
    return any(
        own.state.family.has_scale and not own.state.family.linear and own.fit.variances.nuisance
        for own in ours
    )


def _ours(res: Results, best_scale: bool = False) -> _Likelihood:
    fitted, words = res._delegates.fitted, res._delegates.description
    fit, family, response = fitted.fit, fitted.state.family, fitted.fingerprint
    side = (family.censoring or "right") if fitted.outline.censored else ""
    fault = fitted.no_likelihood()
    if family.support.discrete and not fault:
        fault = _not_counts(response, family.takes_trials)
    found, llf = fit.statistics, fit.statistics.llf
    if best_scale and has_pearson_scale(fit, family) and not fault:
        if sample := fitted.state.sample:
            llf += gain_at_best_scale(fit, sample.design)
        else:
            fault = "its data was removed, so its likelihood cannot be maximised in the dispersion"
    method = fit.procedure.method if fit.curves else fit.procedure.description
    row = (method, found.nobs, found.edf, fit.variances.scale, llf, words.n_params)
    warnings = " ".join(fit.remarks.cautions)
    return _Likelihood(*row, response, family.support.discrete, side, fault, warnings, found.events)


def _theirs(res: Any, best_scale: bool) -> _Likelihood:
    """A statsmodels result, with its parameters counted as ours are."""
    model = res.model
    kinds = _lineage(model) | _lineage(getattr(model, "family", None))
    nobs = int(res.nobs if hasattr(res, "nobs") else len(model.endog))
    edf = count = float(np.size(res.params))
    if "GLMGam" in kinds:
        edf = count = float(np.sum(res.edf))
    elif "MixedLM" in kinds:
        edf = model.k_fe
    elif kinds & {"WLS", "GLS"}:
        edf = count = nobs - res.df_resid
    elif "GLM" in kinds:
        edf = count = res.df_model + 1
    else:
        edf -= getattr(model, "k_extra", 0)
    try:
        llf = float(res.llf)
    except (AttributeError, NotImplementedError):
        llf = np.nan

    discrete, scale, response = bool(kinds & _DISCRETE), float(getattr(res, "scale", 1)), None
    if model.endog is not None and np.shape(model.endog) == (nobs,):
        weights = np.ones(nobs) * getattr(model, "var_weights", 1) * getattr(model, "n_trials", 1)
        labels = model.data.row_labels
        labels = pd.RangeIndex(nobs) if labels is None else labels
        response = Fingerprint.of(str(model.endog_names), model.endog, weights, 0 * weights, labels)
        if {"Binomial", "GLM"} <= kinds and "GEE" not in kinds and response.successes:
            # statsmodels leaves out the binomial coefficient when the trials are weights.
            llf = stats.binom.logpmf(np.round(model.endog * weights), weights, res.mu).sum()

    fault = _not_counts(response, "Binomial" in kinds) if discrete else ""
    if getattr(model, "reml", False):
        fault = "its likelihood is the restricted one (REML); refit it with reml=False"
    elif kinds & {"GEE", "Tweedie"} or (discrete and scale != 1):
        fault = "it was fitted by quasi-likelihood"
    elif np.any(np.asarray(getattr(model, "freq_weights", 1)) != 1):
        fault = "it has frequency weights, so its likelihood is of more rows"
    elif not kinds & _FULL or "GLSAR" in kinds:
        fault = f"a {type(model).__name__} is not known to give the response's full likelihood"
    elif best_scale and "GLM" in kinds and not discrete and model.endog is not None:
        at, start = partial(model.loglike, res.params), np.log(scale)
        llf = -optimize.minimize_scalar(lambda log: -at(np.exp(log)), (start - 0.1, start)).fun
    method = type(model).__name__
    return _Likelihood(method, nobs, edf, scale, llf, count, response, discrete, fault=fault)


def _difference(a: _Likelihood, b: _Likelihood) -> str:
    """Why two likelihoods cannot be compared; empty if they can."""
    values = weights = censoring = a.nobs == b.nobs
    if values and a.response and b.response:
        values, weights, censoring = a.response.agreement(b.response)
    if not values:
        return "were fitted to different rows or responses. Refit them on the same rows"
    if (a.events is None) != (b.events is None):
        return "have a partial and a full likelihood. Compare their predictions instead"
    if a.events and not (censoring and weights):
        return "differ in their events, entries, strata or weights. Give both the same"
    if a.discrete != b.discrete:
        return (
            "have a discrete and a continuous family: one likelihood is a probability, and the "
            "other a density. Compare their predictions instead"
        )
    if not censoring or a.side != b.side:
        return "differ in which rows are censored, or on which side. Give both the same event="
    # A continuous family's weights are a model for the variance, and are in its density.
    if a.discrete and not weights:
        return "have different weights or trials. Give both the same"
    return ""


def data_difference(first: Results, second: Results) -> str:
    """Why one fit cannot be tested against another; empty if their data are the same."""
    a, b = _ours(first), _ours(second)
    weights = a.response.agreement(b.response)[1] if a.response and b.response else True
    return _difference(a, b) or ("" if weights else "have different weights. Give both the same")


def _obstacle(models: Mapping[Any, _Likelihood]) -> str:
    for name, model in models.items():
        if model.fault or not np.isfinite(model.llf):
            fault = model.fault or "its likelihood is not finite"
            return f"Model {name} cannot be ranked: {fault}. Compare the models by tests."
    for (first, a), (second, b) in itertools.combinations(models.items(), 2):
        if difference := _difference(a, b):
            return f"Models {first} and {second} {difference}."
    return ""


def compare(results: Mapping[str, Any] | Sequence[Any]) -> pd.DataFrame:
    """Compare fitted models by size, likelihood and information criteria.

    Every model's criteria count the mean's effective degrees of freedom and the parameters of
    the covariance and the family, but not the scale, whatever its own package counts. A gamma
    GLM's own ``llf`` is at Pearson's dispersion. Beside a fit that estimates that by maximum
    likelihood, as one with a bar or ``dispersion=`` does, it is given at its maximum too.

    Parameters
    ----------
    results : dict or list of results
        semivc's or statsmodels'. A dict's keys name the rows.

    Returns
    -------
    DataFrame
        A row a model: ``method``, ``nobs``, ``edf``, ``scale``, ``llf``, ``aic``, ``bic``, and
        ``delta_aic`` from the best. That is NaN, with a warning that gives the reason, unless
        all are full likelihoods of the same data, and all densities or all probabilities.
        If any fit gave warnings, a last column, ``warnings``, repeats them.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> line = semivc.model("lwage ~ exper + (1|nr)", wages).fit()
    >>> curve = semivc.model("lwage ~ s(exper) + (1|nr)", wages).fit()
    >>> semivc.compare({"line": line, "curve": curve})["aic"].round(0).to_dict()
    {'line': 4642.0, 'curve': 4565.0}
    """
    named = named_results(results, "compare")
    best_scale = mixes_scales(named.values())
    models = {
        name: (_ours if isinstance(res, Results) else _theirs)(res, best_scale)
        for name, res in named.items()
    }
    frame = pd.DataFrame(list(models.values()), index=list(models))
    size = np.array([model.events or model.nobs for model in models.values()])
    count, frame = frame["count"], frame[["method", "nobs", "edf", "scale", "llf"]]
    aic, bic = 2 * (count - frame["llf"]), np.log(size) * count - 2 * frame["llf"]
    if obstacle := _obstacle(models):
        warn(f"The likelihoods do not compare, so delta_aic is NaN. {obstacle}")
    frame = frame.assign(aic=aic, bic=bic, delta_aic=np.nan if obstacle else aic - aic.min())
    warnings = [model.warnings for model in models.values()]
    return frame.assign(warnings=warnings) if any(warnings) else frame
