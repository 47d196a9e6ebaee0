"""The predictor whose curves a search chooses among: the mean, or one of a model's parts."""

from __future__ import annotations

from dataclasses import dataclass, replace

from semivc import procedures
from semivc.core.design import Design
from semivc.core.options import Options
from semivc.engine.fitting import part_of
from semivc.engine.parts import part_design
from semivc.engine.working import WorkingFit
from semivc.estimators import distributional, spline
from semivc.estimators.conditioning import Conditioning
from semivc.inference.record import Fit


@dataclass(frozen=True)
class Target:
    """A `whole` design, and the name of a `part` unless the mean is meant."""

    whole: Design
    part: str | None

    def conditioned(self) -> Target:
        """With every predictor's constants made safe to fit."""
        design = self.whole
        for name in design.terms.parts:
            if found := Conditioning.of(own := part_design(design, name)):
                design = design.with_part(name, found.apply(own))
        if found := Conditioning.of(design):
            design = found.apply(design)
        return replace(self, whole=design)

    @property
    def design(self) -> Design:
        """The predictor's own."""
        return self.whole if self.part is None else part_design(self.whole, self.part)

    def fit(self, varying: tuple[int, ...], options: Options) -> Fit:
        """Its fit, when only these of its curves vary."""
        own = self.design.with_varying(varying)
        if self.part is None:
            return procedures.estimate(own, options)
        return procedures.estimate(self.whole.with_part(self.part, own), options).parts[self.part]

    def solved(self, options: Options) -> tuple[WorkingFit, Fit]:
        """Its converged working model, and that model's fit with robust errors."""
        work, robust = (
            distributional.solve(self.whole, options),
            replace(options, cov_type="robust"),
        )
        if self.part is None:
            return work, spline.finish(distributional.as_weighted(self.whole, work), robust, work)
        own = part_of(self.whole, options, work, self.part)
        return own, spline.finish(self.design, distributional.part_options(self.whole, robust), own)
