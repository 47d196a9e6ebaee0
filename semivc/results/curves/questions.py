"""Numbers that sum a curve up: its change, its average, and where it differs from a value."""

from __future__ import annotations

import textwrap
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.contrast import ContrastResults

from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.errors import DataError, SemivcError, listing, warn
from semivc.inference import bands
from semivc.inference.averages import Spread
from semivc.inference.contrasts import Contrasts
from semivc.inference.guarded import Errors, guarded
from semivc.reports.notebook import frame_html
from semivc.reports.text import number, pvalue
from semivc.results.curves.curves import Curves
from semivc.results.curves.regions import excluded_stretches
from semivc.results.digest import Digest
from semivc.results.hypotheses.outcomes import TTests
from semivc.results.parameters import Reference
from semivc.smoothing.surface import Surface

_CORRECTED = (
    "Smoothing biases coef, the fitted curve's value. The test and the limits use the corrected "
    "value, which allows for that: t = corrected / std err."
)


class CurveContrast(TTests):
    """t tests of sums of a curve's values. Like a band they rest on a less smoothed curve, so the
    limits are not symmetric about the `effect`, and t is not quite the effect over its error."""

    def __init__(
        self, found: Contrasts, errors: Errors, use_t: bool, name: str, curve: str
    ) -> None:
        self._centre, reference = errors.centre, Reference(found, use_t, given_df=errors.df)
        with np.errstate(divide="ignore", invalid="ignore"):
            super().__init__(errors.centre / errors.se, errors.se, reference)
        self._title = f"{name.capitalize()} of {curve}"
        if len(errors.se) == 1:
            self.c_names = [name]

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Any:
        """statsmodels' table, with the corrected estimate that t and the limits rest on."""
        usual = super().summary(xname, alpha, title)
        if title is None:
            title = usual.title.replace("Test for Constraints", self._title)
        header, *rows = ([str(cell.data).strip() for cell in row] for row in usual)
        sums = zip(self.effect, self._centre, self.sd, np.ravel(self.tvalue), np.ravel(self.pvalue))
        cells = [
            [*map(number, values), f"{t:.3f}", pvalue(p), *map(number, limits)]
            for (*values, t, p), limits in zip(sums, self.conf_int(alpha))
        ]
        headers = [header[1], "corrected", *header[2:]]
        stubs = [row[0] for row in rows]
        return SimpleTable(cells, headers, stubs, title, txt_fmt={"colsep": "   "})

    def __str__(self) -> str:
        return f"{self.summary()}\n{textwrap.fill(_CORRECTED, 78)}"

    def _repr_html_(self) -> str:
        frame = self.summary_frame()
        frame.insert(1, "corrected", self._centre)
        return frame_html(self.summary().title, frame, [_CORRECTED])

    def conf_int(self, alpha: float = 0.05) -> Array:
        """A lower and an upper limit for each sum. They always include the estimate."""
        lower, upper = self._reference.limits(self._centre, self.sd, alpha).T
        return np.column_stack([np.minimum(lower, self.effect), np.maximum(upper, self.effect)])


