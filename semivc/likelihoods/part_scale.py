"""What a further predictor stands for, so that its results can be labelled as the mean's are."""

from __future__ import annotations

from typing import Any, NoReturn

from statsmodels.genmod.families import links

from semivc.core.families import Family
from semivc.core.supports import POSITIVE, PROPORTIONS
from semivc.errors import SemivcError
from semivc.likelihoods.parts import Distributional
from semivc.likelihoods.zeros import ZEROS


class PartScale(Family):
    """The link and the range of one part of a model. Only the whole has a density."""

    key = "part"

    def __init__(self, family: Family, part: str) -> None:
        self.part, self.name = part, part.capitalize()
        if part in ZEROS:
            self.link, self.support, self.quantity = links.Logit(), PROPORTIONS, ZEROS[part].chance
        else:
            base = family.base if isinstance(family, Distributional) else family
            self.link, self.support = links.Log(), POSITIVE
            self.quantity = str(base.dispersion_name)

    @property
    def observed(self) -> bool:
        """Whether the rows show it directly, as their zeros do a hurdle's chance."""
        return self.part == "hurdle"

    def mean_of(self, response: str) -> str:
        if self.part in ZEROS:
            return f"probability of {self.quantity} in {response}"
        return f"{self.quantity} of {response}"

    def predictor_of(self, response: str) -> str:
        """The linear predictor, in words."""
        if self.part in ZEROS:
            return f"log odds of {self.quantity}"
        return f"log {self.mean_of(response)}"

    def refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise SemivcError(
            f"The {self.part} is one part of a model, and has no likelihood or residuals of its "
            "own. Ask the whole result."
        )

    derivatives = normaliser = draw = working = refuse
