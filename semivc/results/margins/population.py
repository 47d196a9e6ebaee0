"""The rows over which a mean is described, and which mean that is."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, suggestion
from semivc.formula.data import frames
from semivc.inference.margins import Margins
from semivc.results.curves.meanings import response_name
from semivc.results.curves.supports import Supports
from semivc.results.fitted import Fitted
from semivc.results.margins.scenarios import Scenario


def _read_weights(column: pd.Series) -> Array:
    """A row whose weight is missing counts for nothing, as in the fit."""
    weights = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = column.notna().to_numpy() & ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        raise DataError(
            f"The weights {column.name!r} in data= include {column[bad].tolist()[0]!r}. Give "
            "positive numbers, or zero to leave a row out."
        )
    return np.nan_to_num(weights)


class Population:
    """The fitted rows, or other ones, ready to be changed and averaged.

    Attributes
    ----------
    rows, reference : Scenario
        The rows to average; and those that say what each column's levels and range are, which
        are the fitted ones if the result has them.
    weights : array
        Sampling and frequency weights and binomial trials say how many people a row stands
        for. Precision weights do not, and so are left out.
    unweighted : str
        A note, if the fitted rows had such weights and the given ones have none.

    `effects` asks for the random effects' columns even if the mean does not need them.
    """

    def __init__(
        self, fitted: Fitted, random_effects: Any, data: Any = None, effects: bool = False
    ) -> None:
        if random_effects not in (False, "average"):
            raise SemivcError(
                f"random_effects={random_effects!r} is not available here. Give False for a "
                "cluster whose effects are zero, or 'average' for the mean over the clusters."
            )
        self.state, self.terms, self.use_t = fitted.state, fitted.terms, fitted.use_t
        recipe, sample, family = self.state.recipe, self.state.sample, self.state.family
        self.marginal_differs = bool(self.terms.random) and family.link_name != "identity"
        averaged = self.marginal_differs and random_effects == "average"
        self.typical_unit = self.terms.absorbed and family.link_name != "identity"
        if self.typical_unit and random_effects:
            raise SemivcError(
                "Fixed effects have no distribution to average over. Leave random_effects out; "
                "get_margeff(method='eydx') gives effects that hold for every unit."
            )
        self.margins = Margins(fitted.fit, family, self.terms, averaged)
        self.supports = Supports(fitted)
        self.categories = [(label,) for label in family.categories] or [()]

        stored, random = None, averaged or (effects and bool(recipe.layout.random))
        if sample is not None and sample.data is not None:
            stored = Scenario.of(recipe, sample.data, len(sample.labels), random)
        self.unweighted, self._frame = "", None if data is None else frames.open_frame(data)
        if self._frame is not None:
            self.columns, self._complete = recipe.columns(self._frame, random)
            self.labels = self._frame.index[self._complete]
            self.weights = self._given_weights(self._frame, fitted.outline.weights)
            factors = None if stored is None else stored.factors
            self.rows = Scenario.of(recipe, self.columns, len(self.labels), random, factors)
        elif sample is None or stored is None:
            raise DataError(
                "This result does not hold the columns of its data: they were removed, or it was "
                "saved by an earlier version. Refit it. get_margeff also takes rows as data=."
            )
        else:
            design = sample.design
            counted = design.sampling or family.takes_trials
            weights = design.weights if counted else np.ones(design.nobs)
            self.weights = sample.in_input_order(weights) * sample.frequencies
            self.rows, self.columns, self.labels = stored, sample.data or {}, sample.labels
        self.reference = stored or self.rows

    def _column(self, name: Any) -> pd.Series:
        """A column on the `rows`. One of given data is not read until it is asked for."""
        if name in self.columns or self._frame is None:
            return self.columns[name]
        return self._frame.read(name)[self._complete].reset_index(drop=True)

    def _given_weights(self, frame: frames.Frame, kind: str) -> Array:
        """The weights of given rows, where the fit's were of a `kind` that counts people."""
        equal, name = np.ones(len(self.labels)), self.state.recipe.weights
        if not kind or (kind == "precision" and not self.state.family.takes_trials):
            return equal
        if name is not None and frame.find(name) is not None:
            return _read_weights(self._column(name))
        what = "trials" if kind == "precision" else f"{kind} weights"
        self.unweighted = f"The rows of data= are unweighted, though the fit had {what}."
        if name is not None:
            self.unweighted += f" Give them the column {name!r} to weight them."
        return equal

    @property
    def outcome(self) -> str:
        """What the mean is, in words."""
        return self.state.family.mean_of(response_name(self.state))

    def cautions(self) -> list[str]:
        """What else a reader must know of the mean."""
        notes = []
        if self.margins.averaged:
            notes.append("The mean is averaged over the random effects: it is the population's.")
        elif self.marginal_differs:
            notes.append(
                "The mean is that of a cluster whose random effects are zero. "
                "random_effects='average' gives the population's."
            )
        elif self.typical_unit:
            notes.append(
                "The mean is that of a unit with the average fixed effect. method='eydx' gives "
                "effects that hold for every unit."
            )
        elif self.terms.random:
            notes.append("The mean over the random effects and that where they are zero agree.")
        if self.state.recipe.layout.offsets and self.state.family.link_name != "identity":
            notes.append("The offset or exposure is part of the mean.")
        return notes

    def absorbed(self, column: Any) -> bool:
        """Whether a column never changes within the levels of some fixed effect, or has a slope in
        each."""
        if not self.terms.absorbed:
            return False
        variables = (self.state.recipe.variables[name] for _, name in self.terms.slopes)
        if any(column in variable.columns.values() for variable in variables):
            return True
        if (sample := self.state.sample) is None or sample.data is None:
            raise DataError(
                "Which columns the fixed effects absorb cannot be told without the fitted rows. "
                "Refit the model."
            )
        values = Grouping(pd.factorize(self.reference.columns[column])[0][sample.order])
        return any(factor.within(values) for factor in sample.design.factors)

    def groups(self, by: Any) -> pd.DataFrame:
        """A column of labels for each of `by`, a row for each of the `rows`."""
        if by is None:
            return pd.DataFrame()
        names = [by] if isinstance(by, str) else by
        if isinstance(names, (list, tuple)) and len(names) != self.rows.nobs:
            known = [*self.columns, *(() if self._frame is None else self._frame.names)]
            for name in (name for name in names if name not in known):
                raise DataError(
                    f"by={name!r} is not a column that the model uses. "
                    f"{suggestion(name, known)} Pass any other as by=data[{name!r}]."
                )
            groups = pd.DataFrame({name: self._column(name) for name in names})
        else:
            groups = self._aligned(by)
        if groups.isna().any(axis=None):
            raise DataError("by= is missing in some of the rows used. Give every row a group.")
        return groups

    def _aligned(self, by: Any) -> pd.DataFrame:
        """Labels that came from outside the model, on the rows used."""
        labels = by if isinstance(by, pd.Series) else pd.Series(np.ravel(by))
        if labels is by and labels.index.is_unique and self.labels.isin(labels.index).all():
            labels = labels.loc[self.labels]
        elif len(labels) != len(self.labels):
            raise DataError(
                f"by= has {len(labels)} labels for the {len(self.labels)} rows used. Pass a "
                "column's name, or a Series with the data's own index."
            )
        name = "group" if labels.name is None else labels.name
        return labels.reset_index(drop=True).to_frame(name)