class CurveQuestions:
    """Contrasts, averages and regions of a fit's curves."""

    def __init__(self, curves: Curves, digest: Digest) -> None:
        self.curves, self.digest, self.fit = curves, digest, curves.fit

    def _require_data(self, name: Any, points: Array) -> None:
        """Refuse points at which a combination has no data."""
        curves, (whole, curve) = self.curves, self.curves.resolve(name)
        weights, columns = curves.on_curves(whole), curves.columns(curve)
        if (fit := curves.supports.narrowed(weights)) is None:
            raise DataError(f"{curves.supports.nowhere(name, weights)} Ask of one level's curve.")
        own = fit.curves[curve]
        if points.ndim == 2:
            if own.basis.beyond_hull(points).any():
                raise DataError(
                    f"Some points lie outside the data of {name!r}. Give points of ({columns}) "
                    "within the region that plot() shows."
                )
            for caution in curves.supports.cautions(weights, points, curve):
                warn(caution)
            return
        if (beyond := own.basis.outside(points) | curves.supports.lacking(weights, points)).any():
            ends = own.basis.extent if curve in curves.terms.on_single else own.support
            worst = points[beyond][[np.abs(points[beyond] - np.mean(ends)).argmax()]]
            raise DataError(
                f"{columns} = {columns.worded(0, worst)[0]} lies outside the data of {name!r}, "
                f"which run from {' to '.join(map(str, columns.label(0, np.array(ends))))}. Give "
                "values in that range."
            )

    def _tested(
        self, name: Any, points: Array, weights: Array, deriv: int, label: str
    ) -> ContrastResults:
        self.curves.check_deriv(name, deriv)
        whole = self.curves.resolve(name)[0]
        found = bands.sums(self.fit, whole, points, weights, int(deriv))
        several, errors = np.count_nonzero(weights, axis=1) > 1, Errors.of(found)
        if several.any() and self._smoothed(self.curves.on_curves(whole)):
            errors = guarded(found, len(self.curves.terms.constant))
        if not several.all():  # One value has the band's own interval.
            df = bands.pointwise_df(self.fit, whole, points[np.abs(weights).argmax(axis=1)])
            alone = replace(Errors.of(found), df=df)
            errors = Errors(*np.where(several, astuple(errors), astuple(alone)))
        self._caution(name, cancels=bool(deriv) or np.allclose(weights.sum(axis=1), 0))
        return CurveContrast(found, errors, self.digest.fitted.use_t, label, str(name))

    def _caution(self, name: Any, cancels: bool) -> None:
        """Warn if a baseline is asked about far from the data, where its figure does not show it.
        Constants play no part if its level `cancels`."""
        (weights, curve), places = self.curves.resolve(name), self.fit.remarks.baselines
        if np.count_nonzero(weights) > 1 or not places or not places[curve]:
            return
        constants = self.curves.terms.constant
        if not cancels or not places[curve].startswith(tuple(f"at {c} = " for c in constants)):
            warn(f"{name!r} is taken {places[curve]}.")

    def _smoothed(self, weights: Array) -> bool:
        """Whether a combination is smoothed along an index that is given, and not estimated."""
        terms, options = self.curves.terms, self.fit.procedure.options or Options()
        given, used = options.own_penalties(terms.varying), np.flatnonzero(weights).tolist()
        exact = all(given.get(j, options.common_penalty) in (0, np.inf) for j in used)
        return not exact and used[0] not in terms.on_single

    def curve_contrast(
        self, name: Any, at: Any, weights: Any, *, deriv: int = 0
    ) -> ContrastResults:
        """Estimate and test a weighted sum of a curve's values, such as its change.

        The interval allows for smoothing bias, so it need not be symmetric about the estimate.
        For one value it is the pointwise band.

        Parameters
        ----------
        name : str or dict
            A curve or a combination, as in `band`.
        at : array_like or DataFrame
            Index values within the curve's data, as in `curves`.
        weights : array_like
            One for each value: ``[-1, 1]`` gives the second less the first. Several rows of them
            give several sums.
        deriv : {0, 1, 2}
            Take this derivative's values.

        Returns
        -------
        ContrastResults
            As from `t_test`, with ``effect``, ``sd``, ``pvalue`` and ``conf_int()``.

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ s(Time) + (1|Cow)", cows).fit()
        >>> res.curve_contrast("s(Time)", at=[1, 4], weights=[-1, 1]).effect.round(1)
        array([-0.5])
        """
        points = self.curves.columns(self.curves.resolve(name)[1]).read(at)
        try:
            matrix = np.array(weights, float, ndmin=2)
        except (TypeError, ValueError):
            matrix = np.zeros((0, 0))
        if matrix.shape[1:] != (len(points),) or not np.isfinite(matrix).all():
            raise SemivcError(
                f"weights= needs a number for each of the {len(points)} points in at=, not "
                f"{listing(np.ravel(np.array(weights, object)).tolist(), 6)}. For the change "
                "between two points, give [-1, 1]."
            )
        if not (len(matrix) and matrix.any(axis=1).all()):
            raise SemivcError("weights= is all zero, which leaves nothing to estimate.")
        self._require_data(name, points)
        return self._tested(name, points, matrix, deriv, "contrast")

    def curve_average(self, name: Any, between: Any = None, *, deriv: int = 0) -> ContrastResults:
        """Estimate and test a curve's average.

        Parameters
        ----------
        name : str or dict
            A curve or a combination, as in `band`.
        between : pair of index values, optional
            Average evenly from the first to the second; for a surface, over the rectangle of a
            dict of two pairs. By default, average over the fitted rows' index values, wherever
            the curve has data, with any sampling weights. Those values are taken as given.
        deriv : {0, 1, 2}
            Average this derivative.

        Returns
        -------
        ContrastResults
            As from `curve_contrast`.

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ s(Time) + (1|Cow)", cows).fit()
        >>> res.curve_average("s(Time)", between=(5, 10)).effect.round(1)
        array([3.4])
        """
        whole, curve = self.curves.resolve(name)
        if between is not None:
            spread = self._evenly(name, between)
        else:
            weights, domain = self.curves.on_curves(whole), self.curves.terms.curve_index[curve]
            spread = self.digest.spread(domain)
            lacking = self.curves.supports.lacking(weights, spread.points)
            if lacking.all() or self.curves.supports.narrowed(weights) is None:
                raise DataError(f"{self.curves.supports.nowhere(name, weights)} It has no average.")
            spread = spread.without(lacking)
            if self._zero_by_construction(whole, deriv, spread):
                raise SemivcError(
                    f"{name!r} averages zero over the rows by construction, as another term "
                    "carries its level. Give between=, or use curve_contrast."
                )
        return self._tested(name, spread.points, spread.weights[None], deriv, "average")

    def _zero_by_construction(self, whole: Array, deriv: int, spread: Spread) -> bool:
        """Whether a combination has only centred curves, and those are centred on these rows."""
        terms, used = self.curves.terms, np.flatnonzero(self.curves.on_curves(whole))
        if deriv or whole[: len(terms.params)].any() or not np.take(terms.centred, used).all():
            return False
        found = bands.values(self.fit, whole, spread.points, 0)
        return bool(abs(spread.weights @ found) <= 1e-3 * np.abs(found).max())

    def _evenly(self, name: Any, between: Any) -> Spread:
        curve = self.curves.resolve(name)[1]
        ends = self.curves.columns(curve).read(between, "between")
        basis = self.fit.curves[curve].basis
        if len(ends) != 2 or not (ends[0] < ends[1]).all():
            raise SemivcError(
                "between= takes a lower and then a higher value of the index, as in (1, 4). For "
                "the curve at one value, use band. To pass the turn of a cycle, add its period."
            )
        if isinstance(basis, Surface):
            across, up = (
                Spread.even(low, high, margin.pieces(), 1)
                for low, high, margin in zip(ends[0], ends[1], basis.margins)
            )
            spread = across.times(up)
        else:
            spread = Spread.even(ends[0], ends[1], basis.pieces())
        self._require_data(name, np.concatenate([ends, spread.points]))
        return spread

    def regions(
        self, name: Any, value: float = 0, deriv: int = 0, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The stretches of the index in which a curve's simultaneous band excludes a value.

        All of them hold together with the band's confidence. Elsewhere the curve may still differ.

        Parameters
        ----------
        name : str or dict
            A curve or a combination, as in `band`.
        value : float
            On the scale of the linear predictor: 0 stands for a ratio of one.
        deriv : {0, 1, 2}
            With 1, the stretches in which the curve rises or falls.
        alpha : float
            One minus the band's coverage.

        Returns
        -------
        DataFrame
            ``start`` and ``end``, which are points of `band`, and ``sign``: 1 above the value and
            -1 below. It has no rows if the band holds the value everywhere.

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ s(Time) + (1|Cow)", cows).fit()
        >>> res.regions("s(Time)", deriv=1).sign.tolist()[0]
        -1
        """
        if self.fit.curves[self.curves.resolve(name)[1]].basis.dimension > 1:
            raise SemivcError(
                f"{name!r} is a surface, whose regions are not stretches. plot() hatches them, and "
                "band() has its limits at each point."
            )
        self._caution(name, cancels=bool(deriv))
        if not (deriv or value) and self.curves.hides_intercept(name):
            warn(f"{name!r} includes the intercept. Give value= its curve_average, or use deriv=1.")
        band = self.curves.band(name, alpha, deriv=deriv)
        points = band.index.to_series()
        found = pd.DataFrame(
            excluded_stretches(points, band, value), columns=["start", "end", "sign"]
        )
        return found.astype({"start": points.dtype, "end": points.dtype, "sign": int})
