"""The engine's one entrance: the algorithm that a design and its options call for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core.design import Covariates, Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine import iteration, variance
from semivc.engine.hazards import fitting as hazards
from semivc.engine.instruments import two_stage
from semivc.engine.marginal import fitting as marginal
from semivc.engine.parts import Part, PartFit, PartModel
from semivc.engine.penalty.coordinates import coordinates
from semivc.engine.penalty.penalised import PenalisedSolver, penalised
from semivc.engine.working import Solver, WorkingFit, WorkingModel
from semivc.smoothing.matrix import ModelMatrix

# Speed only: with so many rows, a new penalty leaves a linear model's covariance as it was.
MANY_ROWS = 50_000


def obstacle(design: Design, options: Options) -> str | None:
    """What leaves a non-Gaussian model with a mean and a variance, but no likelihood."""
    if design.terms.absorbed:
        return "fe(...)"
    if design.cov_struct != "independence":
        return "cov_struct="
    if design.family.known_scale and options.scale not in (None, 1):
        return "scale="
    if options.method == "published":
        return "method='published'"
    return None


def integrated(design: Design, options: Options) -> bool:
    """Whether the likelihood is maximised directly, and not through a working linear model."""
    if design.family.substitute:
        return True
    wanted = bool(design.terms.random) and options.integration != "pql"
    return wanted and not design.family.linear and obstacle(design, options) is None


def dispersion(design: Design, work: WorkingFit) -> float | None:
    """Pearson's statistic over its degrees of freedom, net of the effects, for counts whose
    variance follows from their mean."""
    if design.family.overdispersion_remedy(design.response) is None or work.normal.scale is None:
        return None
    pearson = work.rss / (design.weights.mean() if design.sampling else 1)
    return float(pearson / max(work.normal.df - work.solution.edf, 1) / work.normal.scale)


def converge(
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    solver: Solver,
    start: WorkingModel | None = None,
    parts: dict[str, Part] | None = None,
) -> WorkingFit:
    """Estimate the coefficients, their smoothness and the covariance together.

    Any further predictors are the `start`'s, but for the `parts` that are given.
    """
    if isinstance(start, PartModel):
        return start.again(matrix, solver)
    if design.survival:
        return hazards.climb(design, options, matrix, solver, start)
    if design.instruments:
        return two_stage(design, options, matrix, solver)
    if integrated(design, options):
        return marginal.climb(design, options, matrix, solver, start, parts or {})
    if design.terms.parts:
        return variance.alternate(design, options, matrix, solver, start, parts or {})
    return iteration.iterate(design, options, matrix, solver, start)


def part_of(design: Design, options: Options, whole: WorkingFit, name: str) -> PartFit:
    """A further predictor's fit. To `converge` from it fits the whole model again."""
    own = whole.parts[name]

    def again(matrix: ModelMatrix, solver: Solver) -> PartFit:
        assert isinstance(solver, PenalisedSolver)
        parts, mean = {name: own.part.on(matrix, solver)}, penalised(whole).solver
        refitted = converge(design, options, whole.matrix, mean, whole.following, parts)
        return part_of(design, options, refitted, name)

    following = PartModel(**vars(own.linear), whole=whole, again=again)
    return replace(own, following=following, convergence=whole.convergence)


def refit(design: Design, options: Options, work: WorkingFit, solver: Solver) -> WorkingFit:
    """The fit under other penalties: from the same equations, if those would stay as they are."""
    plain = design.family.linear and design.observed is None and design.instruments is None
    plain = plain and not design.terms.parts
    settled = design.nobs >= MANY_ROWS or not work.linear.covariance.n_params
    # A residual sum of squares far below the total would be lost in it.
    if plain and settled and work.scale * work.normal.df > 1e-6 * work.normal.total:
        solution = solver(work.normal, work.linear)
        return replace(work, solution=solution, fitted=work.matrix @ solution.coef)
    return converge(design, options, work.matrix, solver, work.following)


def with_fixed_effects(design: Design, eta: Array) -> Array:
    """A predictor plus the fixed effects that suit it best."""
    none = np.zeros((design.nobs, 0))
    terms = replace(design.terms, constant=(), varying=(), curve_index=(), centred=(), single=())
    rest = replace(design, terms=terms, x=Covariates(none, none, none, none, none, eta))
    matrix = ModelMatrix(none, none, none, (), [])
    solver = PenalisedSolver(coordinates(rest, matrix))
    return iteration.iterate(rest, Options(), matrix, solver).following.eta


def advance(
    design: Design, options: Options, matrix: ModelMatrix, solver: Solver, start: WorkingModel
) -> WorkingFit:
    """Take one of `converge`'s steps, for a caller whose model matrix moves between them."""
    algorithm = marginal.advance if integrated(design, options) else iteration.advance
    return algorithm(design, options, matrix, solver, start)
