"""What a result needs from its model, as one plain record."""

from __future__ import annotations

from dataclasses import dataclass, replace

from semivc.core.families import Family
from semivc.engine.parts import part_design
from semivc.formula.recipe import Recipe
from semivc.formula.sample import Sample
from semivc.likelihoods.part_scale import PartScale


@dataclass(frozen=True)
class ModelState:
    """A model's class name, formula and data. `sample` is None once the data is removed."""

    kind: str
    recipe: Recipe
    family: Family
    cov_struct: str
    sample: Sample | None
    dropped: int
    notes: tuple[str, ...]

    def of_part(self, name: str) -> ModelState:
        """A further predictor, as if it were a model."""
        sample = self.sample and replace(self.sample, design=part_design(self.sample.design, name))
        recipe, family = self.recipe.of_part(name), PartScale(self.family, name)
        return ModelState(self.kind, recipe, family, "independence", sample, self.dropped, ())
