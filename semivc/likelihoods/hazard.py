"""Cox's model, as results see it. Its likelihood is not a sum over rows: see `engine.hazards`."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from statsmodels.genmod.families import links

from semivc.core.families import Family, Response
from semivc.core.linalg import Array
from semivc.core.supports import NON_NEGATIVE
from semivc.errors import SemivcError


class Hazard(Family):
    """The predictor is the logarithm of a row's hazard over the baseline."""

    key, name, link, support = "cox", "Cox", links.Log(), NON_NEGATIVE
    carries_level, level_holder = True, "the baseline hazard"
    substitute = "a Poisson model of rows that are split by time"

    def state(self) -> dict[str, Any]:
        return {"key": self.key, "arguments": {}}

    def check(self, y: Array, name: str) -> None:
        """Times are checked with their status, as the formula is read."""

    def at_edge(self, response: Response, eta: Array) -> Array:
        return np.zeros(len(eta), bool)

    def mean_of(self, response: str) -> str:
        return "relative hazard"

    def why_not_absorbed(self) -> str:
        return (
            "Under Surv(...), write strata(g) in place of fe(g): each level gets its own baseline."
        )

    def refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise SemivcError(
            "This needs each row's own distribution, and Cox's model gives only ratios of hazards. "
            "See predict_survival() and martingale_residuals."
        )

    derivatives = normaliser = draw = working = refuse
