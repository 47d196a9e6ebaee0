"""One fit across the partitions of a Dask DataFrame.

    model.py        the steps below, in order
    reading.py      the columns that are used, and for what
    shuffle.py      the used columns, moved once so that each cluster lies in one partition
    learning.py     the formula's centres and scales, from all the rows
    sample.py       a small sample with every level and extreme, on which the columns are laid out
    local.py        what a worker adds up for its own partition
    fitting.py      the search for the estimates, on those sums
    record.py       the errors, and the record of the fit
    digest.py       the means that a result keeps in place of its rows

Dask schedules, shuffles and retries. It is imported only when it is given a frame.
"""

from __future__ import annotations

from typing import Any

from semivc.formula.data.frames import library_of
from semivc.partitions.prediction import predict
from semivc.results.prediction.predictions import LAZY

LAZY["dask"] = predict


def is_dask(data: Any) -> bool:
    """Whether some data are a Dask collection."""
    return library_of(data) == "dask"
