"""Designs that cannot be estimated, refused with the cause and the remedy."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from semivc.core import linalg, memory
from semivc.core.design import Design, Instruments, Terms
from semivc.core.groupings import innermost
from semivc.core.linalg import Array
from semivc.covariance.projection import Projection, absorbed_factors
from semivc.errors import DataError, listing
from semivc.estimators.conditioning import Conditioning
from semivc.formula.design.levels import ENOUGH_ROWS, ROUNDING
from semivc.formula.syntax.spec import Spec
from semivc.smoothing import kinds

_TREND = "the trend of "
# A column with less than this share of its length to itself is dropped, as by R's lm.
_RANK_TOLERANCE = 1e-7
_OR_DROP = " collinear='drop' leaves out all such columns."


def _independent(
    columns: list[Array], names: list[str], role: str, remedy: str, constants: Collection[str] = ()
) -> None:
    """Refuse collinear columns. The `constants` among them can be dropped one at a time."""
    matrix = np.array(columns).reshape(len(names), -1)
    if not (dependent := linalg.dependent_columns(matrix @ matrix.T)):
        return
    name, others = names[dependent[0]], [names[j] for j in dependent[1:]]
    if not others:
        how = f" with drop_cols=[{name!r}]" if name in constants and "[" in name else ""
        raise DataError(
            f"The {role} {name!r} is zero in every row. Drop it{how}, or merge rare levels."
            + _OR_DROP * (name in constants)
        )
    if name in constants and (trends := [n for n in others if n.startswith(_TREND)]):
        curve = trends[0].removeprefix(_TREND).rpartition(" in ")[0]
        remedy = f"The curve {curve} includes its own straight line, so drop {name!r}."
    elif name in constants and name.startswith("i(") and all("[" in n for n in others):
        remedy = (
            "If every unit is treated at some time there is no untreated group, and a trend in the "
            "effects cannot be told from one in time. Add untreated units, or name two references."
        )
    elif name in constants and "[" in name:
        remedy += (
            f" drop_cols=[{name!r}] leaves out one column of a factor, whose level is then the "
            "reference; name the one that you want."
        )
    remedy += _OR_DROP * (name in constants and not name.startswith(("i(", "sunab(")))
    raise DataError(f"The {role} {name!r} is collinear with {listing(others)}. {remedy}")


def _as_written(terms: Terms, curve: int) -> str:
    name, index = terms.varying[curve], terms.index[terms.curve_index[curve]]
    if name.startswith(("s(", "vc(")):
        return name
    return f"s({index})" if name == "Intercept" else f"vc({name}, {index})"


def _parametric_part(design: Design) -> tuple[list[Array], list[str]]:
    """The columns that no amount of smoothing removes: curves' levels and slopes, and constants."""
    x, terms, columns, names = design.x, design.terms, [], []
    ceded = kinds.ceded_trends(design)
    for j, name in enumerate(terms.varying):
        column, domain = x.varying[:, j], terms.domains[terms.curve_index[j]]
        if not terms.centred[j]:
            columns.append(column)
            names.append(name)
        for position, i in enumerate(
            () if j in terms.on_single or domain.period else domain.columns
        ):
            if (j, position) in ceded:
                continue
            columns.append(column * (x.index[:, i] - x.index[:, i].mean()))
            names.append(f"{_TREND}{_as_written(terms, j)} in {terms.index_columns[i]}")
    return [*columns, *x.constant.T], [*names, *terms.constant]


def _stratified(design: Design) -> bool:
    return design.survival is not None and len(design.survival.strata) > 1


def _swept(design: Design, matrix: Array) -> tuple[Array, Array]:
    """Columns with the fixed effects swept out, and the positions of those that are lost."""
    if design.survival:  # Each stratum's baseline is like a fixed effect.
        strata = design.survival.strata
        within = matrix - (strata.sum(matrix) / strata.sizes[:, None])[strata.codes]
    else:
        projection = Projection(absorbed_factors(design), np.ones(design.nobs))
        within = matrix - projection.at_rows(projection.fit(matrix))
    left, whole = (np.einsum("nk,nk->k", a, a) for a in (within, matrix))
    varied = np.maximum(whole - design.nobs * matrix.mean(axis=0) ** 2, 0)
    # Normal equations are good to about sqrt(eps), 1e-7 of a column's spread; this is its square.
    return within, np.flatnonzero((left <= ROUNDING * whole + 1e-14 * varied) & (whole > 0))


