"""What every group of a result's methods shares."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import pandas as pd

from semivc.core.design import Design, Terms
from semivc.core.linalg import Array
from semivc.formula.outline import Fingerprint, Outline
from semivc.formula.state import ModelState
from semivc.inference.record import Fit, RowResults


class Fitted:
    """A fit, with the model state that labels it and the seed of its simulated critical values."""

    _fit: Fit
    _state: ModelState
    _seed: int
    model: Any

    @property
    def _terms(self) -> Terms:
        return self._state.recipe.layout.terms

    @cached_property
    def _outline(self) -> Outline:
        if (sample := self._state.sample) is None:  # format 1 had one factor at most
            count = len(self._terms.factors)
            return Outline(self._fit.cluster_sizes[:count], ((),) * count)
        return Outline.of(sample.design)

    @cached_property
    def _response(self) -> Fingerprint | None:
        sample = self._state.sample
        return None if sample is None else Fingerprint.of_sample(sample)

    def _by_row(self, values: Callable[[Design, RowResults], Array]) -> pd.Series | None:
        sample, rows = self._state.sample, self._fit.rows
        if sample is None or rows is None:
            return None
        return pd.Series(sample.in_input_order(values(sample.design, rows)), index=sample.labels)
