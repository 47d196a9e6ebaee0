"""Predictions for a Dask DataFrame, which are computed only when they are asked for."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivc.formula.data.columns import complete
from semivc.formula.data.frames import open_frame
from semivc.formula.expressions.variables import columns_of
from semivc.partitions.refusals import refuse
from semivc.results.digest import Digest
from semivc.results.fitted import Fitted
from semivc.results.prediction.newdata import ChosenEffects
from semivc.results.prediction.predictions import Predictions


def _predicted(
    rows: pd.DataFrame, fitted: Fitted, needed: list[Any], keywords: dict[str, Any]
) -> pd.Series:
    frame = open_frame(rows)
    if not complete(map(frame.read, needed), len(rows)).any():
        return pd.Series(np.nan, rows.index)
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
    needed = columns_of(v for v in variables if not v.name.endswith("="))
    for name in needed:
        empty.read(name)
    sent = dask.delayed(fitted.without_data({}), traverse=False)
    return data.map_partitions(_predicted, sent, needed, keywords, meta=(None, float))
