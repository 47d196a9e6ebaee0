"""From a call's keywords to a record of options, with a useful word on those that are wrong."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

from semivc.core.options import Options
from semivc.errors import SemivcError, suggestion
from semivc.formula.design.settings import Settings

P = ParamSpec("P")
T = TypeVar("T")

_CLUSTERS = "Name the clusters with groups= when you build the model."
_FROM_ELSEWHERE = {
    "cov_kwds": f"{_CLUSTERS} For cov_type='HAC', give maxlags= itself.",
    "strata": "A survey's are survey_strata=.",
    "cluster": _CLUSTERS,
    "re_formula": "Write random effects in the formula, as (1 + x|g).",
    "vc_formula": "Write each further factor in the formula, as (1|a) + (1|b).",
    "var_weights": "Give them to the model as weights=.",
    "freq_weights": "Give them to the model as weights=, with weight_type='frequency'.",
    "ties": "Cox's model always follows Efron's rule.",
    "REML": "It is spelt reml, and is an option of fit().",
}
_OPTIMISERS = ("newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")


def field_names(record: Any) -> list[str]:
    """The keywords that a record of options holds."""
    return [field.name for field in dataclasses.fields(record)]


def refuse_unknown(given: Iterable[str], known: Collection[str], caller: str) -> None:
    """Raise Python's TypeError for a keyword that is not `known`, and say what was meant."""
    for name in given:
        if name in known:
            continue
        if name in field_names(Options):
            hint = "It is an option of fit()."
        elif name in field_names(Settings):
            hint = "It is an option of the model."
        else:
            offered = [word for word in known if word not in ("self", "cls")]
            hint = _FROM_ELSEWHERE.get(name) or suggestion(name, offered)
        raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}. {hint}")


def explains_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Pass a function's keywords through `refuse_unknown`. Its signature stays as written."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_unknown(kwargs, known, function.__name__)
        return function(*args, **kwargs)

    return checked


def from_statsmodels(settings: Settings) -> Settings:
    """The model's options, with statsmodels' spellings of them read as it does beside a formula."""
    if isinstance(settings.missing, str) and settings.missing == "none":
        settings = dataclasses.replace(settings, missing="raise")
    names = () if settings.drop_cols is None else settings.drop_cols
    return dataclasses.replace(
        settings, drop_cols=(names,) if isinstance(names, str) else (*names,)
    )


def refuse_data(first: Any) -> None:
    """Refuse data in the place of a method's first option, where scikit-learn takes it."""
    if hasattr(first, "__len__") and not isinstance(first, str):
        raise SemivcError(
            f"The first argument is a word, and this is of type {type(first).__name__}. The model "
            "has its data already: call model(formula, data).fit()."
        )


def fit_options(*, method: str, cov_type: str | None, seed: int | None, **others: Any) -> Options:
    """The fit's options, with statsmodels' spellings of them read or refused."""
    refuse_data(method)
    if str(method) in _OPTIMISERS:
        raise SemivcError(
            f"method={method!r} is an optimiser, but here method names the estimator, which has "
            "its own. Leave it out, or choose 'spline', 'kernel' or 'published'."
        )
    if str(cov_type) == "cluster":
        raise SemivcError(
            f"cov_type='cluster' is the default, 'robust', here; 'CR1' is Stata's. {_CLUSTERS}"
        )
    if others.get("maxlags") is not None and cov_type != "HAC":
        raise SemivcError("maxlags= belongs to cov_type='HAC'. Give both, or neither.")
    cov_type = Options.cov_type if cov_type is None else cov_type
    cov_type = "model" if str(cov_type) == "nonrobust" else cov_type
    seed = Options.seed if seed is None else seed  # the default, so that fits repeat
    return Options(method=method, cov_type=cov_type, seed=seed, **others)


def refuse_optimiser_hooks(**hooks: Any) -> None:
    """Refuse those of ``LikelihoodModel.fit``'s keywords that only its optimisers can honour."""
    for name, value in hooks.items():
        if value:
            raise SemivcError(
                f"{name}= belongs to statsmodels' general optimisers. This fit alternates between "
                "the coefficients, smoothness and variances, so it has no single path. Leave it "
                "out; see converged and plot_bandwidth() on the result."
            )


def namespace(eval_env: Any = None) -> Mapping[str, Any]:
    """The functions and constants that a formula may use.

    By default they are those of the nearest caller outside semivc. As in statsmodels, a number
    counts further callers, -1 gives none, and a mapping or Patsy environment is used as it is.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return ChainMap({}, *eval_env._namespaces)
    depth = 0 if eval_env is None else eval_env
    if not isinstance(depth, int) or depth < -1:
        raise SemivcError(
            f"eval_env={eval_env!r}: give a dict of names, a Patsy EvalEnvironment, or a number "
            "of callers to go up."
        )
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "semivc":
        frame = frame.f_back
    # statsmodels counts its own frame as 0, so its 1 is the caller too.
    for _ in range(depth - 1):
        frame = frame and frame.f_back
    return {} if frame is None or depth == -1 else {**frame.f_globals, **frame.f_locals}
