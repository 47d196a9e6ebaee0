"""The table that goes into a paper: what each model contributes to it."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from semivc.core.options import check_flag
from semivc.covariance.components import Component
from semivc.errors import SemivcError, SemivcWarning, listing, suggestion
from semivc.formula.design.event_terms import EventTerm
from semivc.formula.written import curves_called
from semivc.inference.record import Fit
from semivc.reports import side_by_side
from semivc.reports.render import Report
from semivc.reports.side_by_side import Entries, Estimate, ModelColumn, Section
from semivc.reports.text import number, pvalue
from semivc.results.curves.curves import CURVE_LIMITS
from semivc.results.curves.meanings import predictor_scale
from semivc.results.curves.ratios import ratio_name
from semivc.results.display import statsmodels_columns as theirs
from semivc.results.display.labels import Labels, as_text, in_term
from semivc.results.hypotheses.comparison import named_results
from semivc.results.results import Results


def _constants(res: Any) -> Entries:
    """The rows of the constants. An event study has one for each period, and its average."""
    found = theirs.constants(res)
    for event in res._state.recipe.events if isinstance(res, Results) else ():
        names, rows = [res._terms.constant[j] for j in event.columns], _event_rows(res, event)
        parts = (rows if n == names[0] else {} if n in names else {n: e} for n, e in found.items())
        found = {name: entry for part in parts for name, entry in part.items()}
    return found


def _estimates(test: Any, curve: bool = False) -> list[Estimate]:
    """The rows of some t tests."""
    rows = zip(test.effect, test.sd, np.ravel(test.pvalue), test.conf_int())
    return [Estimate(value, se, p, curve, tuple(limits)) for value, se, p, limits in rows]


def _event_rows(res: Results, event: EventTerm) -> Entries:
    """Periods go by plain names, so that those of ``i`` and of ``sunab`` share their rows."""
    places, matrix = res._delegates.events.by_period(event)
    entries: dict[int, Estimate | str] = dict.fromkeys(event.references.tolist(), "reference")
    entries |= dict(zip(places.tolist(), _estimates(res.t_test(matrix))))
    names = as_text(event.periods)
    found = {f"Period {names[place][0]}": entries[place] for place in sorted(entries)}
    if (event.places >= event.start).any():
        (found["Average effect"],) = _estimates(res.average_effect(event.name))
    several = len(res._state.recipe.events) > 1
    return {f"{event.name}, " * several + name: entry for name, entry in found.items()}


def _rows_called(res: Any, name: str) -> list[str]:
    """A model's rows for a name: its own, or those of an event study, a factor or a covariate."""
    rows = _row_names(res)
    if name in rows:
        return [name]
    found = [row for row in rows if in_term(row, name)]
    if not isinstance(res, Results) or name == "Intercept":
        return found
    recipe, curves = res._state.recipe, list(_curve_names(res).values())
    for event in recipe.events:
        if event.name.replace(" ", "") == name.replace(" ", ""):
            return list(_event_rows(res, event))
    own = [j for j, column in enumerate(recipe.layout.varying) if column.name == name]
    return found + [curves[j] for j in own or curves_called(recipe, name)]


def _spelt_out(keep: Sequence[str], models: Collection[Any]) -> list[str]:
    """Some names, with the rows that each stands for in its place."""
    found: list[str] = []
    for name in keep:
        found += [row for res in models for row in _rows_called(res, str(name))] or [name]
    return found


def _indices(res: Results, kept: Collection[str]) -> set[str]:
    """Those of a model's kept curves."""
    curves = zip(_curve_names(res).values(), res._terms.curve_index)
    return {res._terms.index[domain] for name, domain in curves if name in kept}


def _pretrends(res: Results) -> dict[str, str]:
    """The p-value of each event study's test, where the clusters are enough for one."""
    events, found = res._state.recipe.events, {}
    for event in events:
        with contextlib.suppress(SemivcError):
            test = res.test_pretrends(event.name)
            found[f"{event.name}, " * (len(events) > 1) + "Pre-trend P"] = pvalue(test.pvalue)
    return found


