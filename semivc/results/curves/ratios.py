"""Effects on a logarithmic scale as odds, rate and hazard ratios."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from semivc.core.options import check_flag
from semivc.errors import SemivcError, warn
from semivc.formula.state import ModelState
from semivc.likelihoods.hazard import Hazard

_LOGGED = re.compile(r"(np\.|numpy\.)?log\(.*\)")
_LIMITS = ["estimate", "lower", "upper", "band_lower", "band_upper"]


def name_for_link(link: str, response: str, counts: bool) -> str:
    """What the exponential of an effect is. A link on which it means nothing is refused."""
    if link == "identity":
        if not _LOGGED.fullmatch(response):
            warn(
                f"exponentiate=True gives ratios only if {response!r} is a natural logarithm. If "
                "it is not, leave that out."
            )
        return "ratio"
    names = {"logit": "odds ratio", "cloglog": "hazard ratio"}
    names["log"] = "rate ratio" if counts else "ratio"
    if link not in names:
        raise SemivcError(
            f"Under the {link} link the exponential of an effect is not a ratio. Leave out "
            "exponentiate; get_margeff() gives effects on the response's scale."
        )
    return names[link]


def ratio_name(state: ModelState, exponentiate: bool, strict: bool = False) -> str:
    """The same for a model; empty unless the exponentials are asked for.

    With `strict`, a response that is not plainly a logarithm is refused, and not just doubted.
    """
    check_flag("exponentiate", exponentiate)
    if not exponentiate:
        return ""
    family, response = state.family, state.recipe.layout.terms.response
    if strict and family.link_name == "identity" and not _LOGGED.fullmatch(response):
        raise SemivcError(
            f"A curve is a difference in {response!r}, so its exponential is not a ratio. Leave "
            "out exponentiate. For ratios use a log link, or write the response as log(...)."
        )
    if isinstance(family, Hazard):
        return "hazard ratio"
    if family.categories and family.link_name == "cloglog":
        return "inverse hazard ratio"  # A positive effect lowers the hazard of stopping.
    counts = family.support.discrete and not family.takes_trials
    return name_for_link(family.link_name, response, counts)


def exponentiated(frame: pd.DataFrame) -> pd.DataFrame:
    """Estimates and limits as exponentials, with errors by the delta method."""
    with np.errstate(over="ignore", invalid="ignore"):
        found = frame.assign(**{key: np.exp(frame[key]) for key in _LIMITS if key in frame})
        return found.assign(se=found["estimate"] * frame["se"]) if "se" in frame else found
