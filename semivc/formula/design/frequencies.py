"""Frequency weights. The rows are listed, so that every estimator is exact for them."""

from __future__ import annotations

from semivc.core import limits, memory
from semivc.covariance import KNOWN, STRUCTURES
from semivc.errors import DataError, SemivcError
from semivc.formula.design.evaluate import Evaluator

_SMALLER = (
    "A row is fitted once for each unit of its frequency. For population counts use "
    "weight_type='sampling'; for a binary response, cbind(successes, failures)."
)


def list_rows(rows: Evaluator, cov_struct: str) -> None:
    """Repeat each row as often as its weight says, before anything is learnt from the rows."""
    assert rows.weight is not None
    if rows.panel or STRUCTURES.get(cov_struct, KNOWN).timed:
        what = "A lag, lead or difference" if rows.panel else f"cov_struct={cov_struct!r}"
        raise SemivcError(
            f"{what} needs one row for each unit and time, and frequency weights stand for "
            "several. If a weight counts whole units, list them, each with an id of its own."
        )
    counts, name = rows.vector(rows.weight), rows.weight.name
    whole = counts.round()
    # A count that was computed, as a share times a total, may be some eps from whole.
    if (broken := abs(counts - whole) > 1e-9 * counts).any():
        raise DataError(
            f"The frequency weights {name!r} include {counts[broken][0]:.12g}, but count rows. "
            "Give whole numbers, or use weight_type='sampling' or 'precision'."
        )
    total = int(whole.sum())
    width = len(rows.columns) + len(rows.variables)
    limits.check(total, limits.MAX_CELLS // width, f"rows, the sum of {name!r}", _SMALLER)
    # Each variable is copied as it is repeated, evaluated, sorted and coded.
    memory.require(4 * total * width, f"the {total:,} rows that {name!r} counts", _SMALLER)
    rows.repeat(whole.astype(int))
