"""Two-stage least squares with penalised curves.

The model matrix X is replaced by its projection on the instruments, whose curves use the same
bases. The residuals stay those of X, so the smoothness is judged against the structural error,
and not by a fit to y that endogeneity would flatter.

A penalty shrinks an exogenous curve's wiggles out of the model, where they would act as excluded
instruments. So the endogenous columns are projected only on what the instruments add to whole
exogenous curves, and on straight lines. Those curves are then smoothed given the estimates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semivc.core import linalg, maximiser, spectral
from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.maximiser import Convergence
from semivc.core.options import Options
from semivc.core.rows import Columns
from semivc.covariance.base import Residuals, Rows
from semivc.engine.penalty.coordinates import coordinates, covariate_means
from semivc.engine.working import (
    NormalEquations,
    Solver,
    WorkingFit,
    WorkingModel,
    cross_products,
    known_scale,
    linearise,
)
from semivc.errors import EstimationError, listing
from semivc.smoothing.matrix import ModelMatrix

# One each to choose the smoothness, renew the error variance, find the bias, and renew that. Each
# is a consistent estimate, and with weak instruments further ones can drift, so they are counted.
_ROUNDS = 4
_FIXED_ROUNDS = Convergence(True, "the estimator takes a fixed number of steps", _ROUNDS, np.nan)


def _with_instruments(design: Design) -> Design:
    """The design with the instruments as further constant and varying columns."""
    found, terms, x = design.instruments, design.terms, design.x
    assert found is not None
    distinct: dict[tuple[int, bytes], Array] = {}
    for name, rest in zip(found.endogenous, found.rests.T):
        domain = terms.curve_index[terms.varying.index(name)] if name in terms.varying else -1
        distinct[domain, rest.tobytes()] = found.excluded * rest[:, None]
    constant = [columns for (domain, _), columns in distinct.items() if domain < 0]
    varying = [columns for (domain, _), columns in distinct.items() if domain >= 0]
    domains = tuple(domain for domain, _ in distinct if domain >= 0 for _ in found.names)
    return replace(
        design,
        terms=replace(
            terms,
            constant=terms.constant + found.names * len(constant),
            varying=terms.varying + found.names * len(varying),
            curve_index=terms.curve_index + domains,
            centred=terms.centred + (False,) * len(domains),
        ),
        x=replace(
            x, constant=np.hstack([x.constant, *constant]), varying=np.hstack([x.varying, *varying])
        ),
    )


class FirstStage:
    """The regressors and the instruments side by side, as one whitened matrix J.

    Every other set of columns is J times some combinations, so one pass over the rows serves.

    Attributes
    ----------
    gram, score : arrays
        J'J and J'y.
    regressors : array
        The combinations that give the model matrix.
    levels : array
        Those that give each endogenous column itself.
    exogenous : array
        An orthonormal basis of the exogenous regressors, curves included.
    endogenous, excluded : arrays
        The endogenous regressors and the excluded instruments, with curves as straight lines.
    full, lines : arrays
        Orthonormal bases of all the instruments: with whole curves, and with straight lines.
    wiggles : array
        An orthonormal basis of what the exogenous curves add to straight lines.
    instrumented : bool array
        Marks the model matrix's endogenous columns.
    """

    def __init__(self, design: Design, matrix: ModelMatrix, linear: WorkingModel) -> None:
        assert design.instruments is not None
        wide, terms, k = _with_instruments(design), design.terms, matrix.n_constant
        bases = dict(zip(terms.curve_index, matrix.bases))
        x, index_bases = wide.x, [bases[i] for i in range(len(bases))]
        joint = ModelMatrix(x.constant, x.varying, x.index, wide.terms.curve_index, index_bases)
        both = cross_products(joint, linear).gram(linear.covariance)
        self.gram, self.score = both[:-1, :-1], both[:-1, -1]
        self.rows: Rows = linear.covariance.whitener(Columns(joint, linear.root_weights))

        eye, counts = np.eye(joint.width), [1] * joint.n_constant + [b.size for b in joint.bases]
        # Each column of J gets the name of its regressor, or no name if it is an instrument.
        blanks = [""] * (joint.n_constant - k), [""] * (len(joint.bases) - len(matrix.bases))
        names = np.repeat([*terms.constant, *blanks[0], *terms.varying, *blanks[1]], counts)
        inside, excluded = np.isin(names, design.instruments.endogenous), names == ""
        self.regressors = eye[:, ~excluded]
        self.levels = np.equal.outer(names, design.instruments.endogenous).astype(float)
        lines = coordinates(wide, joint, most=0).lines
        self.endogenous, self.excluded = (
            lines[:, lines[m].any(axis=0)] for m in (inside, excluded)
        )
        self.exogenous = self.orthonormal(eye[:, ~(inside | excluded)])
        self.full = self.orthonormal(eye[:, ~inside])
        self.lines = self.orthonormal(lines[:, ~lines[inside].any(axis=0)])
        straight = self.orthonormal(lines[:, ~lines[inside | excluded].any(axis=0)])
        self.wiggles = self.orthonormal(self.exogenous, beyond=straight)
        self.instrumented = inside[~excluded]

    @cached_property
    def known(self) -> Array:
        """An orthonormal basis of the exogenous regressors and the `excluded` lines."""
        return np.hstack([self.exogenous, self.orthonormal(self.excluded, beyond=self.exogenous)])

    @cached_property
    def on_spare(self) -> Array:
        """The map from J'y to the combination that fits y by what `full` adds to `known`."""
        return self.full @ self.full.T - self.known @ self.known.T

    def less(self, columns: Array, basis: Array) -> Array:
        """What is left of some columns after regressing them on an orthonormal basis."""
        return columns - basis @ (basis.T @ (self.gram @ columns))

    def orthonormal(self, columns: Array, beyond: Array | None = None) -> Array:
        """An orthonormal basis of some columns, or of what they add to another such basis."""
        gram, scale = linalg.unit_diagonal(linalg.congruent(columns.T, self.gram))
        columns = columns * scale
        if beyond is not None:
            columns = self.less(columns, beyond)
            gram = columns.T @ self.gram @ columns
        values, vectors = spectral.eigh(gram)
        kept = values > linalg.SINGULAR
        return columns @ vectors[:, kept] / np.sqrt(values[kept])

    def projected(self, basis: Array) -> Array:
        """The model matrix's projection on an orthonormal basis."""
        return self.regressors - self.less(self.regressors, basis)


