"""The options of `plot` that say how curves and surfaces are drawn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from semivc.core.options import check_alpha, check_flag, check_number
from semivc.errors import SemivcError, choose
from semivc.reports.figures import canvas

AUTO = "auto"


@dataclass(frozen=True)
class Look:
    """The keywords of ``plot``, which documents them. `ratios` stands for ``exponentiate``."""

    alpha: float = 0.05
    kind: str = "both"
    reference: Any = AUTO
    constant: Any = False
    residuals: Any = False
    distribution: str | None = "rug"
    notes: bool = True
    ratios: bool = False

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        choose("kind", self.kind, ["both", "simultaneous", "pointwise"])
        check_flag("notes", self.notes)
        if self.distribution is not None:
            choose("distribution", self.distribution, ["rug", "histogram"])
        for name, word in (("constant", "linear"), ("residuals", "bins")):
            if not isinstance(value := getattr(self, name), str):
                check_flag(name, value)
            elif value != word:
                raise SemivcError(f"{name}={value!r}: give True, False or {word!r}.")
        if self.reference is not None and not self._automatic:
            check_number("reference", self.reference)
            if self.ratios and self.reference <= 0:
                raise SemivcError(
                    f"reference={self.reference!r} is not a ratio. With exponentiate=True, no "
                    "effect is 1."
                )

    @property
    def _automatic(self) -> bool:
        return isinstance(self.reference, str) and self.reference == AUTO

    @property
    def kinds(self) -> tuple[str, ...]:
        """The bands to draw, the widest first."""
        return ("simultaneous", "pointwise") if self.kind == "both" else (self.kind,)

    def band_name(self, kind: str) -> str:
        """A band with its coverage."""
        return f"{canvas.percent(self.alpha)} {kind}"

    def null(self, has_one: bool) -> float | None:
        """The value to compare with. By default that of no effect, if the axis `has_one`."""
        if self._automatic:
            return float(self.ratios) if has_one else None
        return None if self.reference is None else float(self.reference)
