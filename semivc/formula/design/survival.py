"""A ``Surv`` response as arrays, and the terms that do and do not suit it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semivc.core.design import Design, Survival
from semivc.core.groupings import first_rows
from semivc.core.linalg import Array
from semivc.errors import DataError, listing
from semivc.formula.data.dtypes import dtype_kind, is_factor, unboxed
from semivc.formula.data.factors import Factor
from semivc.formula.design.coding import Kind
from semivc.formula.design.evaluate import Evaluator
from semivc.formula.expressions.variables import Variable, columns_of
from semivc.formula.syntax.spec import SmoothTerm, fault
from semivc.inference.checks.hazards import small_strata

# Times that differ by less than this share of their mean are tied, as in R's survival package.
_ROUNDING = np.sqrt(np.finfo(float).eps)
# A column follows so many distinct times by chance once in ten million.
_ENOUGH_TIMES = 10


def _roles(rows: Evaluator) -> dict[str, Variable]:
    return dict(zip(rows.spec.survival, rows.outcomes))


def _some(rows: Evaluator, marked: Array) -> str:
    return f"{marked.sum():,} of the {rows.nobs:,} rows"


def _time(rows: Evaluator, variable: Variable) -> Array:
    if dtype_kind(rows.raw(variable)) == "M":
        raise DataError(
            f"{variable.name!r} holds dates, and Surv takes the time since an origin. Subtract the "
            "date on which each row's clock started, as in Surv(ended - began, event)."
        )
    if dtype_kind(raw := rows.raw(variable)) == "f" and np.isposinf(unboxed(raw)).any():
        raise DataError(
            f"The time {variable.name!r} is infinite in some rows. Give a row that had no event "
            "the last time at which it was seen, with a status of 0. Dropping it would bias the "
            "fit."
        )
    values = rows.vector(variable)
    if (negative := values < 0).any():
        raise DataError(
            f"The time {variable.name!r} is negative in {_some(rows, negative)}, such as "
            f"{values.min():g}. Check for a code that means missing, or dates in the wrong order."
        )
    return values


def _times(rows: Evaluator) -> tuple[Array | None, Array]:
    """Entries, if there are any, and exits; without the differences that rounding made."""
    roles = _roles(rows)
    both = np.array([_time(rows, roles[role]) for role in ("start", "stop") if role in roles])
    distinct = np.unique(both)
    if (close := np.diff(distinct) <= _ROUNDING * distinct.mean()).any():
        kept = distinct[np.append(True, ~close)]
        both = kept[np.searchsorted(kept, both, "right") - 1]
    return (both[0] if "start" in roles else None), both[-1]


def drop_instants(rows: Evaluator) -> None:
    """Refuse a row that stops before it starts, and drop one that stops as it starts."""
    if "start" not in (roles := _roles(rows)):
        return
    entry, stop = _times(rows)
    assert entry is not None
    if (backwards := stop < entry).any():
        first = backwards.argmax()
        raise DataError(
            f"{roles['stop'].name!r} is before {roles['start'].name!r} in "
            f"{_some(rows, backwards)}, such as {stop[first]:g} and {entry[first]:g}. The order is "
            "Surv(start, stop, event), and stop is a time, not a duration."
        )
    rows.drop(stop == entry, "for stopping at its start, with no time at risk")


def _status(rows: Evaluator, variable: Variable) -> Array:
    name, value = variable.name, rows.raw(variable)
    labelled = is_factor(value) and dtype_kind(value) != "b"
    values = np.asarray(unboxed(value)) if labelled else rows.vector(variable)
    seen = sorted(set(values.tolist()), key=str) if labelled else np.unique(values).tolist()
    if set(seen) <= {1, 2} and 2 in seen:
        rows.notes.append(f"{name} is read as R reads it: 1 is censored, and 2 is an event.")
        return values == 2
    if not set(seen) <= {0, 1}:
        shown = [label if labelled else float(f"{label:g}") for label in seen]
        if len(shown) > 10:
            raise DataError(
                f"The status {name!r} has {len(shown):,} different values, and must be 1 for an "
                "event and 0 for censoring. The order is Surv(time, event), or Surv(start, stop, "
                "event)."
            )
        last = repr(shown[-1]).removesuffix(".0")
        raise DataError(
            f"The status {name!r} has the values {listing(shown, 6)}, and must be 1 for an event "
            f"and 0 for censoring. Say which is the event, as in Surv(time, {name} == {last}). "
            "Other outcomes then count as censored, which gives the hazard of that cause."
        )
    if 1 not in seen:
        raise DataError(
            f"There are no events: {name!r} is 0 in every row used, so all are censored. Check "
            "that 1 marks an event, and any filter applied to the data."
        )
    return values == 1


def response(rows: Evaluator) -> tuple[Array, Survival]:
    """Each row's last time, and what else makes it a time to an event."""
    (entry, stop), status = _times(rows), _roles(rows).get("event")
    event = np.ones(rows.nobs, bool) if status is None else _status(rows, status)
    strata = rows.stratified()
    if empty := int((np.bincount(strata.codes, event) == 0).sum()):
        rows.notes.append(
            f"{empty:,} of the {len(strata):,} strata have no event, and add nothing."
        )
    return stop, Survival(event, strata, entry)


