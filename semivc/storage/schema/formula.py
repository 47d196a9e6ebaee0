"""How the formula and its data are stored."""

from __future__ import annotations

from semivc.formula.data.times import Clock
from semivc.formula.design.aliases import Alias
from semivc.formula.design.coding import Column
from semivc.formula.design.event_terms import EventTerm
from semivc.formula.design.layout import Layout, RandomCurve
from semivc.formula.expressions.panel import Panel
from semivc.formula.expressions.variables import Shift, Variable
from semivc.formula.recipe import PartRecipe, Recipe
from semivc.formula.sample import Sample, StoredColumn
from semivc.formula.state import ModelState
from semivc.storage.schema.entry import Entry, Fields


def _column_2(old: Fields) -> Fields:
    """Format 1 did not keep a column's term, which is the variables of its parts."""
    return old | {"term": tuple(name for name, _ in old["parts"])}


def _recipe_2(old: Fields) -> Fields:
    """In format 1 the clusters were the one factor."""
    new, count = dict(old), len(old["layout"].terms.factors)
    group = new.pop("group")
    labels = (old["group_labels"],) * count
    return new | {"factors": ((group,),) * count, "factor_labels": labels, "verbatim": True}


def _sample_2(old: Fields) -> Fields:
    """Format 1 marked the censored rows, whose responses its design holds transformed."""
    return {name: value for name, value in old.items() if name != "observed"}


ENTRIES = {
    "column": Entry(Column, "name parts term", {1: _column_2}),
    "alias": Entry(Alias, "column others weights"),
    "layout": Entry(
        Layout, "terms constant varying single random index offsets random_curves parts"
    ),
    "random_curve": Entry(RandomCurve, "factor name coefficient index basis columns"),
    "variable": Entry(
        Variable, "name code columns outside states levels origin summaries shifts cohort"
    ),
    "event_term": Entry(EventTerm, "name time periods references columns places weights alone"),
    "shift": Entry(Shift, "name source steps difference"),
    "panel": Entry(Panel, "unit time monthly step dated"),
    "clock": Entry(Clock, "example unit"),
    "kept": Entry(StoredColumn, "values levels ordered clock", transient="owner"),
    "part_recipe": Entry(PartRecipe, "formula layout aliases reaches collinear"),
    "recipe": Entry(
        Recipe,
        "formula layout variables time group_labels factors factor_labels panel clocks verbatim "
        "weights aliases left_out reaches events collinear parts strata strata_labels",
        {1: _recipe_2},
    ),
    "sample": Entry(Sample, "design labels order kept", {1: _sample_2}),
    "model": Entry(ModelState, "kind recipe family cov_struct sample dropped notes"),
}
