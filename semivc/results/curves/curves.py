"""Curves by name: their values and bands, on the index's own scale."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, astuple
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import memory
from semivc.core.linalg import Array
from semivc.core.options import check_alpha, check_flag
from semivc.errors import DataError, SemivcError, choose, listing, warn
from semivc.formula.syntax.combinations import combination
from semivc.formula.written import Written, curves_called, written
from semivc.inference import bands
from semivc.inference.curves import Curve, Interval
from semivc.inference.record import Fit
from semivc.reports.render import Report, Table
from semivc.reports.side_by_side import Estimate
from semivc.results.curves.meanings import centred_in
from semivc.results.curves.points import IndexColumns, as_table
from semivc.results.curves.ratios import exponentiated, ratio_name
from semivc.results.curves.supports import Supports
from semivc.results.fitted import Fitted

CURVE_LIMITS = "A curve's limits are pointwise and allow for smoothing bias, so may be asymmetric."
# A table has room for so many values of an index. With up to `_VISITS`, it is a schedule of visits.
_COLUMNS, _VISITS = 7, 20


class Curves:
    """The curves of a fit, with the names and time origins of its recipe."""

    def __init__(self, fitted: Fitted) -> None:
        self.fit, self.terms, self.seed = fitted.fit, fitted.terms, fitted.seed
        self.state, self.recipe = fitted.state, fitted.state.recipe
        self.warnings, self.supports = fitted.warnings, Supports(fitted)

    def require_curves(self) -> None:
        if not self.fit.curves:
            raise SemivcError(
                "This model has no curves: every coefficient is constant. See params."
                + " To test proportional hazards, fit vc(x, time)."
                * bool(self.fit.statistics.events)
            )

    @cached_property
    def written(self) -> list[Written]:
        """Each curve's term in the formula."""
        return written(self.recipe)

    def called(self, name: Any) -> list[int]:
        """The curves that a term or a title stands for; none for a curve's own name."""
        if not isinstance(name, str) or name in (*self.terms.params, *self.terms.varying):
            return []
        return curves_called(self.recipe, name)

    def each(self, names: Any) -> list[Any]:
        """One name or several as a list, with the curves of its levels in place of a factor."""
        self.require_curves()
        several = isinstance(names, Iterable) and not isinstance(names, (str, Mapping))
        found: list[Any] = []
        for name in names if several else [names]:
            own = self.called(name)
            found += [self.terms.varying[j] for j in own] if len(own) > 1 else [name]
        if not found:
            raise SemivcError(f"The list is empty. The curves are {listing(self.terms.varying)}.")
        return found

    def resolve(self, name: Any) -> tuple[Array, int]:
        """A combination's weights on parameters and curves, and its curve of widest support."""
        self.require_curves()
        terms = self.terms
        if len(own := [terms.varying[j] for j in self.called(name)]) > 1:
            raise SemivcError(f"{name!r} has several curves. Name one of {listing(own)}.")
        weights = combination(own[0] if own else name, [*terms.params, *terms.varying])
        used = np.flatnonzero(weights[len(terms.params) :]).tolist()
        if not len(used):
            raise SemivcError(
                f"{name!r} has no curve in it. Use conf_int or t_test for constants; the curves "
                f"are {listing(terms.varying)}."
            )
        if len({self.columns(j).names for j in used}) > 1:
            raise SemivcError(
                f"{name!r} mixes curves of different indices. Combine curves of one index. For the "
                "whole effect of x at given values of each index, with its interval, use "
                "marginal_means('x', which='linear', at={...}).pairwise(), with two values of x "
                "in at= if it is a quantity."
            )
        return weights, max(used, key=lambda j: np.ptp(self.fit.curves[j].support))

    def hides_intercept(self, name: Any) -> bool:
        """Whether a name is of the one among several additive terms that carries the intercept."""
        weights, j = self.resolve(name)
        several = sum(own.additive for own in self.written) > 1 and self.written[j].additive
        carries = not (self.terms.centred[j] or self.recipe.layout.varying[j].parts)
        return several and carries and np.count_nonzero(weights) == 1 and name != "Intercept"

    def columns(self, curve: int) -> IndexColumns:
        """The columns of a curve's index."""
        return IndexColumns.of(self.recipe, self.terms.curve_index[curve])

    def on_curves(self, weights: Array) -> Array:
        """A combination's weights, less those on the parameters."""
        return weights[..., len(self.fit.params) :]

    def narrowed(self, weights: Array) -> Fit:
        """The fit with a combination's curves cut to where it has data, if it has any."""
        return self.supports.narrowed(self.on_curves(weights)) or self.fit

    def grid(self, name: Any) -> Array:
        """The points at which a combination is reported."""
        weights, curve = self.resolve(name)
        points = self.narrowed(weights).curves[curve].grid()
        lacking = self.supports.lacking(self.on_curves(weights), points)
        if self.supports.narrowed(self.on_curves(weights)) is not None and not lacking.all():
            return points[~lacking]
        warn(f"{self.supports.nowhere(name, self.on_curves(weights))} All of it is extrapolated.")
        return points

    def read(self, at: Any, curve: int, weights: Array) -> Array:
        """The index values asked for, as numbers, with a warning if some `weights` on the curves
        have no data there."""
        points = self.columns(curve).read(at)
        for caution in self.supports.cautions(weights, points, curve):
            warn(caution)
        return points

    def axis(self, points: Array, curve: int) -> pd.Index:
        """Index values as the user gave them: numbers, dates or durations."""
        return self.columns(curve).labels(points)

    def curves(self, at: Any = None, index: str | None = None) -> pd.DataFrame:
        """The estimated curves.

        Parameters
        ----------
        at : array_like or DataFrame, optional
            Index values; for a surface, a DataFrame with both columns. By default 101 points
            over the data (one period of a cyclic curve, the central 98% of a single index),
            with more between them if the curve changes too fast for that; or
            the points of a 51 by 51 lattice that are near the data. A curve is then NaN where
            its own covariate or level has no data. A frame or dict may give the column behind a
            transformed index, such as ``dose`` for ``log(dose)``.
        index : str, optional
            In a model with several indices, give only this one's curves.

        Returns
        -------
        DataFrame
            Indexed by index value (for a surface, by both), a column a curve.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
        >>> print(res.curves(at=[2, 10]).round(2))
               Intercept  union
        exper
        2.0         1.32   0.19
        10.0        1.62   0.17
        """
        terms, table = self.terms, as_table(at)
        if not self.fit.curves:
            return pd.DataFrame(index=None if at is None else np.atleast_1d(at))
        columns = {j: self.columns(j) for j in range(len(terms.varying))}
        if index is not None:
            names = {j: (str(c), terms.index[terms.curve_index[j]]) for j, c in columns.items()}
            choose("index", index, list(dict.fromkeys(n for both in names.values() for n in both)))
            own = [j for j in columns if index in names[j]]
        elif table is not None:
            own = [j for j, c in columns.items() if c.found_in(table)]
            if not own and len({c.names for c in columns.values()}) > 1:
                raise DataError(f"at= must have the columns of an index: {listing(terms.index)}.")
        else:
            own = [j for j, c in columns.items() if at is not None and len(c.names) == 1]
        own = own or list(columns)
        return self._on_grids(own) if at is None else self._at(own, at)

    def _axis_of(self, own: list[int], points: Array) -> pd.Index:
        """Labels for points that several curves share, perhaps of different indices."""
        names = dict.fromkeys(str(self.columns(j)) for j in own)
        if len(names) == 1:
            return self.axis(points, own[0])
        return pd.Index(points, name=", ".join(names))

    def _at(self, own: list[int], at: Any) -> pd.DataFrame:
        """Some curves at the points asked for."""
        index, names = self.terms.curve_index, self.terms.varying
        domains = {index[j]: j for j in own}
        each = np.eye(len(names))[own]
        alike = {j: each[[index[k] == i for k in own]] for i, j in domains.items()}
        points = {j: self.read(at, j, weights) for j, weights in alike.items()}
        values = {names[j]: self.fit.curve(j, points[domains[index[j]]]) for j in own}
        if as_table(at) is None:
            return pd.DataFrame(values, index=self._axis_of(own, next(iter(points.values()))))
        axes = [self.axis(p, j) for j, p in points.items()]
        levels = {name: axis.get_level_values(name) for axis in axes for name in axis.names}
        return pd.DataFrame(values).set_index(list(levels.values()))

    def _on_grids(self, own: list[int]) -> pd.DataFrame:
        """Some curves side by side, each on its index's grid and blank where it has no data."""
        names = self.terms.varying
        curves = {j: self.supports.all_rows(j) for j in own}
        if all(curves[j].basis.dimension == 1 for j in own):
            points = np.unique(np.concatenate([curves[j].grid() for j in own]))
            values = {names[j]: self.supports.where_known(j, points) for j in own}
            for j in own:
                low, high = curves[j].support
                values[names[j]][(points < low) | (points > high)] = np.nan
            return pd.DataFrame(values, index=self._axis_of(own, points))
        blocks, places = [], []
        for columns in dict.fromkeys(self.columns(j).names for j in own):
            alike = [j for j in own if self.columns(j).names == columns]
            points = curves[alike[0]].grid()
            blocks.append(
                pd.DataFrame({names[j]: self.supports.where_known(j, points) for j in alike})
            )
            places.append(self.axis(points, alike[0]).to_frame(index=False))
        return pd.concat(blocks).set_axis(pd.MultiIndex.from_frame(pd.concat(places)))

    def band(
        self,
        name: Any,
        alpha: float = 0.05,
        kind: str = "simultaneous",
        at: Any = None,
        deriv: int = 0,
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """A confidence band that allows for smoothing bias and for the estimated constants.

        Parameters
        ----------
        name : str or dict
            A curve, by its name or its term, or a linear combination such as
            ``"x1 + x1:z1"`` or ``{"x1": 1, "x2": -1}``.
            It may include constants.
        alpha : float
            One minus the coverage.
        kind : {"simultaneous", "pointwise"}
            A simultaneous band holds wherever the curve has data, whichever points `at` shows.
        at : array_like or DataFrame, optional
            Index values, as in `curves`. By default they span the curve's own data; for a
            difference between levels, where both have rows.
        deriv : {0, 1, 2}
            The derivative in the index, for a curve.
        exponentiate : bool
            Give odds, rate or hazard ratios. ``se`` is then by the delta method.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. The limits are centred on the
            bias-corrected curve, so they need not be symmetric about the estimate.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
        >>> print(res.band("union", at=[2, 10]).round(2))
               estimate    se  lower  upper
        exper
        2.0        0.19  0.06   0.05   0.38
        10.0       0.17  0.04   0.07   0.29
        """
        simultaneous = choose("kind", kind, ["simultaneous", "pointwise"]) == "simultaneous"
        weights, curve = self.resolve(name)
        points = self.grid(name) if at is None else self.read(at, curve, self.on_curves(weights))
        ratio = self.ratio(exponentiate, deriv)
        band = self.band_at(name, points, alpha, simultaneous, deriv)
        return exponentiated(band) if ratio else band

    def ratio(self, exponentiate: bool, deriv: int = 0) -> str:
        """What the exponentials of curves are; empty unless they are asked for."""
        if exponentiate and deriv:
            raise SemivcError("exponentiate= is for a curve's values. Leave out deriv.")
        return ratio_name(self.state, exponentiate, strict=True)

    def check_deriv(self, name: Any, deriv: Any) -> None:
        """Refuse a derivative that a combination does not have."""
        if deriv not in (0, 1, 2):
            raise SemivcError(f"deriv={deriv!r} is not available. Give 0, 1 or 2.")
        basis = self.fit.curves[self.resolve(name)[1]].basis
        if deriv and basis.dimension > 1:
            raise SemivcError(
                f"{name!r} is a surface, which has no one derivative. Use get_margeff() for the "
                "slope along each index."
            )
        if deriv == 2 and basis.degree < 2:
            raise SemivcError("A kernel's curve has no second derivative. Use method='spline'.")

    def band_at(
        self,
        name: Any,
        points: Array,
        alpha: float,
        simultaneous: bool,
        deriv: int,
        anchor: bands.Anchor | None = None,
    ) -> pd.DataFrame:
        """`band`, at points that have been read."""
        check_alpha(alpha)
        self.check_deriv(name, deriv)
        weights, curve = self.resolve(name)
        interval = self._band(weights, points, alpha, simultaneous, int(deriv), anchor)
        return pd.DataFrame(asdict(interval), index=self.axis(points, curve))

    def _band(
        self,
        weights: Array,
        points: Array,
        alpha: float,
        simultaneous: bool,
        deriv: int,
        anchor: bands.Anchor | None = None,
    ) -> Interval:
        # Each point has a contrast of every coefficient, which its degrees of freedom copy.
        cells = 8 * len(points) * len(self.fit.uncertainty.cov)
        memory.require(cells, f"a band at {len(points):,} points", "Give fewer in at=.")
        fit = self.narrowed(weights)
        return bands.band(fit, weights, points, alpha, simultaneous, deriv, self.seed, anchor)

    def curve_table(
        self,
        names: Sequence[Any] | str | None = None,
        at: Any = None,
        digits: int = 3,
        *,
        exponentiate: bool = False,
        intervals: bool = False,
    ) -> Report:
        """A table for a paper: curves at chosen index values, with standard errors beneath.

        Parameters
        ----------
        names : list, optional
            Curves or combinations of one index. By default all the curves.
        at : array_like or DataFrame, optional
            By default five evenly spaced values, or five points spread over a surface. An index
            with up to 7 values has them all, and one with up to 20 the nearest observed ones,
            unless the data was removed. A curve is then blank where it has no data.
        digits : int
            Decimals.
        exponentiate : bool
            As in `band`.
        intervals : bool
            Show the 95% limits of the pointwise `band` in place of standard errors.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
        >>> res.curve_table("union", at=[2, 6, 10]).save("premium.tex")
        """
        check_flag("intervals", intervals)
        names = self.each(self.terms.varying if names is None else names)
        curves = [self.resolve(name)[1] for name in names]
        if len({self.columns(j).names for j in curves}) != 1:
            raise SemivcError("A table needs curves of one index. Choose them with names=.")
        weights, columns = np.array([self.resolve(n)[0] for n in names]), self.columns(curves[0])
        first, notes = self.supports.common(self.on_curves(weights), curves[0]), []
        if at is None:
            points = self._landmarks(first, curves[0])
        else:
            points = self.read(at, curves[0], self.on_curves(weights))
            notes = self.supports.cautions(self.on_curves(weights), points, curves[0])
            notes = [f"Warning: {caution}" for caution in notes]
        rows, ratio = [], self.ratio(exponentiate)
        for name, own in zip(names, weights):
            band = self._band(own, points, 0.05, False, 0)
            if ratio:
                band = Interval(*exponentiated(pd.DataFrame(asdict(band))).to_numpy().T)
            blank = self.supports.lacking(self.on_curves(own), points) & (at is None)
            if blank.any():
                notes = ["A curve is blank where it has no data."]
            tiny = band.se[~blank].min(initial=np.inf) < 10.0**-digits
            cells = [
                ("", "")
                if empty
                else Estimate(value, se, limits=(lower, upper)).texts(
                    digits, max(digits, 1) * int(tiny), intervals
                )
                for empty, value, se, lower, upper in zip(blank, *astuple(band))
            ]
            rows += [[label, *line] for label, line in zip((str(name), ""), zip(*cells))]
        spans = np.atleast_1d(np.ptp(first.support, axis=0))
        levels = map(columns.worded, range(len(spans)), points.reshape(len(points), -1).T, spans)
        header = [str(columns), *map(", ".join, zip(*levels))]
        legend = ["Standard errors in parentheses."]
        if intervals:
            legend = ["95% confidence limits in brackets.", CURVE_LIMITS]
        notes = [*legend, *self._centred_notes(weights, bool(ratio)), *notes, *self.warnings]
        notes = [f"Exponentiated: an effect is the {ratio}.", *notes] if ratio else notes
        return Report("", "", [Table(header, rows)], notes)

    def _centred_notes(self, combinations: Array, ratios: bool) -> list[str]:
        """What a table says of the curves that have no level of their own."""
        centred = dict.fromkeys(j for own in combinations for j in centred_in(self.recipe, own))
        if not centred:
            return []
        names = listing(self.terms.varying[j] for j in centred)
        return [
            f"Centred, as another term carries the level: {names}. Such a curve is relative to "
            f"its own average, so {int(ratios)} means the average effect, and not no effect."
        ]

    def _landmarks(self, shown: Curve, curve: int) -> Array:
        """The points of a table. They are observed ones, if the index is known to have few."""
        even, sample = shown.basis.landmarks(shown.support), self.state.sample
        if sample is None or even.ndim > 1:
            return even
        domain = self.terms.domains[self.terms.curve_index[curve]]
        seen = np.unique(domain.points(self.fit.index_values(sample.design.x)))
        low, high = shown.support
        if domain.period:
            seen = np.unique((low + (seen - low) % domain.period).round(10))
        slack = 1e-9 * (high - low)
        seen = seen[(seen >= low - slack) & (seen <= high + slack)]
        if not 1 < len(seen) <= _VISITS:
            return even
        nearest = np.unique(np.abs(seen - even[:, None]).argmin(axis=1))
        return seen if len(seen) <= _COLUMNS else seen[nearest]
