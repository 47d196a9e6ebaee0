"""A spec and a frame to a design: drop incomplete rows, evaluate, code, sort by cluster."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import limits
from semivc.core.clusters import Clusters
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, choose, listing, suggestion
from semivc.formula import checks, coding, frames
from semivc.formula.recipe import Recipe, covariates, gather, tidy
from semivc.formula.spec import Spec, fault
from semivc.formula.variables import Variable, is_boxed, is_factor, resolve

STRUCTURES = ("independence", "exchangeable", "ar1", "arma11", "unstructured")


@dataclass(frozen=True)
class Settings:
    """The options of a model, which ``semivc.model`` documents."""

    family: Any = "gaussian"
    groups: Any = None
    cov_struct: str | Callable[[pd.DataFrame], Any] = "independence"
    time: Any = None
    weights: Any = None
    event: Any = None
    missing: str = "drop"


@dataclass(frozen=True)
class Sample:
    """The rows that were used.

    `labels` are theirs in the input's order, and design row i is used row ``order[i]``.
    `observed` marks, in the design's order, the responses that are not censored.
    """

    design: Design
    labels: pd.Index
    order: Array
    observed: Array | None

    def in_input_order(self, values: Array) -> Array:
        """Undo the design's sorting."""
        result = np.empty_like(values)
        result[self.order] = values
        return result


@dataclass(frozen=True)
class Source:
    """What a model was built from, so that a changed formula can be built the same way."""

    spec: Spec
    frame: pd.DataFrame
    settings: Settings
    namespace: dict[str, Any]
    kinds: dict[str, coding.Kind]


@dataclass(frozen=True)
class Built:
    """A formula evaluated on data. `dropped` counts the rows that were not used."""

    recipe: Recipe
    sample: Sample
    source: Source
    dropped: int
    notes: tuple[str, ...]


def _option(
    name: str, value: Any, frame: pd.DataFrame, extras: dict[Any, pd.Series]
) -> Variable | None:
    """A column named by an option, or a vector given in its place (added to `extras`)."""
    if value is None:
        return None
    if np.ndim(value) == 0:
        if value not in frame.columns:
            raise DataError(
                f"{name}={value!r} is not a column of the data. {suggestion(value, frame.columns)}"
            )
        return Variable.column(value)
    if np.shape(value) != (len(frame),):
        raise DataError(
            f"{name}= has shape {np.shape(value)}, but the data has {len(frame)} rows. Give a "
            "column's name, or one value for each row."
        )
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        raise DataError(
            f"{name}= is a Series whose index differs from the data's, so its rows may not "
            "match. Give a column's name, or pass .to_numpy() to match by position."
        )
    label = getattr(value, "name", None)
    label = (
        label if isinstance(label, str) and label and label not in frame.columns else f"<{name}>"
    )
    extras[label] = frames.as_frame({label: value})[label].reset_index(drop=True)
    return Variable.column(label)


def _complete_rows(columns: Mapping[Any, pd.Series], missing: str) -> Array:
    absent = {name: frames.absent(column) for name, column in columns.items()}
    keep = ~np.logical_or.reduce(list(absent.values()))
    counts = ", ".join(f"{name!r} in {a.sum()}" for name, a in absent.items() if a.any())
    if missing == "raise" and counts:
        raise DataError(f"Values are missing: {counts} rows. Fill them, or use missing='drop'.")
    if not keep.any():
        raise DataError(
            f"No row is complete: values are missing for {counts} rows. Drop that column."
        )
    return keep


