"""How curves and their smoothness are stored."""

from __future__ import annotations

import numpy as np

from semivc.formula.design.supports import Reach
from semivc.inference.curves import Curve, Smoothness, Uncertainty
from semivc.inference.errors.moments import FactoredMoments, ModelMoments, SandwichMoments
from semivc.smoothing.bases import Basis
from semivc.smoothing.cyclic import Cyclic
from semivc.smoothing.penalty import RidgeProblem
from semivc.smoothing.regions import Patch, Stretch
from semivc.smoothing.surface import Surface
from semivc.storage.schema.entry import Entry, Fields


def _uncertainty_3(old: Fields) -> Fields:
    """Format 2 had a sandwich's moments alone, as a pair, and gave predictions the median df."""
    nodes = sum(basis.n_nodes for basis in old["bases"])
    pair = old["moments"]
    return old | {
        "moments": pair and SandwichMoments(pair[0], pair[1], np.eye(len(pair[0]))),
        "prediction_df": float(np.median(old["df"][-nodes:])),
    }


ENTRIES = {
    "basis": Entry(Basis, "breaks degree reach=secant"),
    "cyclic": Entry(Cyclic, "breaks period start degree"),
    "surface": Entry(Surface, "margins near degree"),
    "curve": Entry(Curve, "basis coef support edf fine", transient="nodes"),
    "reach": Entry(Reach, "domain rows directions region baseline"),
    "stretch": Entry(Stretch, "low high period"),
    "patch": Entry(Patch, "corners near"),
    "uncertainty": Entry(
        Uncertainty,
        "bases cov shift df moments draws model_cov prediction_df local together bias_cov",
        {2: _uncertainty_3},
    ),
    "model_moments": Entry(ModelMoments, "mean spread"),
    "sandwich_moments": Entry(SandwichMoments, "mean fourth coordinates lost share most"),
    "factored_moments": Entry(FactoredMoments, "clusters g y share"),
    "ridge_problem": Entry(RidgeProblem, "gram score total df groups scale"),
    "smoothness": Entry(Smoothness, "problem log_penalty curves"),
}