@dataclass(frozen=True)
class InstrumentedFit(WorkingFit):
    """A fit whose scores are those of the `projected` model matrix.

    Errors in the coefficients enter those scores through `leak`, besides their cross-products.
    `plain` is the fit before `_own_pull` was taken from them, if it was.
    """

    stage: FirstStage
    projected: Array
    leak: Array
    plain: InstrumentedFit | None = None

    @property
    def uncorrected(self) -> WorkingFit:
        return self.plain or self

    def white_rows(self, block: Block) -> Array:
        return linalg.batch_product(self.stage.rows(block), self.projected)

    def cluster_scores(self) -> None:
        return None

    def feedback(self) -> Array:
        return np.linalg.inv(np.eye(len(self.leak)) + self.leak @ self.solution.bread)


def _own_pull(design: Design, work: InstrumentedFit) -> Array:
    """The bias in the scores that the instruments' spare flexibility causes.

    A basis of many functions lets each cluster's own first-stage error into its fitted values,
    which pulls the estimate towards least squares. That part is found cluster by cluster, as in
    jackknife IV (Angrist, Imbens and Krueger 1999), for the functions that smoothing leaves idle.
    """
    stage = work.stage
    own = [stage.instrumented[part.start] for part in work.matrix.slices]
    used = float(np.maximum(work.solution.curve_edf[own] - 2, 0).sum())
    spare, total = stage.full.shape[1] - stage.known.shape[1], np.zeros(len(stage.gram))
    for block in design.clusters.blocks(len(total)) if spare > used else ():
        rows = stage.rows(block)
        sums = (linalg.transpose(rows) @ block.take(work.white_resid))[:, :, 0]
        pulled = rows @ (sums @ stage.on_spare)[:, :, None]
        total += np.einsum("msj,ms->j", rows, pulled[:, :, 0])
    return stage.less(stage.regressors, stage.full).T @ total * (1 - used / max(spare, 1))