def _within(design: Design, columns: list[Array], names: list[str]) -> list[Array]:
    """The same as a list; an error names any column that is lost."""
    if not columns:
        return []
    within, lost = _swept(design, matrix := np.array(columns).T)
    if not len(lost):
        return list(within.T)
    if design.survival:
        raise DataError(
            f"The baseline hazards absorb {listing([names[j] for j in lost])}, which cannot differ "
            f"within a stratum. Drop that term, or the strata.{_OR_DROP}"
        )
    absorbed: dict[tuple[str, ...], list[str]] = {}
    for j in lost:
        absorbed.setdefault(_absorbers(design, matrix[:, j]), []).append(names[j])
    causes = [
        f"The fixed effects of {listing(factors)} absorb {listing(own)}, which "
        + ("cannot change within their levels." if len(factors) == 1 else "they add up to.")
        for factors, own in absorbed.items()
    ]
    remedy = f"Drop {'it' if len(lost) == 1 else 'them'}, or use random effects, (1|g)."
    endogenous = design.instruments.endogenous if design.instruments else ()
    droppable = set(design.terms.constant) - set(endogenous)
    remedy += _OR_DROP * all(names[j] in droppable for j in lost)
    if names[lost[0]].startswith(f"{_TREND}s("):
        remedy = (
            "The effects carry the trend of that index already: drop the baseline, or those "
            "effects."
        )
    raise DataError(" ".join([*causes, remedy]))


def _absorbers(design: Design, column: Array) -> tuple[str, ...]:
    """The factor within whose levels a column is constant, or else all of them."""
    for name, factor in zip(design.terms.factors, design.factors):
        rest = column - (factor.sum(column) / factor.sizes)[factor.codes]
        if rest @ rest <= ROUNDING * (column @ column):
            return (name,)
    terms = design.terms
    return (*terms.factors, *(f"{terms.factors[k]}[{name}]" for k, name in terms.slopes))


def _random(design: Design) -> None:
    terms = design.terms
    for k in range(len(terms.factors)):
        own = [j for j in terms.random_columns(k) if not terms.random_wiggles[j]]
        columns, names = design.x.random.T[own], [terms.random[j] for j in own]
        remedy = "Drop one from the bar term."
        # A slope is told from the intercept by its spread, which a large mean hides.
        means = np.abs(columns.mean(axis=1))
        far = [n for n, c, mean in zip(names, columns, means) if 0 < 1e3 * np.ptp(c) < mean]
        if far:
            remedy = f"The mean of {far[0]!r} dwarfs its spread: centre it, as center({far[0]})."
        _independent(list(columns), names, "random effect", remedy)


def _one_series(design: Design) -> None:
    assert design.time is not None
    if tied := int((np.diff(design.time) == 0).sum()):
        raise DataError(
            f"Without clusters, cov_struct={design.cov_struct!r} takes the rows as one series, but "
            f"{tied} of them repeat a time. If there are several series, name them with groups=."
        )


def _serial(design: Design) -> None:
    terms = design.terms
    unit = innermost(design.factors)
    factors = zip(terms.factors, design.factors)
    if across := [name for name, other in factors if not design.factors[unit].within(other)]:
        raise DataError(
            f"Serial errors run within {terms.factors[unit]!r}, and {listing(across)} is crossed "
            "with it. Drop cov_struct, or enter the crossed factor as a constant, C(...)."
        )


