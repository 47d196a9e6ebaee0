"""What is worked out from a result's rows when it is asked for, or else before they are removed."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from semivc import procedures
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.engine.hazards.point import Point
from semivc.errors import SemivcError, without_rows
from semivc.formula.outline import TypicalColumn
from semivc.inference.averages import Spread
from semivc.inference.conditional import Conditional
from semivc.inference.explained import Explained
from semivc.inference.hazards.baseline import Baseline, fitted_point
from semivc.inference.hazards.concordance import concordance
from semivc.results.fitted import Fitted
from semivc.results.means.grid import typical_columns
from semivc.smoothing.regions import Stretch
from semivc.smoothing.smooth import Smooth


class Digest:
    """Each figure comes from the rows, or from `Fitted.kept` once those are gone."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.fit, self.sample = fitted, fitted.fit, fitted.state.sample

    def design(self, purpose: str) -> Design:
        """The rows as they were fitted."""
        if self.sample is None:
            raise without_rows(purpose)
        return procedures.as_fitted(self.sample.design, self.fit)

    @cached_property
    def explained(self) -> Explained:
        if self.sample is None:
            return self.fitted.kept.get("explained", Explained())
        # A variance's formula weights the fit, but not what there is to explain.
        design = self.sample.design if self.fit.parts else self.design("R-squared")
        return Explained.of(design, self.fit)

    @cached_property
    def conditional(self) -> Conditional:
        self.fitted.refuse_hazard("A cluster's own intervals", "predict() gives their estimates")
        return Conditional(self.design("the errors of the clusters' effects"), self.fit)

    @cached_property
    def effect_errors(self) -> tuple[Array, ...]:
        if not self.fitted.terms.random or "effect_errors" in self.fitted.kept:
            return self.fitted.kept.get("effect_errors", ())
        mode = self.point.mode if self.fitted.is_hazard else None
        return mode.errors() if mode else self.conditional.errors()

    @cached_property
    def point(self) -> Point:
        """A partial likelihood at the estimates."""
        return fitted_point(self.design("its risk sets"), self.fit)

    @property
    def martingales(self) -> Array:
        """Each row's event less its expected number."""
        hazards = self.point.hazards
        return (hazards.counts - hazards.expected) / hazards.model.weights

    @cached_property
    def baseline(self) -> Baseline:
        return self.fitted.kept.get("baseline") or Baseline.of(self.design("survival"), self.point)

    @cached_property
    def concordance(self) -> float:
        if self.sample is None or not self.fitted.is_hazard:
            return self.fitted.kept.get("concordance", np.nan)
        return concordance(self.point)

    @cached_property
    def columns(self) -> dict[Any, TypicalColumn]:
        kept = self.fitted.kept
        return kept["columns"] if "columns" in kept else typical_columns(self.fitted)

    def spread(self, domain: int) -> Spread:
        """Where the rows lie on a domain. Sampling weights count, and precisions do not."""
        if "spreads" in self.fitted.kept:
            return self.fitted.kept["spreads"][domain]
        design, terms = self.design("an average over the rows"), self.fitted.terms
        points = terms.domains[domain].points(self.fit.index_values(design.x))
        weights = design.weights if design.sampling else np.ones(design.nobs)
        if points.ndim == 2:
            return Spread(points, weights / weights.sum())
        basis, breaks = self.cells(domain)
        return Spread.of_rows(basis.wrapped(points), weights, breaks)

    def cells(self, domain: int) -> tuple[Smooth, Array]:
        """An index's basis, and the breaks between which its rows are summarised."""
        basis = self.fit.curves[self.fitted.terms.curve_index.index(domain)].basis
        # A cell must not straddle the end of a level's data.
        regions = (r.region for r in self.fitted.state.recipe.reaches if r.domain == domain)
        own = [(r.low, np.nextafter(r.high, np.inf)) for r in regions if isinstance(r, Stretch)]
        return basis, np.union1d(basis.pieces(), basis.wrapped(np.ravel(own)))

    @property
    def spreads(self) -> tuple[Spread, ...]:
        found = map(self.spread, range(len(self.fitted.terms.domains)))
        coarse = self.sample is not None
        return tuple(own.on_lattice() if coarse and own.points.ndim == 2 else own for own in found)

    def without_data(self) -> Fitted:
        """The fit with nothing that grows with the rows, but for a baseline hazard."""
        kept, own = {}, ("baseline", "concordance") if self.fitted.is_hazard else ()
        for name in ("explained", "effect_errors", "columns", "spreads", *own):
            try:
                kept[name] = getattr(self, name)
            except SemivcError:  # It is refused again if it is ever asked for.
                continue
        if parts := self.fit.parts:
            kept["parts"] = {n: Digest(self.fitted.part(n)).without_data().kept for n in parts}
        return self.fitted.without_data(kept)