def _endogenous_part(design: Design, matrix: ModelMatrix, instrumented: Array) -> Array:
    """The map from the model matrix to its endogenous columns, with each curve's covariate
    measured from its mean, as the penalty measures it."""
    part, means = np.diag(instrumented * 1.0), covariate_means(design)
    for b, j in zip(*np.nonzero(means)):
        own, baseline = matrix.slices[j], matrix.slices[b]
        part[baseline, own] = -means[b, j] * part[own, own]
    return part


def two_stage(
    design: Design, options: Options, matrix: ModelMatrix, solver: Solver
) -> InstrumentedFit:
    """The fit. A working covariance is estimated from the residuals of a first one, and then
    whitens the instruments too (Balestra and Varadharajan-Krishnakumar's generalised 2SLS)."""
    work = _solved(design, options, matrix, solver, linearise(design))
    if not (covariance := work.linear.covariance).n_params:
        return work
    covariance = covariance.estimate(Residuals(work.resid, work.solution.edf, work.normal.scale))
    return _solved(design, options, matrix, solver, linearise(design, covariance))


def _solved(
    design: Design, options: Options, matrix: ModelMatrix, solver: Solver, linear: WorkingModel
) -> InstrumentedFit:
    """Solve the projected equations, renewing the error variance from their residuals."""
    assert design.instruments is not None
    stage, space = FirstStage(design, matrix, linear), coordinates(design, matrix)
    scale, part = known_scale(design, options), _endogenous_part(design, matrix, stage.instrumented)
    projected = stage.projected(stage.full) - stage.projected(stage.wiggles) @ part
    if options.penalty == np.inf:
        # Straight lines take straight instruments; the wiggles keep theirs, for the tests.
        on_lines = space.lines @ spectral.pinv(space.matrix)[space.order < 2]
        projected += (stage.projected(stage.lines) - projected) @ on_lines
    gram, df = projected.T @ stage.gram @ projected, design.nobs - linear.covariance.absorbed_df
    lines = solver.lines
    if linalg.dependent_columns(lines.T @ gram @ lines):
        raise EstimationError(
            f"The instruments {listing(design.instruments.names)} cannot identify "
            f"{listing(design.instruments.endogenous)}: they add nothing to "
            "the other terms. Give an instrument of its own for each endogenous column."
        )
    score, leak = (
        projected.T @ stage.score,
        projected.T @ stage.gram @ (stage.regressors - projected),
    )
    coef = base = lines @ linalg.inverse(lines.T @ gram @ lines)[0] @ (lines.T @ score)
    pull, plain = np.zeros(len(coef)), None
    resid = linear.covariance.whitened((linear.response - matrix @ coef) * linear.root_weights)
    convergence = _FIXED_ROUNDS if matrix.bases else maximiser.SOLVED
    for step in range(_ROUNDS if matrix.bases else 1):
        # The total is set so that the residual sum of squares at `coef` is the structural one.
        # The equations are for the change from the straight lines, or a far origin would cancel.
        own, change = score - pull - leak @ coef - gram @ base, coef - base
        total = float(resid @ resid + change @ (2 * own - gram @ change))
        solution = solver(normal := NormalEquations(gram, own, total, df, scale), linear)
        solution, normal = replace(solution, coef=solution.coef + base), normal.plus(base)
        solver, coef, fitted = solution.solver or solver, solution.coef, matrix @ solution.coef
        work = InstrumentedFit(
            matrix, linear, normal, solution, fitted, convergence, linear, stage, projected, leak
        )
        resid = work.white_resid
        if matrix.bases and options.common_penalty is None and 0 < step < _ROUNDS - 1:
            pull, plain = _own_pull(design, work), plain or work
    return replace(work, plain=plain)