def _follows(values: Array, times: Array) -> bool:
    """Whether a column only ever rises, or only ever falls, as some times do."""
    for rows in (slice(200), slice(None)):  # A few rows nearly always show otherwise.
        order = np.argsort(times[rows])
        steps, apart = np.diff(values[rows][order]), np.diff(times[rows][order]) > 0
        if (steps[apart] * steps[apart][:1] <= 0).any():
            return False
    return bool(apart.sum() >= _ENOUGH_TIMES)


@dataclass(frozen=True)
class _Future:
    """What is known of a row only once it has ended."""

    rows: Evaluator
    stop: Array
    entry: Array | None
    values: Mapping[str, Array]

    def _columns(self, role: str) -> set[Any]:
        return set(columns_of(filter(None, [_roles(self.rows).get(role)])))

    def _same_order(self, name: str) -> bool:
        """Whether a variable is the time under another name or on another scale."""
        values = self.values.get(name, self.stop[:0])
        if values.shape != (len(self.stop), 1) or not _follows(values[:, 0], self.stop):
            return False
        return self.entry is None or not _follows(values[:, 0], self.entry)

    def is_time(self, name: str) -> bool:
        """Whether a variable is a function of the response's time, and of nothing else."""
        time, own = self._columns("stop"), set(columns_of([self.rows.variables[name]]))
        return (len(time) == 1 and own == time) or self._same_order(name)

    def holds(self, name: str) -> bool:
        """Whether a variable reads it. Where the stop follows from the start, nothing does."""
        future = self._columns("stop") - self._columns("start")
        own = set(columns_of([self.rows.variables[name]]))
        return bool(future and future <= own) or self._same_order(name)


def _is_time(future: _Future, smooth: SmoothTerm) -> bool:
    """Whether a term's index is a function of the response's time. It must then be nothing else."""
    spec, stop = future.rows.spec, _roles(future.rows)["stop"]
    for index in smooth.indices:
        if not ((alone := future.is_time(index.code)) or future.holds(index.code)):
            continue
        if not alone or len(smooth.indices) > 1 or smooth not in spec.smooths:
            raise fault(
                spec.text,
                smooth.where,
                "A curve over follow-up has the response's time as its only index, and is the same "
                f"for all clusters, as in vc(x, {stop.name}). For another time scale, split the "
                "rows and give each its value at the start.",
            )
        if not any(smooth.terms):
            raise fault(
                spec.text,
                smooth.where,
                "The baseline hazard is a curve in time already. Leave this out, or write "
                f"vc(x, {index.code}) for an effect that changes.",
            )
        return True
    return False


