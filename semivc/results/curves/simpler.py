"""The constant or straight fit that is drawn beside a curve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from semivc import procedures
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.subsets import without_curve
from semivc.errors import SemivcError
from semivc.inference.bands import band
from semivc.inference.contrasts import Contrasts
from semivc.results.curves.typical import Baselines, Taken, anchor
from semivc.results.fitted import Fitted
from semivc.results.hypotheses.likelihoods import options_of
from semivc.results.parameters import Reference


def _as_one_curve(design: Design, weights: Array) -> tuple[Design, int]:
    """The same model with a combination of curves in place of one of them, and which that is."""
    terms, used, tools = design.terms, np.flatnonzero(weights).tolist(), design.instruments
    pivot = min(used, key=lambda j: not terms.centred[j])
    mixed = len(used) > 1 and tools is not None and terms.varying[pivot] in tools.endogenous
    if mixed or len({terms.curve_index[j] for j in used}) > 1:
        raise SemivcError(
            "constant= cannot hold a sum of curves that are endogenous, or differ in k or period. "
            "Plot them one by one."
        )
    own = design.x.varying[:, pivot] / weights[pivot]
    varying = design.x.varying - np.outer(own, weights)
    varying[:, pivot] = own
    return replace(design, x=replace(design.x, varying=varying)), pivot


def _straight_over_follow_up(
    fitted: Fitted, design: Design, curve: int, points: Array, alpha: float
) -> pd.DataFrame:
    """No column holds a covariate times the time, so an infinite penalty makes the line."""
    options, names = options_of(fitted), design.terms.varying
    given = options.penalty if isinstance(options.penalty, dict) else {}
    if options.common_penalty is not None:
        given = dict.fromkeys(names, options.common_penalty)
    fit = procedures.estimate(design, replace(options, penalty={**given, names[curve]: np.inf}))
    weights = np.eye(len(fit.params) + len(names))[len(fit.params) + curve]
    found = band(fit, weights, points, alpha, False, 0, fitted.seed)
    return pd.DataFrame({"estimate": found.estimate, "lower": found.lower, "upper": found.upper})


def simpler_fit(
    baselines: Baselines, taken: Taken, points: Array, straight: bool, alpha: float
) -> pd.DataFrame:
    """A combination's ``estimate``, ``lower`` and ``upper`` in the model that is refitted with it
    constant, or `straight`. All else still varies, as under the null of `test_constant`."""
    fitted, terms = baselines.digest.fitted, baselines.curves.terms
    baselines.digest.design("constant=")
    assert fitted.state.sample is not None
    on_curves = baselines.curves.on_curves(taken.weights)
    design, held = _as_one_curve(fitted.state.sample.design, on_curves)
    domain, along, middle = terms.domains[terms.curve_index[held]], None, 0.0
    if straight and (domain.period or held in terms.on_single):
        raise SemivcError(
            "constant='linear' does not suit a cyclic curve or one in a single index. Use "
            "constant=True, or choose other curves with names=."
        )
    if straight and domain.follow_up:
        return _straight_over_follow_up(fitted, design, held, points, alpha)
    if straight:
        u = domain.points(design.x.index)
        middle = np.average(u, weights=design.weights if design.sampling else None)
        along = u - middle
    design, options = without_curve(design, held, along), options_of(fitted)
    if options.method == "published" and not design.terms.varying:
        # The papers' estimators are smoothers. With no curve, the kernel's is the parametric fit.
        options = replace(options, method="kernel", degree=None)
    fit = procedures.estimate(design, options, fitted.state.kind == "PartialLinear")

    level, averaged = [1.0], taken.averaged
    if terms.centred[held]:  # It has no level of its own, so the other curves give theirs.
        level, averaged = [], averaged + on_curves * ~np.array(terms.centred)
    matrix = np.tile(np.append(taken.weights[: len(terms.constant)], level), (len(points), 1))
    matrix = np.column_stack([matrix, points - middle]) if straight else matrix
    matrix = np.pad(matrix, ((0, 0), (0, len(fit.params) - matrix.shape[1])))
    found = Contrasts.of_params(fit, matrix)
    spreads = {j - (j > held): spread for j, spread in baselines.spreads(averaged).items()}
    if added := anchor(fit, np.delete(averaged, held), spreads, taken.whole):
        matrix = np.pad(matrix, ((0, 0), (0, len(added.contrast) - len(fit.params))))
        found = Contrasts(fit, found.estimate + added.value, matrix + added.contrast)
    limits = np.zeros((len(points), 2))
    if found.matrix.any():
        limits = Reference(found, fitted.use_t).limits(found.estimate, found.se, alpha)
    return pd.DataFrame({"estimate": found.estimate, "lower": limits[:, 0], "upper": limits[:, 1]})