def _average(res: Results, curve: int) -> Estimate | str:
    """What stands in the row of the constant that a curve replaces, unless it has no level."""
    columns = res._state.recipe.layout.varying
    centred = {column.term for column, flag in zip(columns, res._terms.centred) if flag}
    if not columns[curve].parts or columns[curve].term in centred:
        return "curve"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SemivcWarning)  # The summary has them.
            found = res.curve_average({res._terms.varying[curve]: 1})
    except SemivcError:
        return "curve"
    return _estimates(found, curve=True)[0]


def _as_ratios(column: ModelColumn, res: Any, label: Labels, name: str) -> ModelColumn:
    """A column with its constants and curves exponentiated. A single index's are not effects."""
    index = {label(own) for own in res._terms.single} if isinstance(res, Results) else set()

    def ratio(entry: Estimate) -> Estimate:
        with np.errstate(over="ignore"):
            value, lower, upper = np.exp([entry.value, *entry.limits])
        return replace(entry, value=value, se=value * entry.se, limits=(lower, upper))

    def ratios(section: Section) -> Entries:
        return {
            key: ratio(entry) if isinstance(entry, Estimate) and key not in index else entry
            for key, entry in section.items()
        }

    heading = {**column.heading, "Effects": f"{name}s"}
    coefficients, curves = ratios(column.coefficients), ratios(column.curves)
    return replace(
        column,
        heading=heading,
        coefficients=coefficients,
        curves=curves,
        parts=ratios(column.parts),
    )


def _curve_names(res: Results) -> dict[str, str]:
    """Each curve's name in the table, where a baseline goes by its formula's ``s(u)``."""
    terms = res._terms
    return {
        name: f"s({terms.index[domain]})" if name == "Intercept" else name
        for name, domain in zip(terms.varying, terms.curve_index)
    }


def _row_names(res: Any) -> list[str]:
    return [*_constants(res), *(_curve_names(res).values() if isinstance(res, Results) else ())]


def _factor_names(res: Any) -> list[str]:
    return list(res._terms.factors) if isinstance(res, Results) else []


def _correlations(fit: Fit) -> list[Component]:
    """The working correlation's parameters.

    A negative serial correlation exists only at whole steps, so it may have none at lag 1.
    """
    known = [c for c in fit.variances.cov_params if not np.isnan(c.estimate)]
    if len(known) == len(fit.variances.cov_params):
        return known
    lagged = [c for c in fit.variances.components if c.name.startswith("AR(1)")]
    return [c for c in lagged if not np.isnan(c.estimate)] + known


def _tidied(row: Any) -> Estimate:
    """A row of a band or of a tidy frame."""
    return Estimate(row["estimate"], row["se"], limits=(row["lower"], row["upper"]))


def _curves(res: Results, kept: Sequence[str], at: Mapping[str, Any], label: Labels) -> Entries:
    """The kept curves' values at the chosen points, and their tests."""
    entries: Entries = {}
    for row, shown in zip(res.tidy("tests").to_dict("records"), _curve_names(res).values()):
        if shown not in kept:
            continue
        if (index := row["index"]) in at:
            band = res.band(row["curve"], kind="pointwise", at=at[index])
            for place, (_, values) in zip(as_text(band.index), band.iterrows()):
                name = f"{label(shown)} at {label(index)} = {', '.join(place)}"
                entries[name] = _tidied(values)
        # A baseline's level says nothing, and a coefficient is seldom thought to be a line.
        baseline = shown in (f"s({index})", "link")
        for null in ("constant", "linear") if baseline else ("zero", "constant"):
            if not np.isnan(p := row[f"p_{null}"]):
                entries[f"{label(shown)}: P({null})"] = pvalue(p)
    return entries


