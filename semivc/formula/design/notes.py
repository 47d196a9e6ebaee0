"""What a summary says of the data: its units of time, lagged responses and gaps in an index."""

from __future__ import annotations

import numpy as np
import pandas as pd

from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.numerals import numerals
from semivc.formula.design.evaluate import Evaluator
from semivc.formula.expressions.panel import shifts_of
from semivc.formula.expressions.variables import Variable, columns_of
from semivc.smoothing.kinds import ceded_trends


def _time_notes(variables: list[Variable | None]) -> list[str]:
    origins = {v.name: v.origin for v in variables if v and v.origin is not None}
    return [
        f"{name} is measured in days since {origin}."
        if isinstance(origin, pd.Timestamp)
        else f"{name} is measured in days."
        for name, origin in origins.items()
    ]


def _lag_notes(rows: Evaluator) -> list[str]:
    """The bias of a lagged response beside effects of the unit."""
    own = set(columns_of([*rows.outcomes, *(s.source for s in shifts_of(rows.outcomes))]))
    terms = [rows.variables[e.code] for term in rows.spec.all_terms for e in term]
    terms += [rows.variables[name] for smooth in rows.spec.smooths for name in smooth.columns]
    lagged = [
        s.name for s in shifts_of(terms) if s.steps > 0 and own & {*s.source.columns.values()}
    ]
    if not (lagged and rows.spec.absorbed) or rows.endogenous:
        return []
    periods = rows.nobs / len(rows.factor(rows.groups[0]).rows)
    return [
        f"{lagged[-1]} is a lagged response beside fixed effects, which biases the coefficients "
        f"by an amount of order 1/T (Nickell's bias); here T is about {periods:.0f}. In a short "
        "panel, difference the model and instrument the lag with an earlier one."
    ]


def _gap_notes(design: Design) -> list[str]:
    """A note for each index whose range is mostly one gap. The thresholds change no estimate."""
    notes = []
    for name, u in zip(design.terms.index_columns, design.x.index.T):
        middle, span = (u.min() + u.max()) / 2, np.ptp(u)
        # Such a gap covers the middle half of the range, so a few rows usually rule it out.
        if (np.abs(u[:: len(u) // 1000 + 1] - middle) < 0.24 * span).any():
            continue
        upper = u > middle
        low, high = u[~upper].max(), u[upper].min()
        few = min(upper.sum(), (~upper).sum())
        if high - low <= 0.75 * span:
            continue
        between = " and ".join(numerals([low, high]))
        if few <= 0.02 * len(u):
            notes.append(
                f"No value of {name} lies between {between}, and the curves across "
                f"that gap rest on {few} rows. Check those for a missing-value code, or transform "
                "the index."
            )
        elif len(np.unique(u)) > 3:
            notes.append(
                f"No value of {name} lies between {between}, which is most of its "
                "range, so the data say nothing of the curves there. If it spans orders of "
                "magnitude, as doses do, use its logarithm."
            )
    return list(dict.fromkeys(notes))


def _shared_index_notes(design: Design) -> list[str]:
    terms, notes = design.terms, []
    for (j, position), owner in ceded_trends(design).items():
        index = terms.index_columns[terms.domains[terms.curve_index[j]].columns[position]]
        notes.append(
            f"{terms.varying[j]} leaves the trend in {index} to {terms.varying[owner]}. Only the "
            f"penalties divide any bend in {index} alone between them, so read them together."
        )
    return notes


def _frequency_notes(rows: Evaluator) -> list[str]:
    if rows.copies is None or rows.weight is None:
        return []
    return [
        f"By the frequency weights {rows.weight.name}, {rows.keep.sum():,} rows of the data stand "
        f"for {rows.nobs:,} observations."
    ]


def _survey_notes(rows: Evaluator, design: Design) -> list[str]:
    """The strata, and any sampling units that have no row here."""
    if design.sampled is None:
        return []
    strata = design.strata or Grouping(np.zeros(design.nobs, int))
    left, sampled = (
        len(design.clusters),
        round((design.sampled / strata.sizes[strata.codes]).sum()),
    )
    notes = (
        [f"The errors allow for {len(strata):,} strata of {rows.strata.name}."]
        if rows.strata
        else []
    )
    if left < sampled and rows.ways:
        notes.append(
            f"{left:,} of the {sampled:,} sampling units have rows in this fit. The errors count "
            "them all, as for a subpopulation."
        )
    return notes


def data_notes(rows: Evaluator, design: Design) -> list[str]:
    """All of them, after those that arose as the rows were evaluated."""
    times = _time_notes([*rows.numeric, *rows.coded, rows.time])
    weights = [*_frequency_notes(rows), *_survey_notes(rows, design)]
    indices = [*_gap_notes(design), *_shared_index_notes(design)]
    return [*rows.notes, *weights, *_lag_notes(rows), *times, *indices]
