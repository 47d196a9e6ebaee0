"""The factors of an event study: ``i(t, ref=)`` and ``sunab(cohort, t)``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy import builtins as patsy_builtins

from semivc.errors import DataError, listing
from semivc.formula.data import dtypes, labels, times

REFERENCE = "reference"


@dataclass(frozen=True)
class Omitting:
    """Patsy's contrast of a dummy for each level but the `references`, whatever else is coded."""

    references: tuple[Any, ...]

    def code_without_intercept(self, levels: Any) -> patsy.ContrastMatrix:
        kept = np.delete(np.arange(len(levels)), labels.match(self.references, levels))
        names = [str(levels[k]).removesuffix(".0").removesuffix(" 00:00:00") for k in kept]
        return patsy.ContrastMatrix(np.eye(len(levels))[:, kept], [f"[{n}]" for n in names])

    code_with_intercept = code_without_intercept


def learn_i(x: Any, ref: Any) -> dict[str, Any]:
    """The references, as the data spell them."""
    values, wanted = dtypes.unboxed(x), list(ref) if isinstance(ref, (list, tuple)) else [ref]
    levels = pd.factorize(values, sort=True)[1].tolist()
    if values.dtype.kind == "M":
        wanted = times.read_dates(pd.Series(wanted), "ref").tolist()
    found = labels.match(wanted, levels)
    if not len(found) or (found < 0).any():
        raise DataError(
            f"There is no reference period: no row has {listing(wanted)}. Give ref= one of "
            f"{listing(levels, 12)}."
        )
    if len(set(found.tolist())) == len(levels):
        raise DataError("Every period is a reference, which leaves no effect. Name fewer in ref=.")
    return {"references": [levels[k] for k in found]}


def i(x: Any, references: Any) -> Any:
    """A dummy for each value but the references."""
    return patsy_builtins.C(dtypes.unboxed(x), Omitting(tuple(references)))


def _periods(values: Any, what: str) -> np.ndarray:
    if dtypes.dtype_kind(values) not in ("i", "f"):
        raise DataError(
            f"sunab counts periods, so {what} must be numbers. Number the periods 1, 2, 3, or use "
            "years; leave the cohort missing for those who were never treated."
        )
    return np.asarray(values, float)


def learn_sunab(cohort: Any, t: Any) -> dict[str, Any]:
    """The last period. Every cohort needs its reference, and some rows none."""
    cohort, t = _periods(cohort, "the cohort"), _periods(t, "the time")
    treated = cohort <= t.max()
    if not treated.any():
        raise DataError(
            f"No cohort is treated by the last period, {t.max():g}. Give each unit's first treated "
            "period, on the scale of the time."
        )
    cohorts = pd.unique(cohort[treated])
    if lacking := np.setdiff1d(cohorts, pd.unique(cohort[np.abs(cohort - t - 1) < 1e-9])).tolist():
        raise DataError(
            f"The cohort {listing([f'{c:g}' for c in lacking], 4)} has no reference period: no row "
            "one period before its treatment. Leave out units that were always treated, with "
            "subset=. If a value stands for never, make it missing; if periods are not one apart, "
            "number them 1, 2, 3."
        )
    if treated.all():
        raise DataError(
            "There is no untreated group: every unit is treated by the last period, so nothing "
            "shows what would have happened otherwise. Make the last cohort that group, by "
            f"keeping only the periods before {cohort.max():g} with subset=."
        )
    return {"last": float(t.max())}


def sunab(cohort: Any, t: Any, last: float) -> Any:
    """A dummy for each period since treatment and each cohort, but for period -1."""
    cohort, t = _periods(cohort, "the cohort"), _periods(t, "the time")
    since = np.where(cohort <= last, (t - cohort).round(9), -1)
    (period, periods), (group, groups) = (pd.factorize(a, sort=True) for a in (since, cohort))
    codes, cells = pd.factorize(np.where(since == -1, -1, period * len(groups) + group), sort=True)
    names = [
        REFERENCE if c < 0 else f"{periods[c // len(groups)]:.12g}, {groups[c % len(groups)]:.12g}"
        for c in cells
    ]
    values = pd.Series(pd.Categorical.from_codes(codes, names))
    return patsy_builtins.C(values, Omitting((REFERENCE,)))


def never_treated(cohort: pd.Series) -> pd.Series:
    """A column of cohorts with infinity, which is past any period, where it is missing."""
    if not (missing := cohort.isna()).any():
        return cohort
    if cohort.dtype == float:
        return cohort.fillna(np.inf)
    numbers = pd.to_numeric(cohort.astype(object).where(~missing, np.inf), errors="coerce")
    return cohort if numbers.isna().any() else numbers.astype(float)
