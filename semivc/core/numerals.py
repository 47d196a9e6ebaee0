"""Values of an index as text."""

from __future__ import annotations

import math
from collections.abc import Iterable


def numerals(values: Iterable[float], span: float = 0.0, digits: int = 4) -> list[str]:
    """Values to `digits` figures of the `span` that they lie in, by default their own.

    So a year keeps its fraction, and a whole number all its digits.
    """
    values = [float(value) for value in values]
    span = span or max(values) - min(values) or math.inf
    words = []
    for value in values:
        shared, whole = (int(math.log10(max(abs(v), 1))) for v in (value / span, value))
        words.append(f"{value:.{min(max(digits + shared, whole + 1), 15)}g}")
    return words
