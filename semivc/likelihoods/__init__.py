"""Response distributions, a file for each. All are imported here, so that they register."""

from __future__ import annotations

import copy
import importlib
import pkgutil
from collections.abc import Sequence
from typing import Any

from statsmodels.genmod import families as sm

from semivc.core.families import LINKS, Family
from semivc.errors import SemivcError, choose, listing
from semivc.likelihoods.binomial import Binomial
from semivc.likelihoods.censored import CensoredNormal
from semivc.likelihoods.exponential import Exponential
from semivc.likelihoods.hazard import Hazard
from semivc.likelihoods.parts import Distributional
from semivc.likelihoods.registry import FAMILIES

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

NAMED = {
    "gaussian": sm.Gaussian,
    "binomial": sm.Binomial,
    "poisson": sm.Poisson,
    # The canonical inverse link lets a smooth predictor cross zero; the log link cannot fail.
    "gamma": lambda: sm.Gamma(sm.links.Log()),
}


def _of(family: Any) -> Family:
    if isinstance(family, type) and issubclass(family, sm.Family):
        family = family()
    if isinstance(family, sm.Binomial):
        family = copy.deepcopy(family)
        family.n = 1  # a GLM leaves the trials of its own rows here
        return Binomial(family)
    if isinstance(family, sm.Family):
        return Exponential(copy.deepcopy(family))
    word = choose("family", family.lower() if isinstance(family, str) else family, NAMED | FAMILIES)
    return FAMILIES[word]() if word in FAMILIES else _of(NAMED[word]())


def _linked(family: Family, link: Any, given: Any) -> Family:
    """The family with a link of that name. `given` is what the user called the family."""
    name = link.lower() if isinstance(link, str) else link
    if name not in family.link_names:
        raise SemivcError(
            f"link={link!r} does not suit the {family.name} family. Choose from "
            f"{listing(family.link_names)}."
        )
    other = family.with_link(name)
    if isinstance(given, sm.Family):
        allowed = (other.link_name, _of(type(given)).link_name)
        if family.link_name not in allowed:
            raise SemivcError(
                f"The family has the {family.link_name} link already, and link={link!r} names "
                "another. Give one of them."
            )
    return other


def family_for(
    family: Any,
    censored: str | None = None,
    link: Any = None,
    bounds: Sequence[float | None] = (None, None),
) -> Family:
    """The family that a user named. `censored` is the side, if the model has censoring."""
    found = _of(family) if link is None else _linked(_of(family), link, family)
    if censored is None:
        return found
    if not found.linear:
        option = "event=" if tuple(bounds) == (None, None) else "limits="
        raise SemivcError(
            f"{option} is for a Gaussian response. Model the logarithm of a survival time or an "
            "amount, instead of choosing a family or a link."
        )
    return CensoredNormal(censored, bounds)


def from_state(state: dict[str, Any]) -> Family:
    """The inverse of `Family.state`."""
    if "parts" in state:
        return Distributional(from_state(state["base"]), state["parts"])
    if "key" in state:
        kinds = FAMILIES | {CensoredNormal.key: CensoredNormal, Hazard.key: Hazard}
        found = kinds[state["key"]](**state["arguments"])
        return _linked(found, state["link"], None) if "link" in state else found
    # Formats 1 and 2 may name a deprecated alias, such as inverse_power.
    name = state["link"].lower().replace("_", "").replace("nbinom", "negativebinomial")
    link = LINKS[name](**state["link_arguments"])
    return _of(getattr(sm, state["name"])(link, check_link=False, **state["arguments"]))
