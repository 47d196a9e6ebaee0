"""How curves and their smoothness are stored."""

from __future__ import annotations

from semivc.inference.curves import Curve, Smoothness, Uncertainty
from semivc.smoothing.bases import Basis
from semivc.smoothing.cyclic import Cyclic
from semivc.smoothing.penalty import RidgeProblem
from semivc.smoothing.surface import Surface
from semivc.storage.schema.entry import Entry

ENTRIES = {
    "basis": Entry(Basis, "breaks degree reach"),
    "cyclic": Entry(Cyclic, "breaks period start degree"),
    "surface": Entry(Surface, "margins near degree"),
    "curve": Entry(Curve, "basis coef support edf"),
    "uncertainty": Entry(Uncertainty, "bases cov shift df moments draws model_cov"),
    "ridge_problem": Entry(RidgeProblem, "gram score total df groups scale"),
    "smoothness": Entry(Smoothness, "problem log_penalty curves"),
}
