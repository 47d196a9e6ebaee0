"""A formula's expressions, evaluated on the complete rows of a frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.errors import DataError, listing
from semivc.formula import checks, coding, frames
from semivc.formula.recipe import gather, tidy
from semivc.formula.settings import Settings, option_variable
from semivc.formula.spec import Spec, fault
from semivc.formula.variables import Variable, dtype_kind, is_boxed, is_factor, resolve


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

        vectors: dict[Any, pd.Series] = {}
        options = [
            option_variable(name, getattr(settings, name), frame, vectors)
            for name in ("groups", "time", "weights", "event")
        ]
        group, self.time, self.weight, self.event = options
        self.group = self.variables[spec.group.code] if spec.group else group
        named = [v for v in options if v and v.name not in vectors]
        columns = gather(frame, [*self.variables.values(), *named])
        self.used = list(columns)
        self.declared = {n for n, c in columns.items() if isinstance(c.dtype, pd.CategoricalDtype)}
        columns |= vectors

        self.notes: list[str] = []
        self.keep = _complete_rows(columns, settings.missing)
        self.dropped = int((~self.keep).sum())
        self._take(columns)
        if self.weight:
            checks.weights(weights := self.vector(self.weight), self.weight.name)
            if zeros := int((weights == 0).sum()):
                self.notes.append(f"{zeros} rows were dropped for having zero weight.")
                self.keep[self.keep] = weights > 0
                self._take(columns)

    def _take(self, columns: Mapping[Any, pd.Series]) -> None:
        self.data, self.nobs = tidy(columns, self.keep), int(self.keep.sum())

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
            raise fault(self.spec.text, self.where[variable.name], message) from error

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
        values = {e.code: self.vector(self.variables[e.code])[:, None] for e in self.numeric}
        kinds = dict.fromkeys(values, coding.Kind())
        for code in dict.fromkeys(e.code for e in self.factors if e.code not in values):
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

    def response(self, family: Family) -> Array:
        """The response as numbers."""
        variable = self.variables[self.spec.response.code]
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
