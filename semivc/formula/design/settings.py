"""The options of a model, and the combinations of them that are refused."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.families import Family
from semivc.covariance import KNOWN, STRUCTURES
from semivc.errors import DataError, SemivcError, choose, listing, suggestion
from semivc.formula.data import frames
from semivc.formula.expressions.variables import Variable
from semivc.formula.syntax.spec import Spec
from semivc.likelihoods import family_for

# The variables behind the options of these names.
OFFSET, EXPOSURE = "offset=", "exposure="


@dataclass(frozen=True)
class Settings:
    """The options of a model, which ``semivc.model`` documents."""

    family: Any = "gaussian"
    groups: Any = None
    cov_struct: str | Callable[[pd.DataFrame], Any] = "independence"
    time: Any = None
    weights: Any = None
    event: Any = None
    missing: str = "drop"
    instruments: str | None = None
    weight_type: str = "precision"
    offset: Any = None
    exposure: Any = None
    censored: str = "right"
    drop_cols: Any = ()


def family_of(settings: Settings) -> Family:
    """The response's distribution."""
    side = choose("censored", settings.censored, ["right", "left"])
    if settings.event is None and side != "right":
        raise SemivcError(
            "censored= needs event=, a column that is 1 where the response was observed and 0 "
            "where it was censored."
        )
    return family_for(settings.family, None if settings.event is None else side)


def structure(spec: Spec, settings: Settings, family: Family) -> str:
    """The working covariance's name, once the options are known to fit together."""
    choose("missing", settings.missing, ["drop", "raise"])
    choose("weight_type", settings.weight_type, ["precision", "sampling"])
    kind = settings.cov_struct
    if not isinstance(kind, str) and not callable(kind):
        raise SemivcError(
            f"cov_struct takes a function or one of {listing(STRUCTURES)}, not "
            f"{type(kind).__name__}."
        )
    kind = "known" if callable(kind) else choose("cov_struct", kind.lower(), STRUCTURES)
    for problem in chain(
        _covariance_problems(spec, settings, kind), _response_problems(spec, settings, family)
    ):
        raise SemivcError(problem)
    return kind


def _covariance_problems(spec: Spec, settings: Settings, kind: str) -> Iterator[str]:
    if kind == "independence":
        return
    if spec.absorbed:
        yield (
            f"cov_struct={kind!r} cannot be combined with an fe term. Drop it: the clustered "
            "errors allow for any correlation within a cluster."
        )
    if spec.bars and not STRUCTURES.get(kind, KNOWN).beside_bars:
        yield (
            f"cov_struct={kind!r} cannot be combined with a bar term, since both describe what "
            "the rows of a cluster share. Keep one of them, or use 'ar1' or 'arma11'."
        )
    if not spec.bars and settings.groups is None:
        yield (
            f"cov_struct={kind!r} describes rows of one cluster. Name the cluster column with "
            "groups=."
        )
    if STRUCTURES.get(kind, KNOWN).timed and settings.time is None:
        yield (
            f"cov_struct={kind!r} depends on when each row was observed. Name that column with "
            "time=."
        )


def _response_problems(spec: Spec, settings: Settings, family: Family) -> Iterator[str]:
    normal = family.gaussian and family.link_name == "identity"
    if spec.absorbed and family.binomial:
        yield (
            "fe(...) cannot serve a binomial response: with few rows a level, estimating the "
            "effects biases every coefficient (the incidental parameter problem). Use (1|g), or "
            "a Gaussian family for a linear probability model."
        )
    if spec.absorbed and not (normal or (family.name, family.link_name) == ("Poisson", "log")):
        yield (
            "fe(...) needs a Gaussian response with the identity link, or a Poisson one with the "
            "log link; otherwise the effects cannot be absorbed. Use (1|g)."
        )
    if spec.counts and not family.binomial:
        yield "cbind(...) gives successes and failures. Add family='binomial'."
    if settings.exposure is not None and family.link_name != "log":
        yield "exposure= needs the log link, as in family='poisson'. Otherwise use offset=."
    if settings.weight_type == "sampling" and settings.weights is None:
        yield "weight_type='sampling' describes the weights. Name their column with weights=."
    if settings.instruments is None:
        return
    if not normal or settings.event is not None:
        yield (
            "instruments= needs an uncensored Gaussian response with the identity link: two-stage "
            "least squares is not consistent in a non-linear model. Fit a linear model."
        )
    if spec.bars:
        yield (
            "instruments= cannot be combined with a bar term, whose variances endogeneity would "
            "bias. Use fe(g), or groups= for clustered errors."
        )
    if spec.single:
        yield (
            "instruments= cannot be combined with an si term, whose direction is fitted by least "
            "squares. Use vc or s terms of an exogenous index."
        )


def ways(groups: Any, frame: pd.DataFrame) -> list[Any]:
    """What `groups=` gives for each way of clustering: a column's name, or a vector."""
    if groups is None:
        return []
    found = [groups]
    if isinstance(groups, (list, tuple)):
        named = (np.ndim(item) or item in frame.columns for item in groups)
        if 0 < len(groups) != len(frame) and (
            all(named) or (len(groups) <= 2 and all(isinstance(item, str) for item in groups))
        ):
            found = list(groups)
    elif np.ndim(groups) == 2 and len(groups) == len(frame):
        table = isinstance(groups, pd.DataFrame)
        found = [column for _, column in groups.items()] if table else list(np.asarray(groups).T)
    if len(found) > 2:
        raise SemivcError(
            f"groups= has {len(found)} columns. Errors are clustered one way or two: "
            "groups=['firm', 'year']."
        )
    return found


def option_variable(
    name: str, value: Any, frame: pd.DataFrame, extras: dict[Any, pd.Series]
) -> Variable | None:
    """A column named by an option, or a vector given in its place (added to `extras`)."""
    if value is None:
        return None
    if np.ndim(value) == 0:
        if (found := frames.column_named(frame, value)) is None:
            raise DataError(
                f"{name}={value!r} is not a column of the data. {suggestion(value, frame.columns)}"
            )
        return Variable.column(found)
    if np.shape(value) != (len(frame),):
        raise DataError(
            f"{name}= has shape {np.shape(value)}, but the data has {len(frame)} rows. Give a "
            "column's name, or one value for each row."
        )
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        raise DataError(
            f"{name}= is a Series whose index differs from the data's, so its rows may not "
            "match. Give a column's name, or pass .to_numpy() to match by position."
        )
    label = getattr(value, "name", None)
    column = frames.as_frame({name: value})[name].reset_index(drop=True)
    if (
        isinstance(label, str)
        and label in frame.columns
        and column.equals(frame[label].reset_index(drop=True))
    ):
        return Variable.column(label)
    if not isinstance(label, str) or not label or label in frame.columns:
        label = f"<{name}>"
    while label in extras or label in frame.columns:
        label = f"<{name}>" if label[0] != "<" else f"{label}'"
    extras[label] = column
    return Variable.column(label)
