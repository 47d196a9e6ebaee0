"""The two ways in: a formula, or a stored result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from semivc import storage
from semivc.formula.parser import parse
from semivc.formula.settings import Settings
from semivc.models.base import Model, caller_namespace, keywords
from semivc.results.results import Results, ResultsWrapper


def model(formula: str, data: Any, **options: Any) -> Model:
    """Build the model that a formula calls for.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ vc(x1, u) + const(z1) + (x1|cluster)"``. It is evaluated as Python, so
        it must not come from a stranger.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of arrays.
    family : str or statsmodels Family
        ``"gaussian"`` (default), ``"binomial"``, ``"poisson"`` or ``"gamma"`` (log link).
    groups : str or array_like, optional
        The cluster column, when the formula has no bar or ``fe`` term. With neither, rows are
        independent.
    cov_struct : str or callable
        The working covariance: ``"independence"`` (default), ``"exchangeable"``, ``"ar1"``,
        ``"arma11"``, ``"unstructured"``, or a function from one cluster's rows (a DataFrame)
        to its covariance matrix, known up to the scale.
    time : str or array_like, optional
        The column that serial and unstructured covariances use.
    weights : str or array_like, optional
        Precision weights, as in WLS; for proportions, the numbers of trials.
    event : str or array_like, optional
        1 where the response was observed and 0 where it is right-censored.
    missing : {"drop", "raise"}
        What to do with incomplete rows.

    Returns
    -------
    VaryingCoefficient, PartialLinear or SingleIndex
        `SingleIndex` if there is an ``si`` term, `PartialLinear` if the only smooth terms are
        ``s``, and `VaryingCoefficient` otherwise.
    """
    settings, spec = keywords(Settings, options, "model"), parse(formula)
    chosen = Model._for_spec(spec)
    chosen._build(spec, data, settings, caller_namespace())
    return chosen


def load(path: Any, namespace: Mapping[str, Any] | None = None) -> Any:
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
    state = storage.decode(path, namespace or {})
    restored = Model._named(state["model"].kind)._from_state(state["model"])
    return ResultsWrapper(Results(restored, state["fit"], state["cov_type"], state["seed"]))


# Pickles record this name, which must not change when modules move.
load.__module__ = "semivc"
