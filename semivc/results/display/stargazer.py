"""What other packages' tables need to be told about a result."""

from __future__ import annotations

import math
from typing import Any


def tell_stargazer(results_class: type) -> None:
    """Give stargazer, if it is installed, its own reader for our results.

    Its reader for statsmodels takes the residual error from ``resid``, which here holds the
    cluster effects too, and is gone after ``remove_data``.
    """
    try:
        from stargazer.stargazer import RESULTS_CLASSES
        from stargazer.translators.statsmodels import statsmodels_map
    except ImportError:
        return

    def read(res: Any) -> dict[str, Any]:
        limits = res.conf_int()
        return {key: getattr(res, name, None) for key, name in statsmodels_map.items()} | {
            "dependent_variable": res.model.endog_names,
            "cov_names": res.params.index.to_numpy(),
            "conf_int_low_values": limits[0],
            "conf_int_high_values": limits[1],
            "resid_std_err": math.sqrt(res.scale)
            if res._state.family.scale_name == "Residual"
            else None,
        }

    RESULTS_CLASSES[results_class] = read
