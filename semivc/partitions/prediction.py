"""Predictions for a Dask DataFrame, which are computed only when they are asked for."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivc.formula.data.columns import complete, plain_rows
from semivc.formula.data.frames import open_frame
from semivc.formula.design.row_options import EXPOSURE, OFFSET
from semivc.formula.expressions.variables import Variable, columns_of
from semivc.partitions.refusals import refuse
from semivc.results.digest import Digest
from semivc.results.fitted import Fitted
from semivc.results.prediction.newdata import ChosenEffects
from semivc.results.prediction.predictions import Predictions

# So many rows of each partition show whether an expression reads other rows.
_CHECKED = 200


def _predicted(
    rows: pd.DataFrame, fitted: Fitted, needed: list[Variable], keywords: dict[str, Any]
) -> pd.Series:
    from semivc.partitions.learning import check_rowwise

    frame = open_frame(rows)
    columns = {name: frame.read(name) for name in columns_of(needed)}
    if not (keep := complete(columns.values(), len(rows))).any():
        return pd.Series(np.nan, rows.index)
    keep[np.flatnonzero(keep)[_CHECKED:]] = False
    some = pd.DataFrame(plain_rows(columns, keep))
    for variable in needed:
        check_rowwise(variable, some)
    return Predictions(fitted, Digest(fitted)).predict(rows, **keywords).rename(None)


def predict(fitted: Fitted, data: Any, **keywords: Any) -> Any:
    """A Dask Series with the index of `data`. The keywords are those of `Results.predict`."""
    import dask

    which, recipe = keywords["which"], fitted.state.recipe
    table = which == "terms" or (
        fitted.state.family.categories and which not in ("linear", "score")
    )
    refuse({"lags": recipe.panel}, "They reach across partitions. Predict from a pandas frame.")
    refuse(
        {f"which={which!r} in this model": table, "transform=False": not keywords["transform"]},
        "Use data.map_partitions with a function that calls predict.",
    )
    arrays = {f"an array as {n}=": np.ndim(keywords[n]) for n in ("offset", "exposure")}
    refuse(arrays, "Give a number, or leave it to the frame's own column.")
    effects = ChosenEffects.named(fitted.terms, keywords["random_effects"])
    # A missing column is refused now, and not when the predictions are computed.
    empty = open_frame(data._meta)
    variables = recipe.needed(bool(effects.factors or effects.average)).values()
    needed = [v for v in variables if v.name not in (OFFSET, EXPOSURE)]
    needed += [part for k in effects.factors for part in recipe.factors[k]]
    for name in columns_of(needed):
        empty.read(name)
    sent = dask.delayed(fitted.without_data({}), traverse=False)
    return data.map_partitions(_predicted, sent, needed, keywords, meta=(None, float))
