"""Whether the parts of a stored result fit each other.

Parts that do not would fail far from the cause, or broadcast into wrong numbers. Sizes are
taken from the model's names, its bases and its rows, and every array is held to them.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from semivc.core.clusters import Clusters
from semivc.core.design import Design, Terms
from semivc.formula.expressions import transforms
from semivc.formula.expressions.variables import Variable
from semivc.formula.recipe import Recipe
from semivc.formula.sample import Sample
from semivc.formula.state import ModelState
from semivc.inference.curves import Smoothness, Uncertainty
from semivc.inference.errors.moments import FactoredMoments, ModelMoments, Moments
from semivc.inference.record import Fit, RowResults, Search, Tests, Variances
from semivc.published.cai_jin_wang import Gumbel
from semivc.smoothing.regions import Patch
from semivc.smoothing.surface import Surface

# The length of each axis. None stands for any length, and one number for one axis.
Shape = tuple[int | None, ...] | int | None
_BASIS_CALL = re.compile(r"(bs|ns|cr|cc|poly)\(([^()]|\([^()]*\))*\)")


class Misfit(Exception):
    """A part of a stored result that contradicts the rest."""


def _shape(name: str, value: Any, shape: Shape) -> None:
    wanted = shape if isinstance(shape, tuple) else (shape,)
    found = value.shape if isinstance(value, np.ndarray) else (len(value),)
    if len(found) != len(wanted) or any(n not in (None, m) for m, n in zip(found, wanted)):
        expected = str(wanted).replace("None", "any")
        raise Misfit(f"{name} has shape {found} where {expected} is expected")


def _fields(record: Any, **shapes: Shape) -> None:
    """Check the shapes of those fields of a record that are there."""
    if record is None:
        return
    for name, shape in shapes.items():
        if (value := getattr(record, name)) is not None:
            _shape(f"{type(record).__name__}.{name}", value, shape)


def _codes(name: str, values: Any, count: int, lowest: int = 0) -> None:
    """Check positions among `count` things."""
    codes = np.asarray(values)
    if codes.size and (
        codes.dtype.kind not in "iu" or codes.min() < lowest or codes.max() >= count
    ):
        raise Misfit(f"{name} holds codes outside the {count} that it can have")


def _every_code(name: str, codes: Any, count: int) -> None:
    _codes(name, codes, count)
    if not np.bincount(codes, minlength=count).all():
        raise Misfit(f"{name} does not use each of its {count} codes")


def _clusters(clusters: Clusters, rows: int, count: int | None = None) -> None:
    _fields(clusters, sizes=count)
    _codes("Clusters.sizes", clusters.sizes, rows + 1)
    if clusters.sizes.sum() != rows:
        raise Misfit(f"the clusters hold {clusters.sizes.sum()} rows where {rows} are expected")


def _terms(terms: Terms) -> None:
    curves, random = len(terms.varying), len(terms.random)
    _fields(terms, curve_index=curves, centred=curves, domains=len(terms.index))
    _fields(terms, random_factor=random, random_blocks=random, random_wiggles=random)
    _codes("Terms.leading", terms.leading, max(len(terms.single), 1))
    _codes("Terms.curve_index", terms.curve_index, len(terms.domains))
    _codes("Terms.random_factor", terms.random_factor, len(terms.factors))


def _width(variable: Variable) -> int | None:
    """The number of columns that a plain call of a basis gives with the knots that it learnt."""
    call = _BASIS_CALL.fullmatch(variable.name)
    if not call or len(variable.states) != 1 or call[1] in variable.outside:
        return None
    point = np.array([variable.states[0].get("lower_bound", 0.0)])
    with np.errstate(all="ignore"):
        return int(transforms.bind(variable.states)[call[1]](point).shape[1])


def _recipe(recipe: Recipe) -> None:
    layout, terms = recipe.layout, recipe.layout.terms
    _terms(terms)
    _fields(recipe, factors=len(terms.factors), factor_labels=len(terms.factors))
    _fields(layout, constant=len(terms.constant), varying=len(terms.varying))
    _fields(layout, single=len(terms.single))
    for variable in recipe.variables.values():
        for state in variable.states:
            for key in state.keys() & {"knots", "centres", "bins"}:
                _shape(f"{key} of {variable.name}", state[key], None)
            if state.get("norms") is not None:
                _shape(f"norms of {variable.name}", state["norms"], len(state["centres"]) + 1)
    widths = {name: _width(variable) for name, variable in recipe.variables.items()}
    for reach in recipe.reaches:
        _fields(reach, directions=(None, len(terms.varying)))
        _codes("Reach.domain", reach.domain, len(terms.domains))
    for event in recipe.events:
        _fields(event, **dict.fromkeys(("places", "weights", "alone"), len(event.columns)))
        _codes("EventTerm.columns", event.columns, len(terms.constant))
        for name in ("places", "references"):
            _codes(f"EventTerm.{name}", getattr(event, name), len(event.periods))
    if recipe.left_out:
        _fields(recipe, left_out=len(terms.factors))
    columns = [*layout.constant, *layout.varying, *layout.single, *layout.random]
    for alias in recipe.aliases:
        _fields(alias, weights=len(alias.others))
        columns += [alias.column, *alias.others]
    for column in columns:
        for name, pick in column.parts:
            if not isinstance(pick, int):
                levels = recipe.variables[name].levels or ()
                _shape(f"the coding of {column.name}", pick, len(levels))
            elif (width := widths.get(name)) is not None:
                _codes(f"the choice among the columns of {name}", pick, width)
    for curve in layout.random_curves:
        _fields(curve.basis, knots=None, values=(len(curve.basis.knots), len(curve.columns) - 2))


def _design(design: Design, recipe: Recipe, rows: int, clusters: int) -> None:
    terms = recipe.layout.terms
    for block in ("constant", "varying", "single", "random"):
        slopes = len(terms.slopes) * (block == "random")
        _fields(design.terms, **{block: len(getattr(terms, block))})
        _fields(design.x, **{block: (rows, len(getattr(terms, block)) + slopes)})
    # A single index has no column until it is estimated.
    _fields(design.x, index=(rows, len(recipe.layout.index)), offset=rows)
    _fields(design, endog=rows, weights=rows, time=rows, observed=rows, sampled=rows)
    if design.survival is not None:
        _fields(design.survival, event=rows, entry=rows)
        _fields(design.survival.strata, codes=rows)
        count = 1 if recipe.strata_labels is None else len(recipe.strata_labels)
        _every_code("the baselines", design.survival.strata.codes, count)
    if design.strata is not None:
        _fields(design.strata, codes=rows)
        _codes("the strata", design.strata.codes, rows)
    _clusters(design.clusters, rows, 1 if terms.crossed else clusters)
    _fields(design, known=int((design.clusters.sizes**2).sum()), factors=len(terms.factors))
    for name, factor, labels in zip(terms.factors, design.factors, recipe.factor_labels):
        _fields(factor, codes=rows)
        _every_code(f"the factor {name}", factor.codes, len(labels))
    if design.second_way is not None:
        _fields(design.second_way, codes=rows)
        _codes("the second clusters", design.second_way.codes, rows)
    if design.observed is not None and design.observed.dtype != bool:
        raise Misfit("Design.observed holds other values than True and False")
    if (categories := design.family.categories) and set(design.endog) - set(range(len(categories))):
        raise Misfit(f"the response holds other values than its {len(categories)} categories")
    if (tools := design.instruments) is not None:
        _fields(tools, excluded=(rows, len(tools.names)), rests=(rows, len(tools.endogenous)))


def _sample(sample: Sample, recipe: Recipe, rows: int, clusters: int) -> None:
    _design(sample.design, recipe, rows, clusters)
    _fields(sample, order=rows)
    # Under frequency weights the design repeats the user's rows.
    _every_code("Sample.order", sample.order, given := len(sample.labels))
    for name, column in (sample.kept or {}).items():
        _shape(f"the column {name!r}", column.values, given)
        if column.levels is not None:
            _codes(f"the column {name!r}", column.values, len(column.levels), lowest=-1)


def _basis(basis: Any) -> None:
    if isinstance(basis, Surface):
        _fields(basis, margins=2, near=(len(basis.near),) * 2)
        for margin in basis.margins:
            _basis(margin)
        return
    _fields(basis, breaks=None)
    if len(basis.breaks) < 2 or (np.diff(basis.breaks) < 0).any():
        raise Misfit("a curve's breaks do not increase")


def _moments(moments: Moments, width: int) -> None:
    if isinstance(moments, ModelMoments):
        _fields(moments, mean=(width, width), spread=(None, width, width))
    elif isinstance(moments, FactoredMoments):
        rows = len(moments.g)
        _fields(moments, g=(rows, width), y=(rows, len(moments.share)), share=None)
        _clusters(moments.clusters, rows)
    else:
        own = len(moments.mean)
        _fields(moments, mean=(own,) * 2, fourth=(own,) * 4, coordinates=(width, own))


def _uncertainty(joint: Uncertainty, params: int, curves: int) -> None:
    bases = joint.bases
    _fields(joint, bases=curves)
    for basis in bases:
        _basis(basis)
    size = params + sum(basis.size for basis in bases)
    points = params + sum(basis.n_nodes for basis in bases)
    _fields(joint, cov=(size, size), shift=size, df=points)
    whole = joint.model_cov is not None and len(joint.model_cov) > size - params
    _fields(joint, model_cov=(size if whole else size - params,) * 2, bias_cov=(size - params,) * 2)
    if joint.draws is not None:
        _fields(joint.draws, errors=(None, size), ratios=(len(joint.draws.errors), points))
    if joint.moments is not None:
        _moments(joint.moments, size if isinstance(joint.moments, ModelMoments) else params)
    _codes("Uncertainty.together", joint.together, curves)
    for moments in joint.local:
        _moments(moments, params + len(joint.together))


def _tuning(tuning: Search | Smoothness | None, curves: int) -> None:
    if isinstance(tuning, Search):
        _fields(tuning, bandwidths=None, scores=len(tuning.bandwidths))
    elif tuning is not None:
        size, penalties = len(tuning.problem.score), len(tuning.curves)
        _fields(tuning.problem, score=size, gram=(size, size), groups=(penalties, size))
        _fields(tuning, log_penalty=penalties)
        _codes("Smoothness.curves", tuning.curves, curves)


def _covariance_state(variances: Variances, terms: Terms, structure: str) -> None:
    """`Covariance.state`: a matrix for each factor's random effects, then the errors' own."""
    widths = [len(terms.random_columns(k)) for k in range(len(terms.factors))]
    shapes: list[Shape] = [(q, q) for q in widths if q]
    times = len(variances.variance_path[0]) if variances.variance_path else 1
    serial: list[Shape] = [2, min(times, 3)]  # the variance's trend is at most quadratic
    errors: dict[str, list[Shape]] = {
        "exchangeable": [1],
        "ar1": serial,
        "arma11": serial,
        "unstructured": [(times, times), 1, (times, times)],
    }
    shapes += errors.get(structure, [])
    for part, shape in zip(variances.cov_state, shapes):
        _shape("a part of Variances.cov_state", part, shape)


def _variances(variances: Variances, model: ModelState, size: int) -> None:
    terms, labels = model.recipe.layout.terms, model.recipe.factor_labels
    random = len(terms.random)
    _fields(variances, cov_re=(random, random), effects=len(terms.factors))
    for k, (name, effects) in enumerate(zip(terms.factors, variances.effects)):
        width = terms.absorbed + len(terms.slope_columns(k) + terms.random_columns(k))
        _shape(f"the table of effects of {name}", effects, (len(labels[k]), width))
    if (path := variances.variance_path) is not None:
        for part in path:
            _shape("Variances.variance_path", part, len(path[0]))
    _covariance_state(variances, terms, model.cov_struct)
    if model.family.categories:
        _fields(variances, family_params=len(model.family.categories) - 1)
    if (nuisance := variances.nuisance) is not None:
        count = len(nuisance.estimate)
        _fields(nuisance, estimate=count, cov=(count, count), across=(size, count))
        _fields(nuisance, moves=(count, random, random), carried=(count, size))


def _tests(tests: Tests, curves: int, coefficients: int) -> None:
    for shapes in filter(None, (tests.shapes, tests.surface)):
        size = len(shapes.coef)
        _fields(shapes, coef=size, owner=size, order=size)
        _fields(shapes, cov=(size, size), model_cov=(size, size))
        curves_alone = shapes is tests.shapes and shapes.matrix is None
        _codes("Shapes.owner", shapes.owner, curves, lowest=0 if curves_alone else -1)
        _fields(shapes, matrix=(coefficients, int((shapes.owner >= 0).sum())))
        _codes("Shapes.order", shapes.order, 3)
    if isinstance(rule := tests.rule, Gumbel):
        _fields(rule, grid=None, se=len(rule.grid), line=len(rule.grid))
    if tests.instruments is not None:
        count = len(tests.instruments.names)
        _fields(tests.instruments, f=count, partial_r2=count, conditional_f=count)


def _rows(results: RowResults, rows: int) -> None:
    _fields(results, eta=rows, standardized=rows)
    if (exact := results.exact) is not None:
        count = len(exact.u)
        _fields(exact, u=count, x=(count, None), y=count, weights=count, offset=count)
        if exact.clusters is not None:
            _clusters(exact.clusters, count)
            _fields(exact, matrices=int((exact.clusters.sizes**2).sum()))


def _fit(fit: Fit, model: ModelState) -> None:
    terms = model.recipe.layout.terms
    params, curves = len(terms.params), len(terms.varying)
    _fields(fit, params=params, curves=curves)
    for curve in fit.curves:
        _basis(curve.basis)
        _fields(curve, coef=curve.basis.size)
    for reach in model.recipe.reaches:
        basis = fit.curves[terms.curve_index.index(reach.domain)].basis
        if isinstance(basis, Surface) != isinstance(reach.region, Patch):
            raise Misfit("a region is of another kind than its curve")
        if isinstance(basis, Surface):
            _fields(reach.region, corners=(2, 2), near=basis.near.shape)
    _uncertainty(fit.uncertainty, params, curves)
    size = len(fit.uncertainty.shift)
    _fields(fit.index_frame, centre=len(terms.single), stretch=len(terms.single))
    if fit.index_frame is not None and fit.index_frame.curves != terms.on_single:
        raise Misfit("the curves of the single index are not the formula's")
    _fields(fit.level, contrast=size)
    _tuning(fit.procedure.tuning, curves)
    _variances(fit.variances, model, size)
    _tests(fit.tests, curves, size - params)
    if fit.rows is not None:
        _rows(fit.rows, fit.statistics.nobs)


def _parts(fit: Fit, model: ModelState) -> None:
    names, family = list(fit.parts), model.family
    held: list[dict[str, Any]] = [model.recipe.parts, model.recipe.layout.terms.parts]
    held += [model.sample.design.x.parts] if model.sample else []
    if any(list(own) != names for own in held) or (not family.linear and [*family.parts] != names):
        raise Misfit("the fit's parts are not the model's")
    for name, part in fit.parts.items():
        own = model.of_part(name)
        _recipe(own.recipe)
        if own.sample is not None:
            _sample(own.sample, own.recipe, fit.statistics.nobs, part.statistics.cluster_sizes[0])
        _fit(part, own)


def check(state: dict[str, Any]) -> None:
    """Raise a `Misfit` for the first part of a result's state that contradicts the rest."""
    model, fit = state["model"], state["fit"]
    recipe, clusters = model.recipe, fit.statistics.cluster_sizes[0]
    _recipe(recipe)
    # A result that never held its rows need not name their clusters.
    if recipe.layout.terms.group is not None and (model.sample or len(recipe.group_labels)):
        _fields(recipe, group_labels=clusters)
    if model.sample is not None:
        _sample(model.sample, recipe, fit.statistics.nobs, clusters)
    _fit(fit, model)
    _parts(fit, model)
    factors = len(recipe.factors)
    _fields(state.get("outline"), levels=factors, outer=factors)
    _fields(state.get("response"), sums=(3, 3))
    kept = state.get("digest", {})
    for errors, effects in zip(kept.get("effect_errors", ()), fit.variances.effects):
        _shape("the errors of the random effects", errors, effects.shape)
    for name, column in kept.get("columns", {}).items():
        _shape(
            f"the typical values of {name!r}", column.values.values, None if column.factor else 3
        )
    for spread in kept.get("spreads", ()):
        _fields(spread, weights=len(spread.points))
    if baseline := kept.get("baseline"):
        slots, curves = len(baseline.times), len(recipe.layout.terms.over_follow_up)
        strata = 1 if recipe.strata_labels is None else len(recipe.strata_labels)
        _fields(baseline, strata=slots, increments=slots, effects=(curves, slots))
        _fields(baseline, points=(curves, slots))
        _fields(baseline, levels=strata, centres=(strata, curves), starts=strata, ends=strata)
