"""Arrays to a frame and a formula, so that both ways of building a model share one path."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivc.errors import DataError, suggestion
from semivc.formula.syntax.dialect import quoted


class ArrayInputs:
    """Collects named columns, starting with the response."""

    def __init__(self, endog: Any) -> None:
        self.columns: dict[str, pd.Series] = {}
        self.labels: pd.Index | None = None
        self.nobs = len(np.atleast_1d(endog))
        names = self.few(endog, "endog", "y")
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
        for number, (label, column) in enumerate(
            pd.DataFrame(values).reset_index(drop=True).items(), 1
        ):
            default = prefix if np.ndim(values) == 1 and prefix in "yu" else f"{prefix}{number}"
            name = label if isinstance(label, str) else default
            if not self.columns.setdefault(name, column).equals(column):
                raise DataError(
                    f"Two different columns are named {name!r}. Rename the one in {argument}."
                )
            names.append(name)
        return names

    def one(self, values: Any, argument: str, prefix: str) -> str:
        """Add exactly one column."""
        if len(names := self.add(values, argument, prefix)) != 1:
            raise DataError(f"{argument} must be one column, with a value for each row.")
        return names[0]

    def few(self, values: Any, argument: str, prefix: str) -> list[str]:
        """Add one column or two."""
        if len(names := self.add(values, argument, prefix)) not in (1, 2):
            raise DataError(f"{argument} must be one column or two, with a value for each row.")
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

    def finish(
        self,
        smooth: list[str],
        exog: Any,
        exog_re: Any,
        offset: Any,
        absorb: Any,
        options: dict[str, Any],
    ) -> tuple[str, pd.DataFrame]:
        """The formula and the frame. Options that become columns are rewritten in `options`."""
        parts = ["0", *smooth, *self.add(exog, "exog", "x")]
        if offset is not None:
            parts.append(f"offset({self.one(offset, 'offset', 'offset')})")
        if np.ndim(absorb):
            parts += [f"fe({name})" for name in self.add(absorb, "absorb", "factor")]
            absorb = False
        if exog_re is not None or absorb:
            group = self.one(options.pop("groups", None), "groups", "group")
            if exog_re is not None:
                parts.append(f"(0 + {' + '.join(self.add(exog_re, 'exog_re', 're'))}|{group})")
            parts += [f"fe({group})"] * absorb
        elif np.shape(options.get("groups", ()))[1:] == (2,):
            options["groups"] = self._named(options["groups"], "groups", "group")
        if options.get("instruments") is not None:
            options["instruments"] = self._instruments(options["instruments"])
        for value in options.values():
            if isinstance(value, pd.Series) and self.labels is None and len(value) == self.nobs:
                self.labels = value.index
        frame = pd.DataFrame(self.columns)
        return (
            f"{self.response} ~ {' + '.join(parts)}",
            frame if self.labels is None else frame.set_axis(self.labels),
        )
