"""Fan and Gijbels' (1994) unbiased transformation of a right-censored response."""

from __future__ import annotations

import numpy as np

from semivc.core.linalg import Array


def transform(y: Array, observed: Array) -> Array:
    """Synthetic responses with the conditional mean of the uncensored one.

    With G the Kaplan-Meier survival function of the censoring time and I(y) the integral of
    1 / G up to y, a row becomes (1 + a) I(y), less a y / G(y) if it was observed. The weight
    a is their recommended one: the largest that moves no observed response down. Responses
    are measured from their minimum, so the result does not depend on the origin.
    """
    origin = y.min()
    times, at = np.unique(y - origin, return_inverse=True)
    censored = np.bincount(at, ~observed)
    # A response censored at t is known to exceed t, so events at t leave the risk set first.
    at_risk = len(y) - np.cumsum(np.bincount(at)) + censored
    before = np.concatenate([[1.0], np.cumprod(1 - censored / np.maximum(at_risk, 1))[:-1]])
    integral = np.cumsum(np.diff(times, prepend=0.0) / before)
    excess, gap = integral - times, times / before - integral
    usable = (np.bincount(at, observed) > 0) & (gap > 1e-9 * times[-1])
    weight = float((excess[usable] / gap[usable]).min()) if usable.any() else 0.0
    return origin + integral[at] + weight * np.where(observed, -gap[at], integral[at])


def describe(y: Array, observed: Array) -> tuple[str, ...]:
    """Notes for the summary on what the transformation did and assumes."""
    note = (
        f"{(~observed).sum()} of {len(y)} responses are right-censored. All were transformed as in "
        "Fan and Gijbels (1994), which assumes censoring unrelated to the response and covariates."
    )
    if not observed[y == y.max()].all():
        note += (
            " The largest is censored, so the model is for the mean of the response capped at "
            f"{y.max():.4g}."
        )
    return (note,)
