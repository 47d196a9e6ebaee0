"""What a result needs from its model, as one plain record."""

from __future__ import annotations

from dataclasses import dataclass

from semivc.core.families import Family
from semivc.formula.recipe import Recipe
from semivc.formula.sample import Sample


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
