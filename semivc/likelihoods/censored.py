"""The censored normal (Tobit) likelihood."""

from __future__ import annotations

from semivc.core.families import Family


class CensoredNormal(Family):
    """A Gaussian response of which some rows give only a bound."""

    key = "censored"

    def __init__(self, side: str = "right") -> None:
        super().__init__("gaussian")
        self.side = side