def _instruments(design: Design, iv: Instruments, columns: list[Array], names: list[str]) -> None:
    """There are enough instruments, and each adds to the exogenous ones of these `columns`."""
    for rest in iv.rests.T:
        pairs = zip(iv.endogenous, iv.rests.T)
        same = [name for name, other in pairs if (other == rest).all()]
        if len(same) > len(iv.names):
            raise DataError(
                f"There are too few instruments: {len(iv.names)} ({listing(iv.names)}) for "
                f"the {len(same)} endogenous columns {listing(same)}. Give at least one for each."
            )
        own = list((iv.excluded * rest[:, None]).T)
        own = _within(design, own, list(iv.names)) if design.terms.absorbed else own
        kept = [j for j, name in enumerate(names) if name not in iv.endogenous]
        _independent(
            [*(columns[j] for j in kept), *own],
            [*(names[j] for j in kept), *iv.names],
            "instrument",
            "Drop it: an instrument must add something to the other terms.",
        )


def _single_index(design: Design, columns: list[Array]) -> None:
    z, terms = design.x.single, design.terms
    if all(np.isin(column, (column.min(), column.max())).all() for column in z.T):
        raise DataError(
            f"The index has only dummies ({listing(terms.single)}), so it takes too few values "
            "to identify a direction and a link. Add a continuous variable, or make them constants."
        )
    centred = list((z - z.mean(axis=0)).T)
    _independent(
        [np.ones(len(z)), *centred], ["a constant", *terms.single], "index variable", "Drop one."
    )
    # Whatever the direction, each curve's slope is a combination of its own block's columns.
    blocks = [[design.x.varying[:, j] * column for column in centred] for j in terms.on_single]
    if terms.absorbed:
        blocks = [_within(design, block, list(terms.single)) for block in blocks]
    # These weights are in general position: they are collinear only where every direction is.
    direction = np.sqrt(np.arange(2, 2 + z.shape[1]) + np.pi) / z.std(axis=0)
    both = np.array([*columns, *(direction @ np.array(block) for block in blocks)])
    if len(columns) + len(blocks) > linalg.generalized_inverse((both @ both.T)[None])[1][0]:
        others = "constants" if terms.link_alone else "other terms"
        slope = "the link's slope" if len(blocks) == 1 else "the slope of its curves"
        raise DataError(
            f"The {others} span every index variable ({listing(terms.single)}), so {slope} "
            f"is not identified. Take at least one of them out of the {others}."
        )


def _last_rows(design: Design) -> Design:
    """The last rows, with all that `_full_rank` reads."""
    rows, found = slice(-ENOUGH_ROWS, None), design.instruments
    return replace(
        design,
        x=design.x.take(rows),
        endog=design.endog[rows],
        factors=tuple(factor.take(rows) for factor in design.factors),
        survival=design.survival and design.survival.take(rows),
        instruments=found
        and replace(found, excluded=found.excluded[rows], rests=found.rests[rows]),
    )


def _full_rank(design: Design) -> None:
    terms = design.terms
    if conditioning := Conditioning.of(design):
        design = conditioning.apply(design)
    columns, names = _parametric_part(design)
    if not (columns or terms.varying or design.family.carries_level):
        raise DataError("The model has no term to estimate. Add a covariate or an intercept.")
    needed = len(columns) + len(terms.single)
    if terms.absorbed:
        needed += max(map(len, design.factors))
    if design.nobs <= needed + 1:
        raise DataError(
            f"There are {design.nobs} complete rows, too few for a model that has {needed} "
            "parameters even with straight lines. Use more rows or fewer terms."
        )
    # The columns are joined into a matrix, from which any fixed effects are swept.
    memory.require((4 if terms.absorbed else 2) * design.nobs * len(columns), "its columns")
    remedy = "Drop one of them, or centre a variable whose mean dwarfs its spread."
    if terms.absorbed:
        columns = _within(design, columns, names)
        factors = listing(terms.factors)
        remedy = f"That holds once the fixed effects of {factors} are swept out. Drop one."
    elif _stratified(design):
        columns = _within(design, columns, names)
        remedy = "That holds within the strata. Drop one."
    elif design.family.carries_level:
        columns, names = [np.ones(design.nobs), *columns], [design.family.level_holder, *names]
    if columns:
        _independent(columns, names, "term", remedy, terms.constant)
    if terms.single:
        _single_index(design, columns)
    if terms.random:
        _random(design)
    if design.instruments:
        _instruments(design, design.instruments, columns, names)