def _parts(res: Results, at: Mapping[str, Any], label: Labels) -> Entries:
    """Each further predictor's constants and curves, under its name."""
    found: Entries = {}
    for title, part in res.parts.items():
        curves = list(_curve_names(part).values())
        own = _constants(part) | {name: _average(part, j) for j, name in enumerate(curves)}
        own = {label(name): entry for name, entry in own.items()} | _curves(part, curves, at, label)
        found |= {f"{title.capitalize()}: {name}": entry for name, entry in own.items()}
    return found


def _ours(res: Results, kept: Sequence[str], at: Mapping[str, Any], label: Labels) -> ModelColumn:
    terms, fit, outline = res._terms, res._fit, res._delegates.fitted.outline
    words = res._delegates.description
    shown = [(j, name) for j, name in enumerate(_curve_names(res).values()) if name in kept]
    averages = {name: _average(res, j) for j, name in shown}
    coefficients = _constants(res) | averages
    kind = "Threshold " if res._state.family.categories else ""
    family = res.tidy("family").to_dict("records")
    variances = {kind + label(row["term"]): _tidied(row) for row in family}
    for c in fit.variances.components:
        if terms.random and c.group is not None:
            group = label(c.group or terms.factors[0])
            term = "" if c.term in ("", "Intercept") else f", {label(c.term)}"
            entry = Estimate(c.estimate, c.se, limits=c.interval(0.05))
            variances[f"Variance: {group}{term}"] = entry
    variances |= {label(c.name): Estimate(c.estimate, c.se) for c in _correlations(fit)}

    clusters = [label(name) for name in (terms.group, terms.second_group) if name]
    clustered = bool(clusters) and res.cov_type != "HAC"
    methods = {
        "Family": "" if res._state.family.linear else words.family_name(),
        **_pretrends(res),
        "Weights": words.weights(),
        "Instruments": ", ".join(map(label, outline.instruments)),
        **{
            f"First-stage F: {label(name)}": number(row["F"], 3)
            for name, row in res.first_stage.iterrows()
        },
        "Overidentification P": pvalue(test.pvalue) if (test := words.overidentification()) else "",
        "Stratified by": ", ".join(label(v.name) for v in res._state.recipe.strata),
        "Std. errors": res._delegates.fitted.errors_name(),
        "Clustered by": ", ".join(clusters) if words.clustering() else "",
    }
    slopes = [f"{label(terms.factors[k])} slopes in {label(x)}" for k, x in terms.slopes]
    counts = filter(None, (fit.statistics.cluster_sizes[0], outline.second_clusters))
    sizes = {
        "Observations": f"{fit.statistics.nobs:,}",
        "Events": f"{fit.statistics.events:,}" if fit.statistics.events else "",
        "Censored": f"{outline.censored:,}" if outline.censored else "",
        "Clusters": " / ".join(f"{count:,}" for count in counts) if clustered else "",
        "Strata": f"{outline.strata:,}" if outline.strata else "",
        "Converged": "" if fit.procedure.convergence.converged else "NO",
    }
    return ModelColumn(
        {"Response": label(terms.response)},
        {label(name): entry for name, entry in coefficients.items() if name in kept},
        {name: text for name, text in methods.items() if text},
        {name: text for name, text in sizes.items() if text},
        _curves(res, kept, at, label),
        variances,
        [f"{label(name)} fixed effects" for name in terms.factors if terms.absorbed] + slopes,
        words.rsquared(),
        _parts(res, at, label),
    )


def _legend(columns: Collection[ModelColumn], stars: Sequence[float], intervals: bool) -> str:
    """What stands beneath and beside the estimates."""
    words = "Standard errors in parentheses."
    if intervals:
        bare = any(e.se >= 0 and not e.has_limits for own in columns for e in own.estimates)
        words = "95% confidence limits in brackets"
        words += "; standard errors in parentheses where there are none." if bare else "."
    if stars:
        words += " " + ", ".join(f"{'*' * k} p < {p:g}" for k, p in enumerate(stars, 1)) + "."
    return words


