"""What a result keeps of its rows for marginal means, baselines and averages of curves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.formula.outline import TypicalColumn
from semivc.formula.sample import StoredColumn
from semivc.inference.averages import Spread
from semivc.partitions.local import Reader
from semivc.partitions.passes import Partition, Passes
from semivc.results.digest import Digest
from semivc.results.fitted import Fitted
from semivc.results.margins.scenarios import as_column, as_numbers
from semivc.smoothing.smooth import Smooth


def _typical(
    partition: Partition,
    reader: Reader,
    like: Mapping[Any, pd.Series],
    cells: list[tuple[Smooth, Array]],
) -> dict[str, Any]:
    """The sums of some columns, and points that stand for the rows along each index."""
    design = reader.design(partition)
    spreads = [
        Spread.of_rows(basis.wrapped(domain.points(design.x.index)), np.ones(design.nobs), breaks)
        for domain, (basis, breaks) in zip(design.terms.domains, cells)
    ]
    return {
        "sums": {name: as_numbers(partition.rows[name], own).sum() for name, own in like.items()},
        "spreads": tuple(([own.points], [own.weights * design.nobs]) for own in spreads),
    }


def kept_figures(fitted: Fitted, passes: Passes, reader: Reader) -> dict[str, Any]:
    """What a `Digest` keeps of the rows. The sample has their levels and their extremes."""
    digest, domains = Digest(fitted), range(len(fitted.terms.domains))
    columns: dict[Any, TypicalColumn] = dict(digest.columns)
    like = {name: own.values.series() for name, own in columns.items() if not own.factor}
    cells = [digest.cells(i) for i in domains]
    found = passes.summed("averages", _typical, reader, like, cells)
    for name, own in like.items():
        three = as_numbers(own, own).copy()
        three[1] = mean = found["sums"][name] / fitted.fit.statistics.nobs
        three[1] *= abs(mean) > 1e-12 * np.ptp(three)
        columns[name] = replace(columns[name], values=StoredColumn.of(as_column(three, own)))
    spreads = (
        Spread.of_rows(np.concatenate(points), np.concatenate(weights), breaks)
        for (points, weights), (_, breaks) in zip(found["spreads"], cells)
    )
    return {"columns": columns, "spreads": tuple(spreads)}
