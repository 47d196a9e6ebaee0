"""What is drawn beside a curve: the constant or straight fit, and partial residuals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from semivc import procedures
from semivc.core.linalg import Array
from semivc.core.subsets import without_curves
from semivc.errors import SemivcError
from semivc.inference.conditional import own_predictor, working_residuals
from semivc.inference.contrasts import Contrasts
from semivc.results.curves.typical import Baselines, Taken, anchor
from semivc.results.digest import Digest
from semivc.results.hypotheses.likelihoods import options_of
from semivc.results.parameters import Reference


def simpler_fit(
    baselines: Baselines, taken: Taken, points: Array, straight: bool, alpha: float
) -> pd.DataFrame:
    """A combination's ``estimate``, ``lower`` and ``upper`` in the model that is refitted with its
    curves constant, or `straight`. Other curves still vary, as under `test_constant`."""
    fitted, terms = baselines.digest.fitted, baselines.curves.terms
    baselines.digest.design("constant=")
    assert fitted.state.sample is not None
    design, k = fitted.state.sample.design, len(terms.constant)
    on_curves = baselines.curves.on_curves(taken.weights)
    held = np.flatnonzero(on_curves).tolist()
    domain, along, middle = terms.domains[terms.curve_index[held[0]]], None, 0.0
    if straight and (domain.period or held[0] in terms.on_single):
        raise SemivcError(
            "constant='linear' does not suit a cyclic curve or one in a single index. Use "
            "constant=True, or choose other curves with names=."
        )
    if straight:
        u = domain.points(design.x.index)
        middle = np.average(u, weights=design.weights if design.sampling else None)
        along = u - middle
    partial = fitted.state.kind == "PartialLinear"
    fit = procedures.estimate(without_curves(design, held, along), options_of(fitted), partial)

    levels = [on_curves[j] + taken.averaged[j] for j in held if not terms.centred[j]]
    matrix = np.tile(np.append(taken.weights[:k], levels), (len(points), 1))
    if straight:
        matrix = np.column_stack([matrix, np.outer(points - middle, on_curves[held])])
    matrix = np.pad(matrix, ((0, 0), (0, len(fit.params) - matrix.shape[1])))
    found, left = Contrasts.of_params(fit, matrix), np.flatnonzero(on_curves == 0)
    spreads = baselines.spreads(taken.averaged * (on_curves == 0))
    spreads = {left.tolist().index(j): spread for j, spread in spreads.items()}
    if added := anchor(fit, taken.averaged[left], spreads):
        matrix = np.pad(matrix, ((0, 0), (0, len(added.contrast) - len(fit.params))))
        found = Contrasts(fit, found.estimate + added.value, matrix + added.contrast)
    limits = np.zeros((len(points), 2))
    if found.matrix.any():  # A centred curve that is constant is zero.
        limits = Reference(found, fitted.use_t).limits(found.estimate, found.se, alpha)
    return pd.DataFrame({"estimate": found.estimate, "lower": limits[:, 0], "upper": limits[:, 1]})


def departures(digest: Digest, on_curves: Array, name: object) -> tuple[Array, Array, bool]:
    """How far each row would move a combination, if that alone had to fit it, and the row's weight.

    Added to the combination they are partial residuals, net of any random or fixed effects. Last
    comes whether they can be read one by one: a covariate near zero, or a discrete response,
    leaves only their weighted means worth looking at.
    """
    design, fit = digest.design("partial residuals"), digest.fit
    used, tools = np.flatnonzero(on_curves), design.instruments
    if tools and any(design.terms.varying[j] in tools.endogenous for j in used):
        raise SemivcError(
            f"The covariate of {name!r} is endogenous, so its residuals do not scatter around its "
            "curve. Leave out residuals, or choose other curves with names=."
        )
    columns = design.x.varying[:, used] / on_curves[used]
    covariate = columns[:, 0] if len(used) == 1 else (columns == 1).all(axis=1).astype(float)
    if not covariate.any():
        raise SemivcError(
            f"No row has {name!r} as its own curve, so it has no residuals. Leave out residuals, "
            "or plot its curves one by one."
        )
    resid, weights = working_residuals(design, fit, own_predictor(design, fit))
    moves = np.divide(resid, covariate, out=np.zeros(len(resid)), where=covariate != 0)
    even = np.ptp(np.abs(covariate[covariate != 0])) == 0
    plain = not (design.family.support.discrete or design.family.censoring)
    return moves, weights * covariate**2, bool(even and plain)
