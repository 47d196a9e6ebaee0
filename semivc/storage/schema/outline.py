"""How the outline of a removed sample is stored."""

from __future__ import annotations

from semivc.formula.outline import Fingerprint, Outline, TypicalColumn
from semivc.inference.averages import Spread
from semivc.inference.explained import Explained
from semivc.inference.hazards.baseline import Baseline
from semivc.storage.schema.entry import Entry

ENTRIES = {
    "outline": Entry(
        Outline, "levels outer second_clusters weights censored endogenous instruments strata"
    ),
    "response": Entry(Fingerprint, "name sums counts successes"),
    "typical_column": Entry(TypicalColumn, "values factor binary absorbed"),
    "baseline": Entry(
        Baseline, "times strata increments points effects levels centres starts ends"
    ),
    "spread": Entry(Spread, "points weights"),
    "explained": Entry(Explained, "icc marginal conditional usual within"),
}
