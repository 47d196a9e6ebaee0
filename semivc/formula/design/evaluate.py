"""A formula's expressions, evaluated on the complete rows of a frame."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, listing
from semivc.formula.data import dtypes, factors, labels, times
from semivc.formula.data.columns import Columns, absent, clocks, complete, plain_rows
from semivc.formula.data.dtypes import is_boxed, is_factor
from semivc.formula.data.frames import Frame
from semivc.formula.design import coding, lags
from semivc.formula.design.row_options import EXPOSURE, OFFSET, Subset, option_variables
from semivc.formula.design.settings import Settings
from semivc.formula.expressions.panel import Panel, shifts_of
from semivc.formula.expressions.resolve import resolve
from semivc.formula.expressions.variables import Shift, Variable, columns_of, with_never
from semivc.formula.syntax.parser import parse_instruments
from semivc.formula.syntax.spec import Expression, Spec, Term, fault


def _complete_rows(columns: Columns, missing: str) -> Array:
    keep = complete(columns.values(), len(next(iter(columns.values()))))
    if keep.all() or (missing == "drop" and keep.any()):
        return keep
    gaps = {name: absent(column).sum() for name, column in columns.items()}
    counts = ", ".join(f"{name!r} in {count}" for name, count in gaps.items() if count)
    if missing == "raise":
        raise DataError(f"Values are missing: {counts} rows. Fill them, or use missing='drop'.")
    raise DataError(f"No row is complete: values are missing for {counts} rows. Drop that column.")


def dropped_note(count: int, why: str) -> str:
    """The summary's words for some rows that were dropped."""
    return f"{count:,} rows were dropped {why}." if count > 1 else f"1 row was dropped {why}."


