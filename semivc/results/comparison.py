"""Fitted models side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from semivc.errors import SemivcError, warn


def compare(results: Mapping[str, Any] | Sequence[Any]) -> pd.DataFrame:
    """Compare fitted models by size, likelihood and information criteria.

    Parameters
    ----------
    results : dict or list of results
        semivc's or statsmodels'. A dict's keys name the rows.

    Returns
    -------
    DataFrame
        A row a model: ``method``, ``nobs``, ``edf``, ``scale``, ``llf``, ``aic``, ``bic``, and
        ``delta_aic`` from the best. That is NaN, with a warning, unless all the models were
        fitted to the same response values.
    """
    if not isinstance(results, (Mapping, Sequence)) or not len(results):
        raise SemivcError("compare takes a list or a dict of fitted results.")
    named = (
        results
        if isinstance(results, Mapping)
        else {f"({i + 1})": r for i, r in enumerate(results)}
    )
    rows, responses = [], []
    for res in named.values():
        ours = hasattr(res, "edf")
        rows.append(
            {
                "method": res.method if ours else type(res.model).__name__,
                "nobs": int(res.nobs),
                "edf": res.edf if ours else len(res.params),
                **{name: float(getattr(res, name)) for name in ("scale", "llf", "aic", "bic")},
            }
        )
        if res.model.endog is not None:
            responses.append(np.sort(res.model.endog))
    frame = pd.DataFrame(rows, index=list(named))
    same = frame["nobs"].nunique() == 1 and all(np.allclose(y, responses[0]) for y in responses)
    if not same:
        warn(
            "The models were fitted to different rows or responses, so their likelihoods do not "
            "compare. Refit them on the same rows."
        )
    return frame.assign(delta_aic=frame["aic"] - frame["aic"].min() if same else np.nan)
