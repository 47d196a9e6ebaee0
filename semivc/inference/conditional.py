"""What is known of each level's random effects, given the data and the estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core import linalg, memory
from semivc.core.design import Covariates, Design
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.covariance import initial_covariance
from semivc.covariance.mixed.effects import RandomEffects
from semivc.inference import bands
from semivc.inference.contrasts import Contrasts, joint_cov
from semivc.inference.means import OtherPredictors, response_mean
from semivc.inference.record import Fit
from semivc.inference.studentised import Studentised


def own_predictor(design: Design, fit: Fit) -> Array:
    """Each row's predictor with the effects of its own levels."""
    assert fit.rows is not None
    terms, eta = design.terms, fit.rows.eta.copy()
    for k, (factor, effects) in enumerate(zip(design.factors, fit.variances.effects)):
        eta += (terms.effect_columns(design.x, k) * effects[factor.codes]).sum(axis=1)
    return eta


def working_residuals(design: Design, fit: Fit, eta: Array) -> tuple[Array, Array]:
    """Residuals on the scale of a predictor, and their weights."""
    family, scale = fit.family_of_rows(design.family), fit.variances.scale
    if family.substitute is None:
        resid, weights, _ = family.working(design.endog, eta)
        return resid, design.weights * weights
    if family.known_scale is None:
        family = family.started(design.response, eta, scale)
    _, score, bend = family.derivatives(design.response, eta, 2)
    weights = family.working_weights(design.response, eta, -bend)
    return np.divide(score, weights, out=np.zeros(len(eta)), where=weights > 0), scale * weights


class Conditional:
    """The effects' normal distribution: exact for a Gaussian response, and otherwise Laplace's.

    In spherical units u the effects have covariance ``scale * A^-1``, with A = I + U'R^-1 U.
    """

    def __init__(self, design: Design, fit: Fit) -> None:
        self.design, self.fit, self.scale = design, fit, fit.variances.scale
        terms, self.eta = design.terms, own_predictor(design, fit)
        self.family = fit.family_of_rows(design.family)
        self.root = np.sqrt(working_residuals(design, fit, self.eta)[1])
        start = initial_covariance(design)
        assert isinstance(start, RandomEffects)
        own = [terms.random_columns(k) for k in range(len(design.factors))]
        sigmas = [fit.variances.cov_re[np.ix_(at, at)] / self.scale for at in own]
        state = (*sigmas, *fit.variances.cov_state[len(own) :])
        self.covariance = start.restored(state).reweighted(self.root)
        pairs = zip(self.covariance.effects.terms, self.covariance.roots)
        self.loadings = [term.units @ root for term, root in pairs]

    def errors(self) -> tuple[Array, ...]:
        """For each factor, the (levels, q) conditional standard deviations, as lme4's."""
        pairs = zip(self.loadings, self.covariance.system.blocks())
        variances = (np.einsum("qa,abm,qb->mq", to, block, to) for to, block in pairs)
        return tuple(np.sqrt(self.scale * np.maximum(v, 0)) for v in variances)

    def _threshold_columns(self) -> Array:
        """How far the predictor would have to move to pull the effects as each nuisance parameter
        does. Only thresholds pull them to first order."""
        design, width = self.design, len(joint_cov(self.fit)) - len(self.fit.uncertainty.cov)
        found = np.zeros((design.nobs, width))
        if self.family.carries_level:
            pulls = self.family.in_parameters(design.response, self.eta, 1)[1]
            for slots, pull in zip(self.family.slots(design.response), pulls):
                found[np.arange(design.nobs), slots] -= pull / np.maximum(self.root**2, 1e-300)
        if self.fit.level is not None:
            found[:, -1] = 1
        return found

    @cached_property
    def regression(self) -> Array:
        """How far each spherical effect falls as each entry of the joint vector rises."""
        design, system, width = self.design, self.covariance.system, len(joint_cov(self.fit))
        cells = (3 * design.nobs + 2 * system.layout.size) * width
        memory.require(cells, "the clusters' own intervals", "predict() gives their estimates.")
        own = bands.predictor_contrast(self.fit, design.x, design.terms)
        columns = np.hstack([own, self._threshold_columns()]) * self.root[:, None]
        return system.solve(system.matrix.T @ self.covariance.errors.whitened(columns))

    def of_rows(
        self, x: Covariates, levels: Sequence[tuple[int, Array]]
    ) -> tuple[sparse.csr_matrix, Array]:
        """The map from the spherical effects to some rows, and the variance that they add to each.

        `levels` pairs some factors with each row's level. A new one, -1, has its prior variance.
        """
        layout, terms, count = self.covariance.layout, self.design.terms, len(x.offset)
        places, unknown = layout.split(np.arange(layout.size)), np.zeros(count)
        matrix = sparse.csr_matrix((count, layout.size))
        for k, codes in levels:
            own, new = x.random[:, terms.random_columns(k)] @ self.loadings[k], codes < 0
            unknown += new * (own**2).sum(axis=1)
            at = np.repeat(np.arange(count), own.shape[1]), places[k][np.maximum(codes, 0)].ravel()
            matrix += sparse.csr_matrix(((own * ~new[:, None]).ravel(), at), matrix.shape)
        return matrix, self.scale * (unknown + self.covariance.system.quadratic(matrix))

    def mean_errors(
        self, family: Family, x: Covariates, levels: Sequence[tuple[int, Array]], eta: Array
    ) -> list[Array]:
        """The (n, K) means of rows whose predictor `eta` holds their levels' effects, with what
        else `Margins.errors` gives.

        An effect makes up for part of any error in the mean, so only the rest of that is added to
        its conditional variance (Henderson 1975).
        """
        fit, terms, parts = self.fit, self.design.terms, []
        width, start = self.regression.shape[1], len(fit.uncertainty.cov)
        for rows in linalg.chunks(len(eta), width * max(len(self.family.categories), 1)):
            part = x.take(rows)
            effects, variance = self.of_rows(part, [(k, codes[rows]) for k, codes in levels])
            matrix = np.pad(
                bands.predictor_contrast(fit, part, terms), ((0, 0), (0, width - start))
            )
            if fit.level is not None:
                matrix[:, -1] = 1
            others = OtherPredictors.of(fit, family, terms, part)
            value, slope, extra = response_mean(fit, family, eta[rows], None, others)
            matrix = slope[:, :, None] * (matrix - effects @ self.regression)[:, None]
            matrix[:, :, start : start + extra.shape[2]] += extra
            found = Contrasts(fit, value.ravel(), matrix.reshape(value.size, width))
            own, shared = (slope**2 * variance[:, None]).ravel(), found.se**2
            # The variances are estimated too, as precisely as the clusters allow.
            noise = shared**2 / found.df + own**2 / fit.statistics.between_df
            df = (own + shared) ** 2 / np.maximum(noise, 1e-300)
            t = astuple(Studentised.plain(df))
            parts.append(np.stack([found.estimate, np.sqrt(own + shared), found.shift, *t]))
        return list(np.hstack(parts).reshape(6, len(eta), -1))
