"""The rows over which a mean is described, and which mean that is."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivc.core.groupings import Grouping
from semivc.errors import DataError, SemivcError, suggestion
from semivc.formula.data import frames
from semivc.inference.margins import Margins
from semivc.results.curves.meanings import response_name
from semivc.results.fitted import Fitted
from semivc.results.margins.scenarios import Scenario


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
        self.state, self.terms = fitted.state, fitted.terms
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
        self.categories = [(label,) for label in family.categories] or [()]

        stored, random = None, averaged or (effects and bool(self.terms.random))
        if sample is not None and sample.data is not None:
            stored = Scenario.of(recipe, sample.data, len(sample.labels), random)
        if data is not None:
            frame = frames.as_frame(data)
            self.columns, complete = recipe.columns(frame, random)
            self.labels, self.weights = frame.index[complete], np.ones(complete.sum())
            factors = None if stored is None else stored.factors
            self.rows = Scenario.of(recipe, self.columns, len(self.labels), random, factors)
            self.columns = {**frame[complete].reset_index(drop=True), **self.columns}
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
        """Whether a column never changes within the levels of some fixed effect."""
        if not self.terms.absorbed:
            return False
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
            for name in (name for name in names if name not in self.columns):
                raise DataError(
                    f"by={name!r} is not a column that the model uses. "
                    f"{suggestion(name, self.columns)} Pass any other as by=data[{name!r}]."
                )
            groups = pd.DataFrame({name: self.columns[name] for name in names})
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