def over_follow_up(
    rows: Evaluator,
    stop: Array,
    survival: Survival,
    values: Mapping[str, Array],
    kinds: Mapping[str, Kind],
) -> tuple[dict[str, Array], dict[str, Kind]]:
    """The variables, with the indices that are the response's time marked and moved to the last
    event that each row saw. Nothing is known of a hazard ratio between or after the events."""
    spec, own = rows.spec, _roles(rows)["stop"]
    future = _Future(rows, stop, survival.entry, values)
    for e in (*spec.offsets, *spec.strata, *(e for term in spec.all_terms for e in term)):
        if future.holds(e.code):
            raise fault(
                spec.text,
                e,
                "This is known only when a row ends, so it would predict the event from its "
                f"future. For an effect that changes over follow-up write vc(x, {own.name}), and "
                "for a straight line add fit(penalty=inf).",
            )
    names = {smooth.columns[0] for smooth in spec.all_smooths if _is_time(future, smooth)}
    if not names:
        return dict(values), dict(kinds)
    events = np.flatnonzero(survival.event)
    events = events[np.argsort(stop[events], kind="stable")]
    seen = events[np.maximum(np.searchsorted(stop[events], stop, "right") - 1, 0)]
    moved = {name: values[name][seen] for name in names}
    return {**values, **moved}, {**kinds, **{n: replace(kinds[n], follow_up=True) for n in names}}


def clustering_strata(rows: Evaluator) -> list[Factor]:
    """The strata as the errors' clusters, if they are small and nothing else is.

    The scores of a stratum's rows are dependent. Taken one by one, they would give matched pairs
    half of their variance.
    """
    if rows.ways or rows.groups or not rows.baselines or rows.strata:
        return []
    if not small_strata((own := rows.factor(rows.baselines)).rows):
        return []
    rows.notes.append("The strata are small, so they are the clusters of any robust errors.")
    return [own]


def check_levels(
    rows: Evaluator, survival: Survival, values: Mapping[str, Array], kinds: Mapping[str, Kind]
) -> None:
    """Refuse a factor, or a number with two values, that has a level with no event."""
    spec = rows.spec
    terms = [*spec.constant, *(term for smooth in spec.smooths for term in smooth.terms)]
    for name in dict.fromkeys(term[0].code for term in terms if len(term) == 1):
        own, levels = values[name], kinds[name].levels
        if levels is not None:
            empty = [levels[k] for k in np.flatnonzero(np.bincount(own, survival.event) == 0)]
        elif own.shape[1] == 1 and not np.ptp(own[survival.event]):
            empty = np.unique(own[own != own[survival.event][0]]).tolist()
            empty = empty if len(empty) == 1 else []
        else:
            continue
        if empty and rows.variables[name] in rows.outcomes:
            raise DataError(f"{name!r} is the response's own status. Leave it out of the terms.")
        if empty:
            raise DataError(
                f"No row in which {name} is {listing(empty)} has an event, so its hazard ratio is "
                "zero and has no logarithm to estimate. Merge that level with another, leave out "
                f"its rows, or write strata({name})."
            )


def check_strata(design: Design) -> None:
    """Refuse frailties and curves over follow-up that the baselines hold already."""
    assert design.survival is not None
    terms, strata = design.terms, design.survival.strata
    first = first_rows(strata.codes, len(strata))[strata.codes]

    def absorbed(column: Array) -> bool:
        return bool((column == column[first]).all())

    names = [terms.varying[j] for j in terms.over_follow_up if absorbed(design.x.varying[:, j])]
    for k, factor in enumerate(design.factors):
        if strata.within(factor):
            own = (j for j in terms.random_columns(k) if absorbed(design.x.random[:, j]))
            names += [f"{terms.random[j]} | {terms.factors[k]}" for j in own]
    if names:
        raise DataError(
            f"The baseline hazards absorb {listing(names)}, which cannot differ within a stratum. "
            "Drop that term, or the strata."
        )
