"""What a published method must say about itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from semivc.core.design import Design
from semivc.core.options import Options
from semivc.estimators.criterion import Criterion
from semivc.inference.record import Fit


@dataclass(frozen=True)
class Paper:
    """A paper's estimator, the models that it covers, and its way of choosing among them.

    `covers` is also told whether the model is a `PartialLinear`. `takes_degree` says whether
    the estimator has a use for ``degree=``.
    """

    covers: Callable[[Design, bool], bool]
    fit: Callable[[Design, Options], Fit]
    criterion: Callable[[Design, Options], Criterion] | None = None
    takes_degree: bool = False