class _Evaluator:
    """Evaluates a formula's expressions on the rows that are kept."""

    def __init__(self, spec: Spec, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> None:
        self.spec = spec
        terms = [*spec.constant, *spec.single]
        terms += [term for smooth in spec.smooths for term in smooth.terms]
        terms += [term for bar in spec.bars for term in bar.terms]
        self.numeric = [*(smooth.index for smooth in spec.smooths), *spec.offsets]
        self.factors = [expression for term in terms for expression in term]
        others = [spec.response, *([spec.group] if spec.group else [])]
        self.where = {e.code: e for e in (*others, *self.numeric, *self.factors)}
        self.variables = {
            code: resolve(spec.text, e, frame, namespace) for code, e in self.where.items()
        }
        self.data: dict[Any, pd.Series] = {}
        self.nobs = 0

    def raw(self, variable: Variable) -> Any:
        try:
            return variable.raw(self.data)
        except Exception as error:
            for name in variable.columns.values():
                if is_factor(self.data[name]):
                    frames.refuse_as_factor(name, self.data[name])
            message = (
                f"This cannot be evaluated: {type(error).__name__}: {error}. Correct the "
                "expression."
            )
            raise fault(self.spec.text, self.where[variable.name], message) from error

    def vector(self, variable: Variable) -> Array:
        values = variable.numbers(self.raw(variable), self.nobs, True)
        if values.shape[1] != 1:
            raise DataError(
                f"{variable.name!r} gives {values.shape[1]} columns where one is needed."
            )
        return values[:, 0]

    def covariates(self) -> tuple[dict[str, Array], dict[str, coding.Kind]]:
        values = {e.code: self.vector(self.variables[e.code])[:, None] for e in self.numeric}
        kinds = dict.fromkeys(values, coding.Kind())
        for code in dict.fromkeys(e.code for e in self.factors if e.code not in values):
            variable = self.variables[code]
            value = self.raw(variable)
            if not is_factor(value):
                values[code] = variable.numbers(value, self.nobs, True)
                kinds[code] = coding.Kind(values[code].shape[1])
                continue
            if (
                variable.code in variable.columns
                and value.dtype.kind != "b"
                and not self.stated(variable)
            ):
                frames.refuse_as_factor(code, value)
            values[code], levels = (
                variable.codes(value, self.nobs, True),
                tuple(variable.levels or ()),
            )
            if len(levels) < 2:
                raise DataError(
                    f"{code!r} is {levels[0]!r} in every row used, so it has no effect to "
                    "estimate. Drop it."
                )
            kinds[code] = coding.Kind(
                levels=levels, contrast=value.contrast if is_boxed(value) else None
            )
        return values, kinds

    def stated(self, variable: Variable) -> bool:
        """Whether the user's own dtype declares the column categorical."""
        return variable.columns[variable.code] in self.declared

    declared: frozenset[Any] = frozenset()

    def response(self, family: Family) -> tuple[Array, tuple[str, ...]]:
        variable = self.variables[self.spec.response.code]
        value = self.raw(variable)
        if not is_factor(value) or getattr(getattr(value, "dtype", None), "kind", "") == "b":
            return self.vector(variable), ()
        probe = Variable(variable.name, variable.code, variable.columns)
        codes, levels = probe.codes(value, self.nobs, True), probe.levels or []
        if len(levels) == 2 and family.binomial:
            return codes.astype(float), (
                f"The model is for the probability that {variable.name} is {levels[1]!r}.",
            )
        if len(levels) == 2 or (family.binomial and len(levels) < 10):
            raise DataError(
                f"The response {variable.name!r} is text with the values {listing(levels)}. Text "
                "needs exactly two values and family='binomial'; otherwise recode it as numbers."
            )
        return self.vector(variable), ()


def _structure(spec: Spec, settings: Settings, family: Family) -> str:
    """The working covariance's name, once the options are known to fit together."""
    kind = settings.cov_struct
    if not isinstance(kind, str) and not callable(kind):
        raise SemivcError(
            f"cov_struct takes a function or one of {listing(STRUCTURES)}, not "
            f"{type(kind).__name__}."
        )
    kind = "known" if callable(kind) else choose("cov_struct", kind.lower(), STRUCTURES)
    problem = None
    if kind != "independence" and (spec.bars or spec.absorbed):
        problem = (
            f"cov_struct={kind!r} cannot be combined with a bar or fe term, which models the "
            "cluster already. Keep one of them."
        )
    elif kind != "independence" and settings.groups is None:
        problem = (
            f"cov_struct={kind!r} describes rows of one cluster. Name the cluster column with "
            "groups=."
        )
    elif kind in STRUCTURES[2:] and settings.time is None:
        problem = (
            f"cov_struct={kind!r} depends on when each row was observed. Name that column with "
            "time=."
        )
    elif spec.absorbed and not family.linear:
        problem = (
            "fe(...) needs a Gaussian response with the identity link; otherwise the effects "
            "cannot be absorbed. Use (1|g)."
        )
    elif settings.event is not None and not family.linear:
        problem = (
            "event= needs a Gaussian response with the identity link. Transform the response "
            "instead of choosing a family."
        )
    elif (
        spec.group
        and settings.groups is not None
        and not (isinstance(settings.groups, str) and settings.groups == spec.group.code)
    ):
        problem = (
            f"The formula already makes {spec.group.code!r} the cluster, and there can be only "
            "one. Drop groups=."
        )
    if problem:
        raise SemivcError(problem)
    return kind


def _known(
    function: Callable[[pd.DataFrame], Any],
    rows: pd.DataFrame,
    order: Array,
    clusters: Clusters,
    labels: pd.Index,
) -> Array:
    """Each cluster's matrix from the user's function, which sees its rows in the input's order."""
    limits.check(
        int((clusters.sizes**2).sum()),
        limits.MAX_CELLS // 2,
        "covariance entries",
        "Use a named cov_struct.",
    )
    parts = []
    for label, positions in zip(labels, np.split(order, clusters.edges[1:-1])):
        ascending = np.argsort(positions)
        matrix = checks.covariance_matrix(
            function(rows.iloc[positions[ascending]].copy()), len(positions), label
        )
        back = np.argsort(ascending)
        parts.append(matrix[np.ix_(back, back)].ravel())
    return np.concatenate(parts)


def build(spec: Spec, data: Any, settings: Settings, namespace: Mapping[str, Any]) -> Built:
    """Evaluate a formula on data."""
    frame, family = frames.as_frame(data), Family(settings.family)
    choose("missing", settings.missing, ["drop", "raise"])
    structure = _structure(spec, settings, family)
    if not len(frame):
        raise DataError("The data has no rows. Check the file, and any filter applied to it.")
    evaluator, extras = _Evaluator(spec, frame, namespace), dict[Any, pd.Series]()
    group, time, weight, event = (
        _option(name, getattr(settings, name), frame, extras)
        for name in ("groups", "time", "weights", "event")
    )
    group = evaluator.variables[spec.group.code] if spec.group else group
    used = [*evaluator.variables.values(), *(v for v in (group, time, weight, event) if v)]
    columns = gather(frame, [v for v in used if not extras.keys() & set(v.columns.values())])
    # The user's covariance function may read any column.
    kept_frame = frame.copy() if structure == "known" else frame[list(columns)]
    columns |= extras

    keep, notes = _complete_rows(columns, settings.missing), []
    if weight:
        weights = weight.numbers(
            weight.raw(tidy({c: columns[c] for c in weight.columns.values()}, keep)),
            int(keep.sum()),
            True,
        )[:, 0]
        checks.weights(weights, weight.name)
        if zeros := int((weights == 0).sum()):
            notes.append(f"{zeros} of the dropped rows had zero weight.")
        keep[keep] = weights > 0
    evaluator.data, evaluator.nobs = tidy(columns, keep), int(keep.sum())
    evaluator.declared = frozenset(
        n for n, c in columns.items() if isinstance(c.dtype, pd.CategoricalDtype)
    )
    nobs = evaluator.nobs

    endog, coded = evaluator.response(family)
    family.check(endog, spec.response.code)
    values, kinds = evaluator.covariates()
    layout = coding.layout(spec, kinds, nobs, group.name if group else None)
    times = evaluator.vector(time) if time else None
    if group:
        codes, labels = pd.factorize(pd.Series(evaluator.raw(group)), sort=True)
        checks.cluster_codes(codes, nobs, group.name)
        clusters, order, by_size = Clusters.arrange(codes, times)
        labels = pd.Index(np.asarray(labels)[by_size], name=group.name).infer_objects()
    else:
        clusters, order, labels = Clusters(np.ones(nobs, int)), np.arange(nobs), pd.Index([])

    known = None
    if callable(settings.cov_struct):
        known = _known(
            settings.cov_struct, frame.iloc[np.flatnonzero(keep)], order, clusters, labels
        )
    design = Design(
        layout.terms,
        covariates(
            layout, {name: array.take(order, axis=0) for name, array in values.items()}, nobs
        ),
        endog[order],
        evaluator.vector(weight)[order] if weight else np.ones(nobs),
        clusters,
        family,
        structure,
        None if times is None else times[order],
        known,
    )
    checks.design(design)
    observed = checks.events(evaluator.vector(event), event.name)[order] if event else None
    variables = {name: evaluator.variables[name] for name in values}
    notes += [
        f"{v.name} is measured in days"
        + (f" since {v.origin}." if isinstance(v.origin, pd.Timestamp) else ".")
        for v in {v.name: v for v in (*variables.values(), time) if v}.values()
        if v.origin is not None
    ]
    outside = {name: value for v in used for name, value in v.outside.items()}
    return Built(
        Recipe(spec.text, layout, variables, group, time, labels),
        Sample(design, frame.index if keep.all() else frame.index[keep], order, observed),
        Source(spec, kept_frame, settings, outside, kinds),
        len(frame) - nobs,
        (*coded, *notes),
    )
