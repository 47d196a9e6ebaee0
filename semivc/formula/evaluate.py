"""A formula's expressions, evaluated on the complete rows of a frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.errors import DataError, listing
from semivc.formula import checks, coding, factors, frames
from semivc.formula.parser import parse_instruments
from semivc.formula.recipe import EXPOSURE, OFFSET, gather, tidy
from semivc.formula.settings import Settings, option_variable, ways
from semivc.formula.spec import Expression, Spec, Term, fault
from semivc.formula.variables import Variable, dtype_kind, is_boxed, is_factor, resolve, unboxed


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


class Evaluator:
    """Evaluates a formula's expressions and a model's options on the rows marked in `keep`.

    Rows are dropped first, so no level or transform is learnt from them.
    """

    def __init__(
        self, spec: Spec, frame: pd.DataFrame, settings: Settings, namespace: Mapping[str, Any]
    ) -> None:
        self.spec, self.frame, self.namespace = spec, frame, namespace
        self.variables: dict[str, Variable] = {}
        self.where: dict[str, tuple[str, Expression]] = {}
        self.notes: list[str] = []
        indices = [index for smooth in spec.all_smooths for index in smooth.indices]
        self.outcomes = self._resolve(spec.text, spec.counts or [spec.response])
        self.groups = [self._resolve(spec.text, group.parts) for group in spec.factors]
        self.numeric = self._resolve(spec.text, [*indices, *spec.offsets])
        self.coded = self._resolve(spec.text, [e for term in spec.all_terms for e in term])
        self.endogenous: list[Variable] = []
        self.instruments: tuple[Term, ...] = ()
        if (text := settings.instruments) is not None:
            left, self.instruments = parse_instruments(text)
            self.endogenous = [resolve(text, e, frame, namespace) for e in left]
            self.coded += self._resolve(text, [e for term in self.instruments for e in term])

        vectors: dict[Any, pd.Series] = {}
        self.time, self.weight, self.event, offset, exposure = (
            option_variable(name, getattr(settings, name), frame, vectors)
            for name in ("time", "weights", "event", "offset", "exposure")
        )
        given = (option_variable("groups", g, frame, vectors) for g in ways(settings.groups, frame))
        self.ways = [variable for variable in given if variable]
        self.exposure = exposure
        self.offsets = [
            Variable(name, code, variable.columns)
            for name, code, variable in [(OFFSET, "_0", offset), (EXPOSURE, "np.log(_0)", exposure)]
            if variable
        ]
        self.variables |= {variable.name: variable for variable in self.offsets}
        self.numeric += self.offsets
        options = [v for v in (self.time, self.weight, self.event, *self.ways) if v]
        self.columns = gather(frame, [*self.variables.values(), *options], vectors)
        self.used = [name for name in self.columns if name not in vectors]
        self.declared = {
            name for name, c in self.columns.items() if isinstance(c.dtype, pd.CategoricalDtype)
        }

        self.keep = _complete_rows(self.columns, settings.missing)
        self.dropped = int((~self.keep).sum())
        self._take()

    def _resolve(self, text: str, expressions: Sequence[Expression]) -> list[Variable]:
        for e in expressions:
            if e.code not in self.variables:
                self.variables[e.code] = resolve(text, e, self.frame, self.namespace)
                self.where[e.code] = text, e
        return [self.variables[e.code] for e in expressions]

    def _take(self) -> None:
        self.data, self.nobs = tidy(self.columns, self.keep), int(self.keep.sum())
        self._factors: dict[tuple[str, ...], factors.Factor] = {}

    def _drop(self, rows: Array, why: str) -> None:
        """Drop some of the rows that are left, and forget what was learnt with them."""
        if rows.all():
            raise DataError(f"No row is left: all were dropped {why}. Check the columns named.")
        if rows.any():
            self.notes.append(f"{rows.sum():,} rows were dropped {why}.")
            self.keep[self.keep] = ~rows
            for variable in self.variables.values():
                variable.states.clear()
            self._take()

    def drop_idle(self, family: Family) -> None:
        """Drop the rows that say nothing: no weight, no trials, or a fixed effect of their own."""
        if self.weight:
            checks.weights(weights := self.vector(self.weight), self.weight.name)
            self._drop(weights == 0, "for having zero weight")
        if self.spec.counts:
            self._drop(self._counts().sum(axis=0) == 0, "for having no trials")
        if not self.spec.absorbed:
            return
        absorbed = [self.factor(group) for group in self.groups]
        factors.check(absorbed, [], per_row=False)
        counts = None if family.gaussian else self.response(family)[0]
        alone, zero = factors.idle_rows(absorbed, counts)
        names = " or ".join(each.name for each in absorbed)
        self._drop(zero, f"for lying in a level of {names} whose counts are all zero")
        self._drop(alone[~zero], f"as singletons, alone in their level of {names}")

    def factor(self, parts: Sequence[Variable]) -> factors.Factor:
        """The grouping factor that some variables make."""
        names = tuple(part.name for part in parts)
        if names not in self._factors:
            self._factors[names] = factors.factor(names, [self.raw(p) for p in parts], self.nobs)
        return self._factors[names]

    def weights(self) -> Array:
        """Each row's weight, times its trials for a ``cbind`` response."""
        weights = self.vector(self.weight) if self.weight else np.ones(self.nobs)
        return weights * self._counts().sum(axis=0) if self.spec.counts else weights

    def _counts(self) -> Array:
        counts = np.array([self.vector(variable) for variable in self.outcomes])
        for variable, values in zip(self.outcomes, counts):
            if values.min() < 0:
                raise DataError(
                    f"{variable.name!r} is negative in {(values < 0).sum()} rows (such as "
                    f"{values.min():g}). cbind takes the successes and the failures."
                )
        return counts

    def raw(self, variable: Variable) -> Any:
        """A variable's value, whatever its type."""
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
            if variable.name not in self.where:
                raise DataError(f"{variable.name} {message}") from error
            raise fault(*self.where[variable.name], message) from error

    def vector(self, variable: Variable) -> Array:
        """A variable that must give one number a row."""
        values = variable.numbers(self.raw(variable), self.nobs, True)
        if values.shape[1] != 1:
            raise DataError(
                f"{variable.name!r} gives {values.shape[1]} columns where one is needed."
            )
        return values[:, 0]

    def covariates(self) -> tuple[dict[str, Array], dict[str, coding.Kind]]:
        """Each right-hand variable's numbers or level codes, and its kind."""
        if self.exposure and (least := self.vector(self.exposure).min()) <= 0:
            raise DataError(
                f"The exposure {self.exposure.name!r} includes {least:g}. Give positive numbers, "
                "and drop the rows that had no exposure."
            )
        values = {variable.name: self.vector(variable)[:, None] for variable in self.numeric}
        kinds = dict.fromkeys(values, coding.Kind())
        for code in dict.fromkeys(v.name for v in self.coded if v.name not in values):
            variable = self.variables[code]
            value = self.raw(variable)
            if not is_factor(value):
                values[code] = variable.numbers(value, self.nobs, True)
                kinds[code] = coding.Kind(values[code].shape[1])
                continue
            # Bare text is suspect, unless the user's own dtype declared it categorical.
            bare = variable.code in variable.columns and value.dtype.kind != "b"
            if bare and variable.columns[variable.code] not in self.declared:
                frames.refuse_as_factor(code, value)
            values[code] = variable.codes(value, self.nobs, True)
            levels = tuple(variable.levels or ())
            if len(levels) < 2:
                raise DataError(
                    f"{code!r} is {levels[0]!r} in every row used, so it has no effect to "
                    "estimate. Drop it."
                )
            kinds[code] = coding.Kind(
                levels=levels, contrast=value.contrast if is_boxed(value) else None
            )
        return values, kinds

    def times(self, occasions: bool) -> Array | None:
        """Each row's time. With `occasions`, labels will do, and are numbered."""
        if (time := self.time) is None:
            return None
        if not (occasions and is_factor(value := self.raw(time))):
            return self.vector(time)
        codes = time.codes(value, self.nobs, True)
        self.notes.append(
            f"Times 0, 1, ... are the levels {listing(time.levels or [])} of {time.name}."
        )
        return codes.astype(float)

    def response(self, family: Family) -> tuple[Array, Family]:
        """The response as numbers, and the family, which may have learnt its categories."""
        if self.spec.counts:
            counts = self._counts()
            values = counts[0] / counts.sum(axis=0)
        elif family.ordered:
            values, labels = self._categories(self.outcomes[0])
            family = family.with_levels(labels)
        else:
            values = self._numeric_response(self.outcomes[0], family)
        family.check(values, self.spec.response.code)
        return values, family

    def _categories(self, variable: Variable) -> tuple[Array, list[Any]]:
        """An ordinal response's codes and labels, from the lowest."""
        value, name = self.raw(variable), variable.name
        stated = getattr(value, "levels", None) if is_boxed(value) else None
        values = unboxed(value)
        if stated is None and getattr(values.dtype, "ordered", False):
            # Unused categories were removed from the rows, so ask the column as it came.
            column = self.columns.get(variable.columns.get(variable.code), values)
            stated = frames.clean_labels(column.cat.categories.tolist())
        if stated is None:
            if is_factor(values) and dtype_kind(values) != "b":
                raise DataError(
                    f"The response {name!r} has the levels {listing(values.unique().tolist())}, "
                    "with no order. State it: pandas.Categorical(values, categories=[lowest, "
                    "..., highest], ordered=True)."
                )
            scores = variable.numbers(values, self.nobs, True)[:, 0]
            if (broken := scores % 1 != 0).any():
                raise DataError(
                    f"The response {name!r} has values such as {scores[broken][0]:g}. An ordinal "
                    "response is whole-number scores or an ordered categorical; see pandas.cut."
                )
            labels, codes = np.unique(scores, return_inverse=True)
            return codes.astype(float), [int(label) for label in labels]
        stated = list(dict.fromkeys(stated))
        probe = Variable(name, variable.code, variable.columns, levels=stated)
        return probe.codes(values, self.nobs, False).astype(float), stated

    def _numeric_response(self, variable: Variable, family: Family) -> Array:
        value = self.raw(variable)
        if not is_factor(value) or dtype_kind(value) == "b":
            return self.vector(variable)
        probe = Variable(variable.name, variable.code, variable.columns)
        codes, levels = probe.codes(value, self.nobs, True), probe.levels or []
        if len(levels) == 2 and family.binomial:
            self.notes.append(
                f"The model is for the probability that {variable.name} is {levels[1]!r}."
            )
            return codes.astype(float)
        if len(levels) == 2 or (family.binomial and len(levels) < 10):
            raise DataError(
                f"The response {variable.name!r} is text with the values {listing(levels)}. Text "
                "needs exactly two values and family='binomial'; otherwise recode it as numbers."
            )
        return self.vector(variable)
