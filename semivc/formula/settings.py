"""The options of a model, and the combinations of them that are refused."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.families import Family
from semivc.errors import DataError, SemivcError, choose, listing, suggestion
from semivc.formula import frames
from semivc.formula.spec import Spec
from semivc.formula.variables import Variable

STRUCTURES = ("independence", "exchangeable", "ar1", "arma11", "unstructured")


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


def structure(spec: Spec, settings: Settings, family: Family) -> str:
    """The working covariance's name, once the options are known to fit together."""
    choose("missing", settings.missing, ["drop", "raise"])
    kind = settings.cov_struct
    if not isinstance(kind, str) and not callable(kind):
        raise SemivcError(
            f"cov_struct takes a function or one of {listing(STRUCTURES)}, not "
            f"{type(kind).__name__}."
        )
    kind = "known" if callable(kind) else choose("cov_struct", kind.lower(), STRUCTURES)
    problem = None
    if kind != "independence" and (spec.bars or spec.absorbed):
        problem = (
            f"cov_struct={kind!r} cannot be combined with a bar or fe term, which models the "
            "cluster already. Keep one of them."
        )
    elif kind != "independence" and settings.groups is None:
        problem = (
            f"cov_struct={kind!r} describes rows of one cluster. Name the cluster column with "
            "groups=."
        )
    elif kind in STRUCTURES[2:] and settings.time is None:
        problem = (
            f"cov_struct={kind!r} depends on when each row was observed. Name that column with "
            "time=."
        )
    elif spec.absorbed and not family.linear:
        problem = (
            "fe(...) needs a Gaussian response with the identity link; otherwise the effects "
            "cannot be absorbed. Use (1|g)."
        )
    elif settings.event is not None and not family.linear:
        problem = (
            "event= needs a Gaussian response with the identity link. Transform the response "
            "instead of choosing a family."
        )
    elif (
        spec.group
        and settings.groups is not None
        and not (isinstance(settings.groups, str) and settings.groups == spec.group.code)
    ):
        problem = (
            f"The formula already makes {spec.group.code!r} the cluster, and there can be only "
            "one. Drop groups=."
        )
    if problem:
        raise SemivcError(problem)
    return kind


def option_variable(
    name: str, value: Any, frame: pd.DataFrame, extras: dict[Any, pd.Series]
) -> Variable | None:
    """A column named by an option, or a vector given in its place (added to `extras`)."""
    if value is None:
        return None
    if np.ndim(value) == 0:
        if value not in frame.columns:
            raise DataError(
                f"{name}={value!r} is not a column of the data. {suggestion(value, frame.columns)}"
            )
        return Variable.column(value)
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
    label = (
        label if isinstance(label, str) and label and label not in frame.columns else f"<{name}>"
    )
    extras[label] = frames.as_frame({label: value})[label].reset_index(drop=True)
    return Variable.column(label)