def _notes(
    models: Sequence[Results],
    kept: Sequence[str],
    at: Mapping[str, Any],
    intervals: bool,
    ratios: bool,
) -> list[str]:
    notes, level = [], "is relative to its average" if ratios else "averages zero"
    for res in models:
        terms = res._terms
        curves = zip(_curve_names(res).values(), terms.curve_index, terms.centred)
        for name, domain, centred in curves:
            if name in kept:
                notes.append("P(...) tests that a whole curve has that shape.")
            if name in kept and intervals:
                notes.append(CURVE_LIMITS)
            if name in kept and centred and terms.index[domain] in at:
                notes.append(f"A curve whose level belongs to another term {level}.")
        notes += res._delegates.events.notes()
        if set(terms.single) & set(kept):
            notes.append("The coefficients of a single index have unit length.")
    return list(dict.fromkeys(notes))


def _part_notes(models: Mapping[Any, Results]) -> list[str]:
    """What each part's rows are on the scale of, and in which models if they differ."""
    scales: dict[str, dict[str, list[str]]] = {}
    for name, res in models.items():
        for title, part in res.parts.items():
            own = scales.setdefault(title.capitalize(), {})
            own.setdefault(predictor_scale(part._state), []).append(str(name))
    return [
        f"{title}{' in ' + ', '.join(names) if len(own) > 1 else ''}: the {scale}."
        for title, own in scales.items()
        for scale, names in own.items()
    ]


def _warnings(models: Mapping[Any, Results]) -> list[str]:
    """The columns that were dropped; and each warning once, with the models that gave it."""
    given: dict[str, list[str]] = {}
    dropped = [
        f"Dropped from {name} as collinear: {listing(res._state.recipe.collinear, 6)}."
        for name, res in models.items()
        if res._state.recipe.collinear
    ]
    for name, res in models.items():
        for caution in res._fit.remarks.cautions:
            given.setdefault(caution, []).append(str(name))
    return dropped + [f"Warning for {', '.join(own)}: {text}" for text, own in given.items()]


def _require_known(option: str, given: Collection[str], allowed: Sequence[str]) -> None:
    for name in given:
        if name not in allowed:
            raise SemivcError(f"{option}=: no model has {name!r}. {suggestion(name, allowed)}")


