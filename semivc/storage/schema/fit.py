"""How a fit is stored."""

from __future__ import annotations

from dataclasses import replace

from semivc.core.maximiser import Convergence
from semivc.core.options import Options
from semivc.covariance.components import Component
from semivc.inference.errors.bootstrap import Draws
from semivc.inference.first_stage import InstrumentTests
from semivc.inference.record import (
    Fit,
    IndexFrame,
    Level,
    Nuisance,
    Procedure,
    Remarks,
    RowResults,
    Search,
    Statistics,
    Tests,
    Variances,
)
from semivc.published.cai_jin_wang import Gumbel
from semivc.smoothing.kernel.exact import LocalProblem
from semivc.storage.schema.entry import Entry, Fields


def _component_2(old: Component) -> Component:
    """Format 1 had only the name. An empty `group` stands for the model's one factor."""
    if old.name in ("Residual", "Dispersion"):
        return replace(old, group="Residual")
    effect = old.name.startswith("Var(") and not old.name.startswith("Var(time ")
    return replace(old, group="", term=old.name[4:-1]) if effect else old


def _fit_2(old: Fields) -> Fields:
    """Format 1 had one array of effects, and left the note on a paper's bands to the summary."""
    new = dict(old, effects=(old["effects"],) if old["effects"].shape[1] else ())
    new["components"] = tuple(map(_component_2, old["components"]))
    short = {"Correlation": "rho", "AR(1) correlation at lag 1": "rho", "Nugget share": "nugget"}
    new["cov_params"] = tuple(
        replace(c, name=short[c.name]) for c in old["components"] if c.name in short
    )
    new["rule"] = new.pop("gumbel")
    if old["method"] == "published" and old["curves"]:
        note = "The published method's bands do not allow for smoothing bias."
        new["notes"] = (note, *old["notes"])
    return new


_PARTS = {
    "procedure": Entry(
        Procedure,
        "method description convergence bandwidth pilot_bandwidth kernel tuning integration quasi "
        "by_moments options",
    ),
    "variances": Entry(
        Variances,
        "scale components cov_re effects cov_state n_cov_params cov_params variance_path "
        "family_params nuisance",
    ),
    "statistics": Entry(Statistics, "nobs cluster_sizes edf df_resid llf dispersion zeros events"),
    "tests": Entry(Tests, "shapes surface rule instruments"),
    "remarks": Entry(Remarks, "notes errors blind baselines cautions errorless"),
}


def _fit_3(old: Fields) -> Fields:
    """Format 2 had the parts' fields side by side, and said only whether the fit had converged."""
    new = dict(old)
    new["convergence"] = Convergence(new.pop("converged"), "not recorded", None, float("nan"))
    for tag, part in _PARTS.items():
        new[tag] = part.build({name: new.pop(name) for name in part.attributes if name in new}, 3)
    return new


ENTRIES = {
    "component": Entry(Component, "name estimate se correlation group term clipped df"),
    "draws": Entry(Draws, "errors ratios"),
    "gumbel": Entry(Gumbel, "grid se line a b"),
    "index_frame": Entry(IndexFrame, "centre stretch centred curves"),
    "level": Entry(Level, "value contrast variance"),
    "local_problem": Entry(
        LocalProblem, "u x y weights offset bandwidth kernel degree family clusters matrices"
    ),
    "nuisance": Entry(Nuisance, "estimate cov across moves nodes carried"),
    "search": Entry(Search, "bandwidths scores chosen"),
    "rows": Entry(RowResults, "eta standardized exact", transient="deletions"),
    "options": Entry(
        Options,
        "method bandwidth pilot_bandwidth kernel degree knots penalty scale cov_type n_boot "
        "maxiter seed integration reml maxlags",
        transient="n_jobs progress",
    ),
    "instrument_tests": Entry(
        InstrumentTests, "names f partial_r2 conditional_f count df_denom overid overid_df"
    ),
    "convergence": Entry(Convergence, "converged reason iterations gradient"),
    **_PARTS,
    "fit": Entry(
        Fit,
        "params curves index_frame level uncertainty procedure variances statistics tests remarks "
        "rows parts",
        {1: _fit_2, 2: _fit_3},
    ),
}