def spanned(design: Design, order: Sequence[int]) -> list[int]:
    """The constants that fixed effects, curves' lines or those earlier in `order` span."""
    terms, count = design.terms, len(design.terms.constant)
    columns = _parametric_part(design)[0]
    if design.family.carries_level:
        columns = [np.ones(design.nobs), *columns]
    first = len(columns) - count
    memory.require(4 * design.nobs * len(columns), "its columns")
    matrix = np.array([*columns[:first], *(columns[first + j] for j in order)]).T
    if (terms.absorbed or _stratified(design)) and count:
        matrix, lost = _swept(design, matrix)
        matrix[:, lost] = 0
    # Cross-products would take a year's square for a line in the year, so the rows are used.
    upper, sizes = np.asarray(np.linalg.qr(matrix, mode="r")), np.linalg.norm(matrix, axis=0)
    basis, found = np.zeros((len(upper), 0)), []
    for j, column in enumerate(upper.T):
        for _ in range(2):  # The second pass removes the first's rounding.
            column = column - basis @ (column @ basis)
        if (size := np.linalg.norm(column)) > _RANK_TOLERANCE * sizes[j]:
            basis = np.column_stack([basis, column / size])
        elif j >= first:
            found.append(order[j - first])
    return sorted(found)


def check_intercept_column(spec: Spec, values: Mapping[str, Array]) -> None:
    """A column called Intercept may stand in for the intercept, but not be taken for it."""
    if "Intercept" not in {e.code for term in spec.all_terms for e in term}:
        return
    implied = spec.smooths or spec.absorbed
    if () in spec.constant or ((implied or () in spec.all_terms) and np.ptp(values["Intercept"])):
        raise DataError(
            "The column 'Intercept' has the name of the model's own intercept. Rename it or write "
            'Q("Intercept"); if it is the intercept, leave it out.'
        )


def check(design: Design) -> None:
    """Refuse a design whose parametric limit is not identified."""
    x, terms = design.x, design.terms
    for name, u in zip(terms.index_columns, x.index.T):
        if np.ptp(u) <= 1e-14 * abs(u[0]):  # some 50 eps: what a few operations round away
            raise DataError(
                f"The index {name!r} is constant ({u[0]:g} in every row), so nothing can vary "
                "with it. Choose another index, or make the terms constant."
            )
    kinds.check(design)
    # More rows never lose rank, so on a large sample a part of it usually settles the matter.
    try:
        _full_rank(_last_rows(design) if design.nobs > 4 * ENOUGH_ROWS else design)
    except DataError:
        _full_rank(design)
    if terms.random and design.cov_struct != "independence":
        _serial(design)
    if design.terms.series:
        _one_series(design)
    paired = design.cov_struct not in ("independence", "known") or (
        terms.random and not design.family.support.discrete
    )
    if paired and design.clusters.sizes[-1] == 1:
        raise DataError(
            f"Every cluster of {terms.group!r} has one row, so a within-cluster covariance cannot "
            "be estimated. Check the cluster column, or fit without it."
        )


def check_part(whole: Design, part: Design) -> None:
    """The same for a further predictor."""
    check(part)
    if whole.family.linear and not part.has_level:
        raise DataError(
            "Without an intercept the variance would be 1 where the terms are zero, whatever the "
            "response's units. Keep the intercept."
        )


def check_positive_rows(design: Design, part: str) -> None:
    """Past a hurdle, only the positive counts say anything of the mean's terms. Under inflation the
    zeros say a little, but cannot keep a term finite."""
    rows = np.flatnonzero(design.endog)
    x, factors = design.x.take(rows), tuple(factor.take(rows) for factor in design.factors)
    try:
        _full_rank(replace(design, x=x, endog=design.endog[rows], factors=factors))
    except DataError as error:
        cause = str(error).partition(". ")[0]
        raise DataError(
            f"With {part}=, the mean must be determined by the {len(rows)} positive counts alone. "
            f"Among those: {cause}. Leave that term out of the mean, or merge the levels that have "
            "only zeros with others."
        ) from None
