"""Marginal effects: how the mean response changes with each column of the data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from semivc.core import limits, memory
from semivc.core.linalg import Array
from semivc.core.progress import progress_bar
from semivc.errors import DataError, SemivcError, choose, listing, suggestion, warn
from semivc.formula.design import aliases
from semivc.inference.contrasts import Contrasts
from semivc.inference.margins import Change, Margins
from semivc.results.fitted import Fitted
from semivc.results.margins.changes import Input, inputs
from semivc.results.margins.margin_table import METHODS, MarginalEffects
from semivc.results.margins.population import Population
from semivc.results.margins.scenarios import Scenario, estimable
from semivc.results.parameters import Reference

_PLACES = {
    "overall": "averaged over the rows",
    "mean": "at the covariates' means, with factors at their proportions",
    "median": "at the covariates' medians",
    "zero": "where the covariates are zero, with factors at their reference levels",
    "all": "for each row",
}
_MOST_STEPS = 20_000_000_000  # about seven minutes, at a measured 5e7 steps a second
# An effect draws a warning if more than this share of its rows lack data, and otherwise a note.
_EXTRAPOLATED = 0.05

Case = tuple[list[tuple[Any, ...]], Scenario, sparse.csc_matrix]


def _settings(data: Scenario, atexog: Any) -> dict[Any, pd.Series]:
    """The values to set, by column. As in statsmodels, a number is a position among `params`."""
    names = data.recipe.layout.terms.params
    if atexog is None:
        return {}
    if not isinstance(atexog, (Mapping, pd.Series)):
        if np.ndim(atexog) not in (1, 2) or np.shape(atexog)[-1] != len(names):
            raise SemivcError("atexog takes a dict of values by column, such as {'age': [30, 50]}.")
        if np.size(atexog) != len(names):
            raise SemivcError("atexog takes one row. Average over several with data=.")
        row = atexog.iloc[0] if isinstance(atexog, pd.DataFrame) else zip(names, np.ravel(atexog))
        atexog = {name: value for name, value in dict(row).items() if name != "Intercept"}
    dummies = {
        f"{levels.name}[T.{label}]": (column, i)
        for column, levels in data.factors.items()
        for i, label in enumerate(levels.labels)
    }
    result: dict[Any, pd.Series] = {}
    for key, values in atexog.items():
        name = names[key] if isinstance(key, (int, np.integer)) and 0 <= key < len(names) else key
        if name in dummies and np.ndim(values) == 0 and values in (0, 1):
            column, i = dummies[name]
            levels = data.factors[column]
            if values or column not in result:
                result[column] = levels.values.iloc[[i if values else levels.reference]]
        else:
            column = data.column_of(name, "atexog")
            result[column] = data.chosen(column, values)
    return result


def _wanted(found: list[Input], variables: Any) -> list[Input]:
    """The inputs that are named, or that come from a named column."""
    if variables is None:
        return found
    chosen = []
    for name in [variables] if isinstance(variables, str) else variables:
        if not (own := [one for one in found if name == one.name or name in one.columns]):
            hint = suggestion(name, [one.name for one in found])
            raise SemivcError(f"{name!r} has no marginal effect in this model. {hint}")
        chosen += [one for one in own if one not in chosen]
    return chosen


def _cases(
    population: Population, at: str, by: pd.DataFrame, settings: Mapping[Any, pd.Series]
) -> Iterator[Case]:
    """Rows to average, with a row of shares and a label for each average."""
    data = population.rows
    weights = np.ones(data.nobs) if at == "all" else population.weights
    codes, groups = np.zeros(data.nobs, int), [()]
    if by.shape[1]:
        codes = by.groupby(list(by), observed=True).ngroup().to_numpy()
        first = by.iloc[np.unique(codes, return_index=True)[1]]
        groups = list(first.itertuples(index=False, name=None))
    totals = np.bincount(codes, weights)
    if not totals.all():
        raise DataError(
            "The rows of data=, or of one of its groups, have no weight to average with. Leave out "
            "the rows whose weight is zero or missing."
        )
    shares = sparse.csc_matrix((weights / totals[codes], (codes, np.arange(data.nobs))))
    for positions in itertools.product(*(range(len(values)) for values in settings.values())):
        fixed = {c: values.iloc[[i]] for (c, values), i in zip(settings.items(), positions)}
        label = tuple(
            values.iloc[i] for values, i in zip(settings.values(), positions) if len(values) > 1
        )
        if at in ("overall", "all"):
            yield [label + group for group in groups], data.with_columns(fixed), shares
            continue
        for code, group in enumerate(groups):
            own = np.flatnonzero(codes == code)
            typical = data.take(own).typical(at, weights[own], fixed)
            yield [label + group], typical, sparse.csc_matrix([[1.0]])


def _notes(
    population: Population, found: list[Input], at: str, settings: Mapping[Any, pd.Series]
) -> list[str]:
    fixed = ", ".join(f"{c} = {v.iloc[0]}" for c, v in settings.items() if len(v) == 1)
    weighted = " (weighted)" if np.ptp(population.weights) else ""
    notes = [
        f"Effects on the {population.outcome}, {_PLACES[at]}{weighted}"
        + (f", with {fixed}." if fixed else "."),
        *population.cautions(),
    ]
    if discrete := dict.fromkeys(one.discrete for one in found if one.discrete):
        notes.append(f"Discrete changes: {'; '.join(discrete)}.")
    for one in found:
        if one.stairs:
            notes.append(f"The slope of {one.name} leaves out the jumps of {listing(one.stairs)}.")
    if population.unweighted:
        notes.append(population.unweighted)
    dated = [name for name, column in population.rows.columns.items() if column.dtype.kind in "mM"]
    if times := [one.name for one in found if one.name in map(str, dated)]:
        notes.append(f"The effect of {listing(times)} is for one day.")
    return notes


def _check_size(population: Population, effects: int, groups: int, at: str) -> None:
    """Refuse a table that is too large, or whose `effects` each need too long a pass."""
    remedy = "Ask for fewer groups or values, or choose some effects with variables=."
    nobs, width = population.rows.nobs, population.margins.width
    count = effects * groups * len(population.categories)
    # Each effect keeps a gradient of `width`. A tenth of the cells leaves room for its copies.
    limits.check(count, limits.MAX_CELLS // (10 * width), "marginal effects", remedy)
    draws = population.margins.fit.uncertainty.draws
    each = 10 * width + (0 if draws is None else 4 * len(draws.errors))
    memory.require(count * each, "its marginal effects", remedy)
    if at in ("overall", "all"):
        what = "steps (effects times rows times coefficients)"
        limits.check(effects * nobs * width, _MOST_STEPS, what, f"{remedy} at='mean' is quick.")
        layout = population.state.recipe.layout
        columns = len(layout.constant) + len(layout.varying) + (3 * count if at == "all" else 0)
        # A slope holds four copies of the columns: at two steps, on both sides of each row.
        memory.require(4 * nobs * columns, "its marginal effects", f"{remedy} at='mean' is small.")


def _effect(
    margins: Margins, change: Change, at: str, method: str, shares: sparse.csc_matrix
) -> Array:
    """One input's values in one case. An effect is NaN if a row in it has no mean."""
    (high, known), (low, also) = estimable(change.high), estimable(change.low)
    change, unknown = replace(change, high=high, low=low), ~(known & also)
    if at == "all":
        return np.where(unknown, np.nan, margins.by_row(change, method).T)[None]
    values = margins.average(change, method, shares)
    values[shares @ unknown > 0, :, 0] = np.nan
    return values


