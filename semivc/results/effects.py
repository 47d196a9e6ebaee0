"""Random and fixed effects and variance components, by factor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from semivc.results.base import Fitted


class EffectResults(Fitted):
    """The part of a result that describes its grouping factors."""

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random effects; empty without a bar term."""
        names = list(self._terms.random)
        return pd.DataFrame(self._fit.cov_re.copy(), index=names, columns=names)

    def _by_cluster(self, values: Any, names: Sequence[str]) -> pd.DataFrame:
        frame = pd.DataFrame(values, index=self._state.recipe.group_labels, columns=list(names))
        return frame if frame.index.inferred_type.startswith("mixed") else frame.sort_index()

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects, a row a cluster; no columns without a bar term."""
        return self._by_cluster(
            self._fit.effects[0].copy() if self._terms.random else None, self._terms.random
        )

    @property
    def fixed_effects(self) -> pd.Series | None:
        """Each cluster's own intercept under ``fe(g)``; otherwise None."""
        level = self._fit.level
        return (
            None
            if level is None
            else self._by_cluster(self._fit.effects[0] + level.value, ["effect"])["effect"]
        )
