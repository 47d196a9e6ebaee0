"""How the outline of a removed sample is stored."""

from __future__ import annotations

from semivc.formula.outline import Fingerprint, Outline
from semivc.storage.schema.entry import Entry

ENTRIES = {
    "outline": Entry(
        Outline, "levels outer second_clusters weights censored endogenous instruments"
    ),
    "response": Entry(Fingerprint, "name sums counts successes"),
}