def _extrapolated(population: Population, change: Change, method: str) -> Array:
    """Marks the rows whose effect rests on a curve beyond its data."""
    high, low, beyond = change.high, change.low, population.supports.rows_beyond
    additive = population.state.family.link_name == "identity" and not method.startswith("ey")
    if (
        additive
        and np.array_equal(high.index, low.index)
        and np.array_equal(high.single, low.single)
    ):
        return beyond(replace(high, varying=high.varying - low.varying))
    if change.slope:  # One side of a row at the end of the data lies beyond it.
        middle = {"index": (high.index + low.index) / 2, "single": (high.single + low.single) / 2}
        high, low = replace(high, **middle), replace(low, **middle)
    return beyond(high) | beyond(low)


def _effects(
    population: Population, found: list[Input], cases: Iterable[Case], at: str, method: str
) -> tuple[dict[str, Array], list[tuple[Any, ...]], dict[str, str], dict[str, float]]:
    """By input, its (cases, categories, ...) values; the cases' labels; why any has none; and the
    largest share of an average that is extrapolated."""
    margins, labels, beyond = population.margins, [], dict[str, float]()
    absorbed = (one for one in found if all(map(population.absorbed, one.columns)))
    left_out = {one.name: one.missing for one in found if one.missing}
    left_out |= {one.name: "the fixed effects absorb it" for one in absorbed}
    values: dict[str, list[Array]] = {one.name: [] for one in found}
    with progress_bar(None, "Marginal effects") as bar:
        for own, rows, shares in cases:
            labels += own
            for one in (one for one in found if one.name not in left_out):
                bar.update()
                try:
                    change = one.change(rows)
                except DataError as error:
                    left_out[one.name] = str(error).split(". ")[0].rstrip(".")
                    continue
                values[one.name].append(_effect(margins, change, at, method, shares))
                if share := (shares @ _extrapolated(population, change, method)).max():
                    beyond[one.name] = max(share, beyond.get(one.name, 0))
    kept = {n: np.concatenate(v) for n, v in values.items() if n not in left_out}
    return kept, labels, left_out, {n: share for n, share in beyond.items() if n in kept}


