"""Response distributions with their log densities: a file for each, and a line here."""

from __future__ import annotations

from typing import Any

from semivc.core.families import NAMED, Family
from semivc.errors import SemivcError, choose
from semivc.likelihoods.censored import CensoredNormal
from semivc.likelihoods.exponential import Exponential
from semivc.likelihoods.negbin import NegativeBinomial
from semivc.likelihoods.ordinal import Ordinal

FAMILIES: dict[str, type[Family]] = {
    "negbin": NegativeBinomial,
    "ordinal": Ordinal,
}


def family_for(family: Any, censored: str | None = None) -> Family:
    """The family that a user named. `censored` is the side, if the model has ``event=``."""
    word = family.lower() if isinstance(family, str) else None
    if word is not None:
        choose("family", word, [*NAMED, *FAMILIES])
    found = FAMILIES[word]() if word in FAMILIES else Exponential(family)
    if censored is None:
        return found
    if not found.linear:
        raise SemivcError(
            "event= is for a Gaussian response. Model the logarithm of a survival time instead "
            "of choosing a family."
        )
    return CensoredNormal(choose("censored", censored, ["right", "left"]))


def from_state(state: dict[str, Any]) -> Family:
    """The inverse of `Family.state`."""
    kinds = FAMILIES | {CensoredNormal.key: CensoredNormal}
    if "key" in state:
        return kinds[state["key"]](**state["arguments"])
    return Exponential.from_state(state)
