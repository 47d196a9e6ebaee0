"""Which constants are an event study's, and what the data show of when treatment starts."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.errors import DataError, listing
from semivc.formula.data.columns import absent
from semivc.formula.data.factors import Factor
from semivc.formula.design.coding import Column
from semivc.formula.design.evaluate import Evaluator
from semivc.formula.design.layout import Layout
from semivc.formula.expressions.events import REFERENCE
from semivc.formula.expressions.variables import Variable

UNIDENTIFIED = "of the event study was dropped as collinear"


@dataclass(frozen=True)
class EventTerm:
    """The effects of one ``i`` or ``sunab`` term, by period.

    Attributes
    ----------
    name, time : str
        The term, and what its periods count.
    periods : Index
        In order. The `references` are positions among them.
    columns, places, weights, alone : arrays
        For each of its constants: the position in ``params``, that in `periods`, the summed weight
        of its rows, and whether those lie in one cluster.
    """

    name: str
    time: str
    periods: pd.Index
    references: Array
    columns: Array
    places: Array
    weights: Array
    alone: Array

    @property
    def start(self) -> int:
        """The position of the first period after treatment: 0 if they are counted from that, and
        otherwise the one after the last reference."""
        last = int(self.references.max())
        if self.periods.dtype.kind in "if" and self.periods[last] < 0:
            return int(np.searchsorted(self.periods, 0))
        return last + 1


def _periods(variable: Variable, own: Sequence[Column]) -> tuple[pd.Index, Array, Array, str]:
    """The `periods`, `places`, `references` and `time` of a term's columns."""
    levels = variable.levels or []
    picked = [levels[int(dict(column.parts)[variable.name].argmax())] for column in own]
    if variable.cohort is not None:
        since = {label: float(label.partition(",")[0]) for label in levels if label != REFERENCE}
        periods, picked = pd.Index(np.union1d([*since.values()], -1)), [since[p] for p in picked]
        references, time = [-1], "Periods since treatment"
    else:
        references, time = variable.states[-1]["references"], variable.plain_name
        free = [k for k, level in enumerate(levels) if level not in references]
        # A reference beyond the estimates, such as -1000, stands for the untreated.
        inside = [label for label in levels[free[0] : free[-1]] if label in references]
        references = inside or references[:1]
        ends = [*free, levels.index(references[0])]
        periods = pd.Index(levels[min(ends) : max(ends) + 1])
    places, omitted = periods.get_indexer(picked), periods.get_indexer(references)
    if periods.dtype.kind == "f" and (periods % 1 == 0).all():
        periods = periods.astype(int)
    return periods, places, omitted, time


def _in_order(rows: Evaluator, variable: Variable) -> bool:
    """Whether an event's levels are times. Text is sorted by its letters, unless it is declared."""
    text = variable.cohort is None and isinstance((variable.levels or [""])[0], str)
    return variable.is_event and (not text or bool(rows.declared & {*variable.columns.values()}))


def event_terms(rows: Evaluator, layout: Layout, design: Design) -> tuple[EventTerm, ...]:
    """Those among the constants. One that is crossed with another factor is only an interaction."""
    found = []
    for term in dict.fromkeys(column.term for column in layout.constant):
        factors = [rows.variables[name] for name in term if rows.variables[name].levels is not None]
        if len(factors) != 1 or not _in_order(rows, factors[0]):
            continue
        at = np.array([j for j, column in enumerate(layout.constant) if column.term == term])
        periods, places, references, time = _periods(factors[0], [layout.constant[j] for j in at])
        used = [np.flatnonzero(design.x.constant[:, j]) for j in at]
        weights = np.array([design.weights[own].sum() for own in used])
        codes = design.clusters.codes  # They rise with the rows.
        alone = np.array([(codes[own[:1]] == codes[own[-1:]]).all() for own in used])
        found.append(
            EventTerm(":".join(term), time, periods, references, at, places, weights, alone)
        )
    return tuple(found)