class MarginalAnalysis:
    """A fit's marginal effects."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool | None = None,
        count: bool = False,
        *,
        by: Any = None,
        variables: Sequence[str] | str | None = None,
        random_effects: bool | str = False,
        data: Any = None,
        which: str = "mean",
    ) -> MarginalEffects:
        """Marginal effects on the response's scale, with errors by the delta method.

        Each column of the data has one effect, through all the constants, curves, transforms
        and interactions that it is in. Each level of a factor is compared with the reference.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average the rows' effects; take the effect at one typical row; or give every row's.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Slopes, elasticities or semi-elasticities. A discrete change stays one: in the mean,
            or for ``ey`` in its logarithm.
        atexog : dict, optional
            Values to give to some columns in every row. A list of values gives the effects at
            each.
        dummy : bool, optional
            By default factors and booleans change discretely, and numbers have slopes. True
            makes 0/1 numbers change discretely too. False gives slopes for all, which is
            statsmodels' default.
        count : bool
            For other whole numbers, half the change from one less to one more.
        by : str, list of str or array_like, optional
            Average within the groups of these columns, or of these labels.
        variables : str or list of str, optional
            Give only these columns' effects.
        random_effects : {False, "average"}
            Which mean is meant under a non-linear link: that of a cluster whose random effects
            are zero, or the average over all clusters. As in `predict`.
        data : DataFrame, optional
            Average over these rows and not the fitted ones. Sampling weights or trials are
            read from the column that held them in the fit.
        which : {"mean", "count"}
            With ``inflation=`` or ``hurdle=``: the overall mean, or the count part's. For the
            chance of a zero, ask that part, in ``parts``.

        Returns
        -------
        MarginalEffects
            With ``summary()``, ``summary_frame()`` and ``plot()``. For an ordinal response it has
            the effects on each category's probability.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> options = {"family": "binomial", "groups": "nr"}
        >>> res = semivc.model("union ~ married + s(exper)", wages, **options).fit()
        >>> print(res.get_margeff().margeff.round(3))
        [0.032 0.004]
        """
        at, method = choose("at", at, _PLACES), choose("method", method, METHODS)
        self.fitted.refuse_hazard(
            "Marginal effects", "Use tidy(exponentiate=True), or predict_survival()"
        )
        population = Population(self.fitted.of_mean(which), random_effects, data)
        settings, groups = _settings(population.reference, atexog), population.groups(by)
        found = _wanted(inputs(population.reference, dummy, count), variables)
        keys = [*(c for c, values in settings.items() if len(values) > 1), *groups.columns]
        if at == "all" and keys:
            raise SemivcError(
                "at='all' gives each row's effects. Leave out by= and lists of values."
            )
        n_groups = len(groups.drop_duplicates()) if groups.shape[1] else 1
        _check_size(population, len(found) * math.prod(map(len, settings.values())), n_groups, at)

        cases = _cases(population, at, groups, settings)
        values, labels, left_out, beyond = _effects(population, found, cases, at, method)
        reasons = [f"{name} is left out: {why}." for name, why in left_out.items()]
        if not values:
            raise SemivcError(f"There is no marginal effect to give. {' '.join(reasons)}".strip())
        rows = itertools.product(labels, population.categories, values)
        if self.fitted.state.family.categories:
            keys.append(self.fitted.terms.response)
        named = [(*case, *category, name) for case, category, name in rows]
        index: pd.Index = pd.Index(list(values))
        if keys:
            index = pd.MultiIndex.from_tuples(named, names=[*keys, None])
        table = np.stack(list(values.values()), axis=2).reshape(len(index), -1)
        notes = _notes(population, [one for one in found if one.name in values], at, settings)
        cautions: list[str] = []
        if beyond:
            most = max(beyond.values())
            told = any(population.reference.outside(*setting) for setting in settings.items())
            (cautions if most > _EXTRAPOLATED and not told else notes).append(
                f"The effect of {listing(beyond, 4)} needs a curve outside its data, in up to "
                f"{math.ceil(100 * most - 1e-9)}% of the rows averaged. Choose rows or values that "
                "have data, with data= or atexog=."
            )
        if np.isnan(table if at == "all" else table[:, 0]).any():
            why = aliases.reason(self.fitted.state.recipe.aliases)
            cautions.append(f"Some effects are NaN: they need a row's mean where {why}.")
        for caution in cautions:
            warn(caution)
        cautions += self.fitted.fit.remarks.cautions
        described = method, self.fitted.state.recipe.formula, notes + reasons, cautions
        if at == "all":
            return MarginalEffects(table.T, index, None, *described)
        errors = Reference(Contrasts(self.fitted.fit, table[:, 0], table[:, 1:]), self.fitted.use_t)
        quantities = [c for c in settings if c in keys and c not in population.reference.factors]
        return MarginalEffects(table[:, 0], index, errors, *described, quantities)
