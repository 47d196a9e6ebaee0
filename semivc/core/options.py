"""The options of a fit, checked once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from semivc.errors import SemivcError, choose

KERNEL_OPTIONS = ("bandwidth", "pilot_bandwidth", "kernel", "degree")
SPLINE_OPTIONS = ("knots", "penalty")


@dataclass(frozen=True)
class Options:
    """The keywords of ``fit``, which documents them."""

    method: str = "auto"
    bandwidth: float | None = None
    pilot_bandwidth: float | None = None
    kernel: str | None = None
    degree: int | None = None
    knots: int | None = None
    penalty: float | Mapping[str, float] | None = None
    scale: float | str | None = None
    cov_type: str = "robust"
    n_boot: int = 999
    maxiter: int = 100
    seed: int = 0
    n_jobs: int | None = None
    progress: bool | None = None
    integration: str | int = "auto"
    reml: bool | None = None
    maxlags: int | None = None

    deletions: ClassVar[bool] = False

    def __post_init__(self) -> None:
        choose("method", self.method, ["auto", "spline", "kernel", "published"])
        choose("cov_type", self.cov_type, ["robust", "CR0", "CR1", "HAC", "model", "bootstrap"])
        for name in ("bandwidth", "pilot_bandwidth"):
            value = getattr(self, name)
            if value is not None and not (_is(value, Real) and 0 < value < np.inf):
                raise SemivcError(
                    f"{name}={value!r} is not a positive, finite number. Give the kernel's "
                    "half-width in the units of the index (days, for dates), or leave it out "
                    "to have it chosen from the data."
                )
        for name, least in [
            ("degree", 0),
            ("knots", 0),
            ("n_boot", 99),
            ("maxiter", 1),
            ("seed", 0),
            ("maxlags", 0),
        ]:
            value = getattr(self, name)
            optional = value is None and name in ("degree", "knots", "maxlags")
            if not optional and not (_is(value, Integral) and value >= least):
                raise SemivcError(f"{name}={value!r}: give a whole number of at least {least}.")
        if self.n_jobs is not None and not (_is(self.n_jobs, Integral) and self.n_jobs != 0):
            raise SemivcError(f"n_jobs={self.n_jobs!r}: give a number of workers, or -1 for all.")
        self._check_penalty()
        how = self.integration
        if how not in ("auto", "laplace", "pql") and not (_is(how, Integral) and 1 <= how <= 200):  # type: ignore[operator]
            raise SemivcError(
                f"integration={how!r}: give 'auto', 'laplace', 'pql', or a number of quadrature "
                "nodes from 1 to 200."
            )
        if self.reml is not None:
            check_flag("reml", self.reml)
            object.__setattr__(self, "reml", bool(self.reml))
        scale: Any = self.scale
        if scale not in (None, "X2") and not (_is(scale, Real) and 0 < scale < np.inf):
            raise SemivcError(f"scale={scale!r}: give a positive number, or 'X2' to estimate it.")

    def _check_penalty(self) -> None:
        given: Any = self.penalty
        by_name = isinstance(given, Mapping)
        for value in given.values() if by_name else [] if given is None else [given]:
            if not (_is(value, Real) and value >= 0):
                raise SemivcError(
                    f"penalty={given!r}: give a number from 0 (unpenalised) to inf (straight "
                    "lines), a dict of them by curve, or leave it out to have it chosen by REML."
                )
        if by_name:
            object.__setattr__(self, "penalty", {k: float(v) for k, v in given.items()} or None)

    def given(self, names: Sequence[str]) -> list[str]:
        """Those of some options that were not left at None."""
        return [name for name in names if getattr(self, name) is not None]

    @property
    def common_penalty(self) -> float | None:
        """The one penalty of all the curves, if there is one. REML then has nothing to choose."""
        return None if isinstance(self.penalty, Mapping) else self.penalty

    def own_penalties(self, curves: Sequence[str]) -> dict[int, float]:
        """The penalties that were given by name, by the position of their curve."""
        named = self.penalty if isinstance(self.penalty, Mapping) else {}
        return {j: named[name] for j, name in enumerate(curves) if name in named}


class WithDeletions(Options):
    """The same, for a fit that also records how far leaving out each cluster would move it."""

    deletions = True


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def check_alpha(alpha: Any) -> None:
    """Refuse a significance level that is not a probability."""
    if not (_is(alpha, Real) and 0 < alpha < 1):
        raise SemivcError(f"alpha={alpha!r} is not between 0 and 1. Use 0.05 for 95% coverage.")


def check_flag(name: str, value: Any) -> None:
    """Refuse anything but a truth value: the text "False" would count as true."""
    if not isinstance(value, (bool, np.bool_)):
        raise SemivcError(f"{name}={value!r}: give True or False.")


def check_number(name: str, value: Any) -> None:
    """Refuse anything but one finite number."""
    if not (_is(value, Real) and np.isfinite(value)):
        raise SemivcError(f"{name}={value!r}: give a number, such as 0.")
