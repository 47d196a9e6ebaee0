"""How the tests of shape are stored."""

from __future__ import annotations

from semivc.inference.shapes import Shapes
from semivc.storage.schema.entry import Entry

ENTRIES = {
    "shapes": Entry(
        Shapes,
        "coef cov model_cov owner order pooled omnibus matrix trend",
        {1: lambda old: dict(old, pooled=True)},
    ),
}
