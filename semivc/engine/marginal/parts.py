"""A likelihood's further predictors, each with the mean and all else profiled out."""

from __future__ import annotations

import numpy as np

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.engine import failures
from semivc.engine.marginal.ascent import Iterate
from semivc.engine.parts import OF_SQUARES, PartFit, Prior, Quadratic


def _quadratic(here: Iterate, mean: Prior, name: str) -> Quadratic:
    """One part's, under the present penalties of the `mean` and of the other parts."""
    integrator, point, hessian = here.integrator, here.point, here.hessian.whole
    estimate, own = np.append(here.coef, point.parameters), np.zeros(len(hessian), bool)
    own[here.x.width :][integrator.of_parts[name]] = True
    prior = Prior.joint(mean, here.prior)
    others = Prior(
        prior.axes[~own][:, ~prior.axes[own].any(axis=0)], prior.precision[~own][:, ~own]
    )
    regression = others.cov(hessian[~own][:, ~own]) @ hessian[~own][:, own]
    gradient = np.append(here.x.project(point.gradient), integrator.parameter_gradient(point))
    pull = gradient[~own] - others.precision @ estimate[~own]
    information = hessian[own][:, own] - hessian[own][:, ~own] @ regression

    def scores() -> tuple[Array, Array]:
        of_mean = here.x.matrix.whole(point.gradient).toarray()
        return np.hstack([of_mean, integrator.parameter_scores(point)])[:, ~own], regression

    k, at = list(integrator.parts).index(name), point.eta if point.mode is None else point.mode.eta
    return Quadratic(
        estimate[own],
        gradient[own] - regression.T @ pull,
        (information + information.T) / 2,
        integrator.in_parts(point.in_family)[k],
        point.family.part_weights(integrator.response, at)[k],
        scores,
        linalg.congruent(regression.T, others.precision),
        0.0 if point.family.support.discrete else OF_SQUARES,
    )


def retuned(here: Iterate, mean: Prior) -> tuple[Iterate, dict[str, PartFit]]:
    """The same point, with each part's smoothness chosen in turn; and those parts' fits."""
    fits, family = {}, here.point.family
    for name, part in here.integrator.parts.items():
        if name == "dispersion":
            failures.check_collapse(part.design, family.log_spread(family.rows[name]))
        fits[name] = _quadratic(here, mean, name).solved(part)
        here = here.with_parts(here.integrator.parts | {name: fits[name].part})
    return here, fits
