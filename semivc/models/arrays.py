"""Arrays to a frame and a formula, so that both ways of building a model share one path."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.errors import DataError, suggestion
from semivc.formula.design.settings import PER_ROW, Settings
from semivc.formula.syntax.dialect import quoted
from semivc.formula.syntax.parser import parse
from semivc.models import keywords
from semivc.models.base import Model


class ArrayInputs:
    """Collects named columns, starting with the response."""

    def __init__(self, endog: Any, options: dict[str, Any]) -> None:
        self.options = options
        self.columns: dict[str, pd.Series] = {}
        self.labels: pd.Index | None = None
        self.nobs = len(np.atleast_1d(endog))
        names = self.few(endog, "endog", "y", most=2)
        self.response = names[0] if len(names) == 1 else f"cbind({', '.join(names)})"

    def add(self, values: Any, argument: str, prefix: str) -> list[str]:
        """Add a vector or matrix, and give its columns' names as a formula spells them."""
        return [quoted(name) for name in self._named(values, argument, prefix)]

    def _named(self, values: Any, argument: str, prefix: str) -> list[str]:
        if values is None:
            return []
        if np.ndim(values) not in (1, 2) or len(values) != self.nobs:
            raise DataError(
                f"{argument} has shape {np.shape(values)}. Give a vector or matrix with "
                f"{self.nobs} rows."
            )
        if isinstance(values, (pd.Series, pd.DataFrame)):
            if self.labels is not None and not self.labels.equals(values.index):
                raise DataError(
                    f"The index of {argument} differs from an earlier argument's. Align them, or "
                    "pass NumPy arrays."
                )
            self.labels = values.index
        names = []
        table = pd.DataFrame(values).reset_index(drop=True)
        for number, (label, column) in enumerate(table.items(), 1):
            default = prefix if np.ndim(values) == 1 and prefix in "yu" else f"{prefix}{number}"
            name = label if isinstance(label, str) else default
            if not self.columns.setdefault(name, column).equals(column):
                raise DataError(
                    f"Two different columns are named {name!r}. Rename the one in {argument}."
                )
            names.append(name)
        return names

    def few(self, values: Any, argument: str, prefix: str, most: int) -> list[str]:
        """Add one column, or at `most` two."""
        if not 1 <= len(names := self.add(values, argument, prefix)) <= most:
            wanted = "one column" if most == 1 else "one column or two"
            raise DataError(f"{argument} must be {wanted}, with a value for each row.")
        return names

    def _instruments(self, pair: Any) -> str:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise DataError(
                "With arrays, instruments is a pair: the names of the endogenous columns and the "
                "instruments' values, such as ('x1', z)."
            )
        names = [pair[0]] if isinstance(pair[0], str) else list(pair[0])
        for name in names:
            if name not in self.columns:
                raise DataError(f"No column is named {name!r}. {suggestion(name, self.columns)}")
        excluded = self.add(pair[1], "instruments", "iv")
        return f"{' + '.join(map(quoted, names))} ~ {' + '.join(excluded)}"

    def build(
        self, model: Model, smooth: list[str], exog: Any, exog_re: Any, offset: Any, absorb: Any
    ) -> None:
        """Build a model from its `smooth` terms and the arrays that every class takes."""
        keywords.refuse_unknown(self.options, keywords.field_names(Settings), type(model).__name__)
        settings = Settings(**self.options)
        parts = ["0", *smooth, *self.add(exog, "exog", "x")]
        if offset is not None:
            parts += [f"offset({name})" for name in self.few(offset, "offset", "offset", most=1)]
        if np.ndim(absorb):
            parts += [f"fe({name})" for name in self.add(absorb, "absorb", "factor")]
            absorb = False
        if exog_re is not None or absorb:
            (group,) = self.few(settings.groups, "groups", "group", most=1)
            settings = replace(settings, groups=None)
            if exog_re is not None:
                parts.append(f"(0 + {' + '.join(self.add(exog_re, 'exog_re', 're'))}|{group})")
            if absorb:
                parts.append(f"fe({group})")
        elif np.shape(settings.groups)[1:] == (2,):
            settings = replace(settings, groups=self._named(settings.groups, "groups", "group"))
        if settings.instruments is not None:
            settings = replace(settings, instruments=self._instruments(settings.instruments))
        for value in (getattr(settings, name) for name in PER_ROW):
            if isinstance(value, pd.Series) and self.labels is None and len(value) == self.nobs:
                self.labels = value.index
        frame = pd.DataFrame(self.columns)
        frame = frame if self.labels is None else frame.set_axis(self.labels)
        model._build(parse(f"{self.response} ~ {' + '.join(parts)}"), frame, settings, {})
