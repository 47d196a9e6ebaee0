"""What partitions do not serve. Each is refused before a row is read."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from semivc.core.families import Family
from semivc.core.options import KERNEL_OPTIONS, Options
from semivc.errors import SemivcError
from semivc.formula.design.settings import PER_ROW, Settings
from semivc.formula.expressions.variables import Variable
from semivc.formula.syntax.spec import Spec

_IN_MEMORY = "Leave that out, or fit in memory with data.compute()."
COMPUTE_FIRST = "Compute the column first, or write s(u) for a curve."
# These learn more from a column than its mean and its variance.
_LEARNERS = re.compile(r"(?<![\w.])(bs|cr|cc|te|ns|poly|i|sunab|median|quantile)[(,]")


def refuse(features: Mapping[str, Any], remedy: str = _IN_MEMORY) -> None:
    """Refuse the first of some features that is present."""
    for name in (name for name, present in features.items() if present):
        raise SemivcError(f"A Dask DataFrame cannot be used with {name}. {remedy}")


def check_model(spec: Spec, settings: Settings, family: Family, subset: Any) -> None:
    """Refuse a formula or a model's options."""
    unused = ("time", "event", "limits", "instruments", "survey_strata", *settings.parts)
    counts = family.support.discrete and not family.categories
    refuse(
        {
            "Surv(...)": spec.survival,
            "si(...)": spec.single,
            "a surface": any(len(smooth.indices) > 1 for smooth in spec.smooths),
            "random curves": any(bar.curves for bar in spec.bars),
            "several grouping factors": len(spec.factors) > 1,
            "cov_struct=": str(settings.cov_struct).lower() != "independence",
            **{f"{name}=": getattr(settings, name) is not None for name in unused},
            f"weight_type={settings.weight_type!r}": settings.weight_type != "precision",
            "collinear='drop'": settings.collinear == "drop",
            f"the {family.name} family with the {family.link_name} link": not (
                family.linear or (counts and not (family.substitute and family.link_name != "log"))
            ),
        }
    )
    refuse(
        {f"a bar or fe term in the {family.name} family": spec.factors and not family.linear},
        "Cluster the errors with groups= instead.",
    )
    refuse({"subset=": subset is not None}, "Filter the frame first, as in data[data.year > 2000].")
    groups = settings.groups
    several = isinstance(groups, (list, tuple)) and all(isinstance(name, str) for name in groups)
    refuse({"two-way clusters": several and len(groups) > 1})
    given = {name: getattr(settings, name) for name in PER_ROW if name != "groups" or not several}
    refuse(
        {
            f"an array as {name}=": hasattr(value, "shape") or np.ndim(value)
            for name, value in given.items()
        },
        "Give the name of a column.",
    )
    refuse(
        {"a model that has no clusters": groups is None and not spec.factors},
        "Name them with groups=. If the rows are independent, name a column of their ids.",
    )


def check_variables(variables: Iterable[Variable]) -> None:
    """Refuse expressions that cannot be evaluated a partition at a time."""
    for variable in variables:
        learns = set(_LEARNERS.findall(variable.code)) - variable.outside.keys()
        refuse({variable.name: learns or variable.shifts}, COMPUTE_FIRST)


def check_fit(options: Options) -> None:
    """Refuse the options of a fit."""
    refuse(
        {
            f"method={options.method!r}": options.method not in ("auto", "spline"),
            **{f"{name}=": True for name in options.given(KERNEL_OPTIONS)},
            f"cov_type={options.cov_type!r}": options.cov_type not in ("robust", "CR0"),
        }
    )
