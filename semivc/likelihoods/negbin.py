"""The negative binomial with its dispersion estimated."""

from __future__ import annotations

from semivc.core.families import Family, sm


class NegativeBinomial(Family):
    """Counts with variance mean + mean^2 / theta, and a log link."""

    key = "negbin"

    def __init__(self) -> None:
        super().__init__(sm.NegativeBinomial(alpha=1.0))
