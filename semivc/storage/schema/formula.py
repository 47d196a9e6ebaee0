"""How the formula and its data are stored."""

from __future__ import annotations

from semivc.formula.build import Sample
from semivc.formula.coding import Column, Layout
from semivc.formula.recipe import Recipe
from semivc.formula.state import ModelState
from semivc.formula.variables import Variable
from semivc.storage.schema.entry import Entry

ENTRIES = {
    "column": Entry(Column, "name parts"),
    "layout": Entry(Layout, "terms constant varying single random index offsets"),
    "variable": Entry(Variable, "name code columns outside states levels origin"),
    "recipe": Entry(Recipe, "formula layout variables group time group_labels"),
    "sample": Entry(Sample, "design labels order observed"),
    "model": Entry(ModelState, "kind recipe family cov_struct sample dropped notes"),
}
