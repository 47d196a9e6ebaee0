"""Ordered categories by the cumulative logit."""

from __future__ import annotations

from collections.abc import Sequence

from semivc.core.families import Family


class Ordinal(Family):
    """P(y <= j) = expit(threshold_j - eta). The response holds the codes 0, ..., K - 1."""

    key = "ordinal"
    ordered = carries_level = True

    def __init__(self, labels: Sequence[object] = ()) -> None:
        super().__init__("gaussian")
        self.labels = tuple(labels)

    def with_levels(self, labels: Sequence[object]) -> Ordinal:
        return Ordinal(labels)