class Evaluator:
    """Evaluates a formula's expressions and a model's options on the rows marked in `keep`.

    The names are resolved to variables, and their columns are `read` from the frame. `columns`
    adds the lags. `data` is their kept rows, made plain, so nothing is learnt from the others.
    Under frequency weights `copies` says which of the kept rows each row of `data` is.
    """

    def __init__(
        self,
        spec: Spec,
        frame: Frame,
        settings: Settings,
        namespace: Mapping[str, Any],
        subset: Subset | None,
        parts: Mapping[str, Spec],
        learnt: Mapping[str, Variable],
    ) -> None:
        self.spec, self.subset, self.parts = spec, subset, parts
        self.variables: dict[str, Variable] = {}
        self.where: dict[str, tuple[str, Expression]] = {}
        self.notes: list[str] = []

        def resolved(expressions: Sequence[Expression], text: str = spec.text) -> list[Variable]:
            for e in expressions:
                if e.code not in self.variables:
                    self.variables[e.code] = learnt.get(e.code) or resolve(
                        text, e, frame, namespace
                    )
                    self.where[e.code] = text, e
            return [self.variables[e.code] for e in expressions]

        indices = [index for smooth in spec.all_smooths for index in smooth.indices]
        self.outcomes = resolved(spec.outcomes)
        self.baselines = resolved(spec.strata)
        self.groups = [resolved(group.parts) for group in spec.factors]
        slopes = [x for group in spec.absorbed for x in group.slopes]
        self.numeric = resolved([*indices, *spec.offsets, *slopes])
        self.coded = resolved([e for term in spec.all_terms for e in term])
        for part in parts.values():
            own = [index for smooth in part.smooths for index in smooth.indices]
            self.numeric += resolved([*own, *part.offsets], part.text)
            self.coded += resolved([e for term in part.all_terms for e in term], part.text)
        self.endogenous: list[Variable] = []
        self.instruments: tuple[Term, ...] = ()
        if (text := settings.instruments) is not None:
            left, self.instruments = parse_instruments(text)
            self.endogenous = [resolve(text, e, frame, namespace) for e in left]
            self.coded += resolved([e for term in self.instruments for e in term], text)

        options, self.ways, vectors = option_variables(settings, frame)
        self.time, self.weight = options.get("time"), options.get("weights")
        self.event, self.exposure = options.get("event"), options.get("exposure")
        self.strata, self.offsets = options.get("survey_strata"), []
        if "offset" in options:
            self.offsets.append(Variable(OFFSET, "_0", options["offset"].columns))
        if self.exposure:
            self.offsets.append(Variable(EXPOSURE, "np.log(_0)", self.exposure.columns))
        self.variables |= {variable.name: variable for variable in self.offsets}
        self.numeric += self.offsets

        variables = [*self.variables.values(), *options.values(), *self.ways]
        shifts = shifts_of(variables)
        self.sources = [shift.source for shift in shifts]
        names = columns_of([*variables, *self.sources], less=shifts)
        self.read = {name: frame.read(name) for name in names if name not in vectors}
        self.columns: Columns = with_never(self.read | vectors, variables)
        self.declared = {
            name for name, c in self.columns.items() if isinstance(c.dtype, pd.CategoricalDtype)
        }
        factors.check_ids(self.columns, columns_of(chain(*self.groups, self.ways, self.baselines)))
        self.clocks = clocks(self.columns)
        self.panel: Panel | None = None
        if shifts:
            if settings.missing == "raise":
                _complete_rows(self.columns, "raise")
            self.panel, extended = self._shifted(shifts)
            self.columns = {name: extended[name] for name in columns_of(variables)}
        self.keep = _complete_rows(self.columns, "drop" if shifts else settings.missing)
        self.dropped = int((~self.keep).sum())
        self.data = plain_rows(self.columns, self.keep)
        self.nobs = len(frame) - self.dropped
        self.copies: Array | None = None
        self._factors: dict[tuple[str, ...], factors.Factor] = {}

    def of_part(self, name: str) -> Evaluator:
        """The same rows, for the formula of a further predictor."""
        other = copy.copy(self)
        other.spec, other.offsets, other.groups = self.parts[name], [], []
        return other

    def _shifted(self, shifts: Sequence[Shift]) -> tuple[Panel, Columns]:
        """The columns with their lags, which may reach into rows that are not used."""
        if self.time is None:
            raise SemivcError(
                f"{shifts[0].name} goes by time, not by the order of rows. Name the column of "
                "periods with time=."
            )

        def evaluate(variables: Sequence[Variable], columns: Columns) -> Any:
            own = {name: columns[name] for name in columns_of(variables)}
            rows = _complete_rows(own, "drop")
            data = plain_rows(own, rows)
            return [self.raw(variable, data) for variable in variables], rows

        units = lags.unit_choices(self.groups, self.ways, self.time, bool(self.spec.absorbed))
        panel, shifted, notes = lags.take(
            shifts, units, self.time, self.columns, self.subset, evaluate
        )
        extended = {**self.columns, **shifted}
        self.notes += notes
        for shift in shifts:
            if extended[shift.name].isna().all():
                raise DataError(
                    f"{shift.name} is missing in every row, as no two rows are that many periods "
                    f"apart. {panel.describe()} Give the gap, as in lag(x, 2), or number "
                    "the periods 1, 2, 3."
                )
            if shift.source.bare and self.declared & set(shift.source.columns.values()):
                self.declared.add(shift.name)
        return panel, extended

    def drop(self, rows: Array, why: str) -> None:
        """Drop some of the rows that are left, and forget what was learnt with them."""
        if rows.all():
            raise DataError(f"No row is left: all were dropped {why}. Check the columns named.")
        if rows.any():
            self.notes.append(dropped_note(rows.sum(), why))
            if self.copies is None:
                self.keep[self.keep] = ~rows
            else:  # the copies of a row are alike, and so go together
                counts = np.bincount(self.copies[~rows], minlength=self.keep.sum())
                self.keep[self.keep] = counts > 0
                self.copies = np.repeat(np.arange(self.keep.sum()), counts[counts > 0])
            self._start_again()

    def repeat(self, counts: Array) -> None:
        """List each row so many times, and forget what was learnt without the copies."""
        self.copies = np.repeat(np.arange(self.nobs), counts)
        self._start_again()

    def _start_again(self) -> None:
        for variable in self.variables.values():
            variable.forget()
        self._factors.clear()
        self.data, self.nobs = plain_rows(self.columns, self.keep), int(self.keep.sum())
        if (copies := self.copies) is not None:
            self.data = {
                name: c.take(copies).reset_index(drop=True) for name, c in self.data.items()
            }
            self.nobs = len(copies)

    def factor(self, parts: Sequence[Variable]) -> factors.Factor:
        """The grouping factor that some variables make."""
        names = tuple(part.name for part in parts)
        if names not in self._factors:
            made = factors.factor(names, [self.raw(part) for part in parts], self.nobs)
            for name, own in zip(names, getattr(made.labels, "levels", [made.labels])):
                self.notes += labels.lookalikes(name, own.tolist() if own.dtype.kind == "O" else [])
            self._factors[names] = made
        return self._factors[names]

    def stratified(self) -> Grouping:
        """The rows' strata of a hazard. Without any, they are all in one."""
        whole = Grouping(np.zeros(self.nobs, int))
        return self.factor(self.baselines).rows if self.baselines else whole

    def raw(self, variable: Variable, data: Columns | None = None) -> Any:
        """A variable's value, whatever its type."""
        data = self.data if data is None else data
        try:
            return variable.raw(data)
        except Exception as error:
            for name in variable.columns.values():
                if is_factor(data[name]) and name not in self.declared:
                    dtypes.refuse_as_factor(name, data[name], self.columns.get(name, data[name]))
            reason = f"{type(error).__name__}: {error}".rstrip(".")
            message = f"This cannot be evaluated: {reason}. Correct the expression."
            if variable.name.endswith("]") and any(variable in parts for parts in self.groups):
                message = "For slopes write fe(g[x]), with two columns. Compute any others first."
            if isinstance(error, SemivcError):  # which has its own remedy
                message = str(error)
            if variable.name not in self.where:
                raise DataError(f"{variable.name}: {message}") from error
            raise fault(*self.where[variable.name], message) from error

    def _whole(self, variable: Variable, value: Any) -> pd.Series:
        """A bare column with the rows that were dropped; any other variable's `value`."""
        if variable.bare:
            return self.columns[variable.columns[variable.code]]
        return dtypes.unboxed(value)

    def vector(self, variable: Variable, for_labels: str = "Give it numbers") -> Array:
        """A variable that must give one number a row, and the remedy if it gives labels."""
        value = self.raw(variable)
        if is_factor(value) and dtypes.dtype_kind(value) != "b" and not times.is_time(value):
            dtypes.refuse_as_numbers(variable.name, self._whole(variable, value), for_labels)
        values = variable.numbers(value, self.nobs, True)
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
        specs = [self.spec, *self.parts.values()]
        indices = {name for own in specs for smooth in own.all_smooths for name in smooth.columns}
        values = {}
        for variable in self.numeric:
            remedy = "Give it numbers"
            if variable.name in indices:
                remedy = (
                    "An index is a quantity: for a curve in u at each level, write "
                    f"vc({variable.name}, u), and for an effect of each, (1|{variable.name})"
                )
            values[variable.name] = self.vector(variable, remedy)[:, None]
        kinds = dict.fromkeys(values, coding.Kind())
        for code in dict.fromkeys(v.name for v in self.coded if v.name not in values):
            variable = self.variables[code]
            value = self.raw(variable)
            if any(code in own.treated for own in specs):
                remedy = "i(t, treated) takes 0 and 1, as in I(group == 'treated')"
                values[code], kinds[code] = self.vector(variable, remedy)[:, None], coding.Kind()
                continue
            if not is_factor(value):
                values[code] = variable.numbers(value, self.nobs, True)
                kinds[code] = coding.Kind(values[code].shape[1])
                continue
            # Bare text is suspect, unless the user's own dtype declared it categorical.
            bare = variable.bare and value.dtype.kind != "b"
            if bare and variable.columns[variable.code] not in self.declared:
                dtypes.refuse_as_factor(code, value, self._whole(variable, value))
            values[code] = variable.codes(value, self.nobs, True)
            levels = tuple(variable.levels or ())
            if len(levels) < 2:
                raise DataError(
                    f"{code!r} is {levels[0]!r} in every row used, so it has no effect to "
                    f"estimate. {self._why_constant(variable)}"
                )
            self.notes += labels.lookalikes(code, levels)
            contrast = value.contrast if is_boxed(value) else None
            kinds[code] = coding.Kind(levels=levels, contrast=contrast)
        return values, kinds

    def _why_constant(self, variable: Variable) -> str:
        """The remedy for a variable of one value, which may compare labels with none of them."""
        for name in variable.columns.values():
            known = list(getattr(self.data[name].dtype, "categories", []))
            if len(known) > 1:
                return f"The labels of {name!r} are {listing(known)}: use one, or drop it."
        return "Drop it."

    def times(self, occasions: bool) -> Array | None:
        """Each row's time. Periods are counted, and with `occasions` so are labels."""
        if (time := self.time) is None:
            return None
        value = self.raw(time)
        if times.is_period(value) and not occasions:
            self.time = time = Variable(time.name, f"_ordinal({time.code})", time.columns)
        if not occasions:
            return times.evenly_spaced(value, self.vector(time))
        if not is_factor(value):
            return self.vector(time)
        codes = time.codes(value, self.nobs, True)
        self.notes.append(
            f"Times 0, 1, ... are the levels {listing(time.levels or [])} of {time.name}."
        )
        return codes.astype(float)
