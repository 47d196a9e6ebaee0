"""Stated limits, checked before the memory is asked for."""

from __future__ import annotations

from semivc.core import memory
from semivc.errors import DataError

MAX_CURVES = 200
MAX_RANDOM = 30
MAX_COLUMNS = 3000
MAX_CELLS = 250_000_000
MAX_LEVEL_CELLS = 50_000_000
MAX_CROSSED = 6000
MAX_TIMES = 200
MAX_REML_TIMES = 20
# The observed information costs a gradient for each variance parameter, and is found for so many.
FEW_VARIANCES = 21


def check(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a request for more than `limit` of `what`."""
    if count > limit:
        raise DataError(f"This needs {count:,} {what}; the limit is {limit:,}. {remedy}")


def check_columns(nobs: int, curves: int, others: int, widest: str) -> None:
    """Refuse a design that is too wide, naming its widest term."""
    remedy = (
        f"The widest term is {widest!r}. Merge its levels, or make it the cluster with "
        "(1|g) or fe(g)."
    )
    check(curves, MAX_CURVES, "curves", remedy)
    check(curves + others, MAX_COLUMNS, "columns", remedy)
    check(nobs * (curves + others), MAX_CELLS, "cells (rows times columns)", remedy)
    memory.require(1.3 * nobs * (curves + others), "its columns", remedy)