def cautions(rows: Evaluator, collinear: Sequence[str]) -> Iterator[str]:
    """What changes the meaning of an event study's effects."""
    for variable in (v for v in rows.variables.values() if v.is_event):
        if lost := [name for name in collinear if f"{variable.name}[" in name]:
            yield (
                f"{listing(lost, 3)} {UNIDENTIFIED}, and so serves as a further reference. The "
                "other effects are right only if that one is zero."
            )
        for name in variable.columns.values() if variable.cohort is None else ():
            if missing := int(absent(rows.columns[name]).sum()):
                yield (
                    f"{missing:,} rows were dropped because {name!r} is missing. If they are the "
                    "untreated, give them the reference period, or there is no control group."
                )


def cells(rows: Evaluator, values: Mapping[str, Array]) -> Iterator[Grouping]:
    """The rows that share a dummy of each event study, which carries the level of their curves."""
    for term in rows.spec.constant:
        if len(term) in (1, 2) and rows.variables[term[0].code].is_event:
            codes = values[term[0].code]
            treated = values[term[1].code] if term[1:] else np.ones((len(codes), 1))
            if treated.shape == (len(codes), 1) and np.isin(treated, (0, 1)).all():
                yield Grouping(pd.factorize(np.where(treated[:, 0] == 1, codes, -1))[0])


def check_cohorts(rows: Evaluator, effects: Sequence[Factor]) -> None:
    """Refuse cohorts that change within the unit, which is whichever factor is not the time."""
    for variable in (v for v in rows.variables.values() if v.cohort is not None):
        times = [name for name in variable.columns.values() if name != variable.cohort]
        units = [
            factor
            for factor, parts in zip(effects, rows.groups)
            if not any(name in times for part in parts for name in part.columns.values())
        ]
        cohorts = Grouping(pd.factorize(rows.data[variable.cohort])[0])
        if units and not any(unit.rows.within(cohorts) for unit in units):
            unit = max(units, key=lambda factor: len(factor.rows))
            row = int(np.argmax(unit.rows.parents(cohorts)[unit.rows.codes] != cohorts.codes))
            raise DataError(
                f"The cohort {variable.cohort!r} changes within {unit.name} {unit.label(row)!r}. "
                "It is a unit's first treated period, so give it in all the unit's rows, before "
                "treatment too, or in none if it was never treated."
            )


def _starts(treated: Array, unit: Grouping, time: Array) -> int:
    """At how many times units start a treatment that then stays; none if it does not."""
    first = np.full(len(unit), np.inf)
    np.minimum.at(first, unit.codes[treated], time[treated])
    if not np.array_equal(treated, time >= first[unit.codes]):
        return 0
    return len(np.unique(first[np.isfinite(first) & (unit.sum(1.0 * ~treated) > 0)]))


def staggered_notes(
    design: Design, labels: Sequence[pd.Index], events: Sequence[EventTerm]
) -> list[str]:
    """A note on the treatments that two-way effects compare across cohorts."""
    terms, x = design.terms, design.x
    if not terms.absorbed or any(event.name.startswith("sunab(") for event in events):
        return []
    own = {j for event in events for j in event.columns.tolist()}
    columns = [(n, x.constant[:, j]) for j, n in enumerate(terms.constant) if j not in own]
    columns += zip(terms.varying, x.varying.T)
    binary = [
        (n, c) for n, c in columns if np.isin(c[:500], (0, 1)).all() and np.isin(c, (0, 1)).all()
    ]
    found = []
    for unit, period in itertools.permutations(range(len(design.factors)), 2):
        if labels[period].dtype.kind not in "ifM" or not (binary or events):
            continue
        codes = design.factors[period].codes
        time = np.argsort(np.argsort(labels[period]))[codes]
        found += [n for n, c in binary if _starts(c == 1, design.factors[unit], time) > 1]
        for event in (event for event in events if event.time not in terms.factors):
            rows = x.constant[:, event.columns[np.abs(event.places - event.start).argmin()]] != 0
            once = design.factors[unit].sum(1.0 * rows).max() == 1
            if once and np.ptp(time[rows]):
                found.append(event.name)
    return [
        f"Units start {name} at different times. Two-way effects then use those who are already "
        "treated as controls, which biases the estimate if the effect changes with time or by "
        "cohort. sunab(cohort, t) allows for that."
        for name in list(dict.fromkeys(found))[:1]
    ]
