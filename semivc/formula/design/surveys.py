"""A survey's strata and units, counted before any row was left out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, listing
from semivc.formula.data import factors
from semivc.formula.data.columns import Columns, complete, plain_rows
from semivc.formula.design.evaluate import Evaluator
from semivc.formula.design.row_options import option_variables
from semivc.formula.expressions.variables import Variable, columns_of


def _whole_sample(rows: Evaluator) -> tuple[list[Variable], Columns, int, Array]:
    """The variables of the strata and the units, their columns in all of the sample, its size, and
    the positions of the rows that are fitted."""
    own, kept = [*filter(None, [rows.strata]), *rows.ways], np.flatnonzero(rows.keep)
    if (subset := rows.subset) is not None and subset.survey is not None:
        options, ways, vectors = option_variables(subset.survey, subset.whole)
        own = [*options.values(), *ways]
        columns = {n: vectors[n] if n in vectors else subset.whole.read(n) for n in columns_of(own)}
        return own, columns, len(subset.whole), subset.rows[kept]
    return own, {name: rows.columns[name] for name in columns_of(own)}, len(rows.keep), kept


def _factor(variables: Sequence[Variable], data: Columns, nobs: int) -> factors.Factor:
    return factors.factor([v.name for v in variables], [v.raw(data) for v in variables], nobs)


def design_of(rows: Evaluator) -> tuple[Grouping | None, Array | None]:
    """Each fitted row's stratum, and the number of units that were drawn in it.

    A unit that a subpopulation misses still counts, as its score of zero is part of the variance.
    """
    if len(rows.ways) == 2 and rows.strata:
        raise SemivcError("survey_strata= takes one column in groups=: the primary sampling units.")
    if len(rows.ways) == 2 or (rows.groups and not rows.ways):
        if rows.strata:
            raise SemivcError(
                "Beside fe(...), survey_strata= needs groups= to name the primary sampling units."
            )
        return None, None
    variables, columns, size, kept = _whole_sample(rows)
    known = complete(columns.values(), size)
    data, count, kept = plain_rows(columns, known), int(known.sum()), (np.cumsum(known) - 1)[kept]
    units = _factor(variables, data, count).rows if rows.ways else Grouping(np.arange(count))
    if not rows.strata:
        return None, np.full(len(kept), len(units))
    strata = _factor(variables[:1], data, count)
    sampled, codes = np.bincount(units.parents(strata.rows)), strata.rows.codes[kept]
    if lonely := strata.labels[np.unique(codes[sampled[codes] == 1])].tolist():
        raise DataError(
            f"The stratum {listing(lonely, 4)} of {strata.name!r} has only one sampling unit, so "
            "its variance cannot be estimated. Merge it with a similar stratum. To analyse part of "
            "a survey, pass all of it with subset=."
        )
    return strata.rows.take(kept), sampled[codes]
