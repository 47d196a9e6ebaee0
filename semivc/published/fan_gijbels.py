"""Fan and Gijbels' (1994) unbiased transformation of a randomly censored response."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.likelihoods import family_for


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


def transformed(design: Design) -> Design:
    """The uncensored Gaussian design that stands in for a censored one."""
    assert design.observed is not None
    sign = -1 if design.family.censoring == "left" else 1
    endog = sign * transform(sign * design.endog, design.observed)
    return replace(design, endog=endog, family=family_for("gaussian"), observed=None)


def describe(design: Design) -> tuple[str, ...]:
    """Notes for the summary on what the transformation did and assumes."""
    y, observed, side = design.endog, design.observed, design.family.censoring or "right"
    assert observed is not None
    note = (
        f"{(~observed).sum()} of {len(y)} responses are {side}-censored. All were transformed "
        "as in Fan and Gijbels (1994), which assumes censoring unrelated to the response and "
        "covariates."
    )
    word, end = ("largest", y.max()) if side == "right" else ("smallest", y.min())
    if not observed[y == end].all():
        note += (
            f" The {word} is censored, so the model is for the mean of the response capped at "
            f"{end:.4g}."
        )
    return (note,)


def cautions(design: Design) -> list[str]:
    """A warning if the censoring looks like a limit: many rows beyond which next to nothing
    was observed."""
    y, observed = design.endog * (-1 if design.family.censoring == "left" else 1), design.observed
    assert observed is not None
    beyond = y[~observed] >= np.quantile(y[observed], 0.99)
    if beyond.sum() < max(0.02 * len(y), 0.3 * len(beyond), 3):
        return []
    return [
        f"The censoring looks like a fixed limit: {beyond.sum()} of the {len(beyond)} censored "
        "rows lie at the end of the observed responses. The Fan-Gijbels transformation assumes "
        "random censoring, and shrinks coefficients towards zero here. Use the censored normal "
        "likelihood: the default method, with a bar term or groups= for any clusters."
    ]