def table(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    keep: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    at: Mapping[str, Any] | Sequence[Any] | None = None,
    digits: int = 3,
    stars: Sequence[float] = (0.1, 0.05, 0.01),
    title: str = "",
    notes: str | Sequence[str] = (),
    exponentiate: bool = False,
    intervals: bool = False,
) -> Report:
    """Several models side by side, for a paper.

    Below the coefficients come the curves' tests, variance components, fixed effects,
    first-stage F, clustering, sample sizes and R-squared, where any model has them. A varying
    coefficient has its `curve_average` in the row of the constant that it replaces. An event study
    has the rows ``"Period 0"`` and so on, and ``"Average effect"``. A model's `parts` follow its
    mean, whatever `keep` says.

    Parameters
    ----------
    results : dict or list of results
        semivc's or statsmodels'. A dict's keys head the columns.
    keep : list of str, optional
        The constants and curves to show, in order; a baseline is ``"s(u)"``. A factor stands for
        all its levels, and a covariate for all its curves. By default all.
    labels : dict, optional
        Words to print for names of coefficients, responses, indices, factors and instruments.
        A column's label serves for its levels, its interactions and its ``s()`` too.
    at : list or dict, optional
        The index values at which curves are shown with their errors; if the kept curves have
        several indices, a list for each by its name.
    digits : int
        Decimals.
    stars : sequence of float
        A constant gets a star for each of these levels that its p-value is below.
    title : str
    notes : str or list of str
        Printed after the table's own notes.
    exponentiate : bool
        Show constants and curves as odds, rate or hazard ratios, with errors by the delta method.
    intervals : bool
        Show 95% confidence limits in place of standard errors: those of ``conf_int`` and of the
        pointwise ``band``. A correlation has none, and keeps its error.

    Returns
    -------
    Report
        It prints as text, and has ``as_latex``, ``as_html`` and ``save``, which also writes Word.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> pooled = semivc.model("lwage ~ union", wages, groups="nr").fit()
    >>> within = semivc.model("lwage ~ union + fe(nr)", wages).fit()
    >>> semivc.table({"Pooled": pooled, "Within": within}).save("wages.tex")
    """
    models = named_results([results] if hasattr(results, "params") else results, "table")
    names = [name for of in (_constants, _row_names) for res in models.values() for name in of(res)]
    factors = [name for res in models.values() for name in _factor_names(res)]
    parts = [part for res in models.values() for part in getattr(res, "parts", {}).values()]
    others = factors + [name for part in parts for name in _row_names(part)]
    label = Labels({} if labels is None else labels, names + others)
    known = list(dict.fromkeys(map(label.spelling, names)))
    keep = [keep] if isinstance(keep, str) else keep
    wanted = known if keep is None else _spelt_out(keep, models.values())
    # Thresholds are params in statsmodels, and so may be named, but are always shown below.
    below = [
        n for res in models.values() if theirs.thresholds(res) for n in res.model.data.param_names
    ]
    wanted = [label.spelling(name) for name in wanted if name in known or name not in below]
    kept = [name for name in names if label.spelling(name) in wanted]
    at, stars = {} if at is None else at, stars or ()
    ours = {name: res for name, res in models.items() if isinstance(res, Results)}
    indices = [i for res in (*ours.values(), *parts) for i in res._terms.index]
    _require_known("keep", wanted, known)
    if not isinstance(at, Mapping):
        own = {i for res in ours.values() for i in _indices(res, kept)} or set(indices)
        if len(own) != 1:
            raise SemivcError(
                "Unless the kept curves have just one index, at= is a dict from an index's name "
                "to values, such as {'age': [20, 40]}."
                + f" Theirs are {listing(sorted(own))}."
                * bool(own)
            )
        at = {own.pop(): at}
    _require_known("at", at, indices)
    check_flag("intervals", intervals)
    if not isinstance(digits, (int, np.integer)) or digits < 0:
        raise SemivcError(f"digits={digits!r}: give a whole number of decimals.")
    if np.ndim(stars) != 1 or not all(0 < level < 1 for level in stars):
        raise SemivcError(f"stars={stars!r}: give levels such as (0.05, 0.01), or () for none.")

    for name, res in models.items():
        for rows in ([row for row in _row_names(res) if row in kept], _factor_names(res)):
            shown = [label(row) for row in rows]
            if twice := {text for text in shown if shown.count(text) > 1}:
                raise SemivcError(f"labels= gives {twice.pop()!r} to two rows of model {name}.")
    columns = {
        str(name): _ours(res, kept, at, label)
        if isinstance(res, Results)
        else theirs.column(res, kept, label)
        for name, res in models.items()
    }
    check_flag("exponentiate", exponentiate)
    for name, res in models.items() if exponentiate else ():
        ratio = ratio_name(res._state, True) if isinstance(res, Results) else theirs.ratio_name(res)
        columns[str(name)] = _as_ratios(columns[str(name)], res, label, ratio)
    order = list(dict.fromkeys(map(label, wanted)))
    levels = sorted(stars, reverse=True)
    said = [_legend(columns.values(), levels, intervals)]
    said += (
        _notes(list(ours.values()), kept, at, intervals, exponentiate)
        + _part_notes(ours)
        + _warnings(ours)
    )
    entries = (entry for column in columns.values() for entry in column.coefficients.values())
    if any(isinstance(entry, Estimate) and entry.curve for entry in entries):
        said.insert(1, "A curve's mean is over all the rows, and its stars allow for smoothing.")
    if exponentiate:
        said.insert(1, "Coefficients are exponentiated, and their stars test a ratio of one.")
    said += [notes] if isinstance(notes, str) else notes
    return Report(title, "", [side_by_side.layout(columns, order, digits, levels, intervals)], said)
