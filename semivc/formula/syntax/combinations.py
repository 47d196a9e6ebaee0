"""Linear combinations of named coefficients, such as ``"x1 + x1:z1"`` or ``"a = 2 * b"``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from patsy import DesignInfo, PatsyError

from semivc.core.linalg import Array
from semivc.errors import SemivcError, suggestion


def restrictions(text: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of R b = q, from anything that statsmodels' tests accept."""
    try:
        constraint = DesignInfo(list(names)).linear_constraint(text)
    except (PatsyError, ValueError, AssertionError) as error:
        reason = getattr(error, "message", error)
        raise SemivcError(
            f"{text!r} is not a coefficient or a linear combination of them ({reason}). "
            f"{suggestion(text, names)}"
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def combination(name: Any, names: Sequence[str]) -> Array:
    """The weight of each coefficient in a name, a sum of names, or a mapping from names."""
    if isinstance(name, Mapping):
        return sum(
            (weight * combination(key, names) for key, weight in name.items()), np.zeros(len(names))
        )
    if not isinstance(name, str):
        raise SemivcError(f"Name the curve as text, not {name!r}. {suggestion(name, names)}")
    for spell in (str, lambda text: text.replace(" ", "")):
        if (found := [spell(known) == spell(name) for known in names]).count(True) == 1:
            return np.array(found, float)
    weights, constants = restrictions(name, names)
    if len(weights) > 1 or constants.any():
        raise SemivcError(f"{name!r} is not one combination. Write a sum such as 'x1 + 2 * x2'.")
    return weights[0]
