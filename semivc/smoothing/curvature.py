"""The penalty of a curve, as a prior on its curvature at the knots.

Curvature is a Gaussian process with some correlation from place to place. With none, the
penalty would be the usual integral of the squared second derivative. The process is stationary
on a stretched axis, and where the axis is stretched most the curve may bend most. Its rivals are
other stretches, and Gaussian fields for curves that ripple, are rough or have one peak.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.linalg import Array
from semivc.smoothing.evidence import Rivals

# Each constant is varied in docs/studies/constants.md.
# How far curvature persists, as a share of the range, and the weight of its uncorrelated part.
_LENGTH, _NUGGET = 0.15, 0.05
# Logarithmic axes start this far before an end of the range.
_LOG_OFFSETS = np.array([0.3, 0.08, 0.02, 0.005])
# A bulge in the axis: how many places it may lie at, its height and its width.
_BULGES, _HEIGHT, _WIDTH = 13, 6.0, 0.08
# The prior odds of each family of rival stretches against the default.
_ODDS = 0.2
# Those of ignoring an uneven design, and of following it halfway.
_MILDER_ODDS = (0.7, 0.3)
# The longest range of a Gaussian field, and the prior odds of those fields and of a random walk.
_RANGE, _FIELD_ODDS = 0.1, 0.03
# Fields in a window: its width, the size of the default's wiggles beside them, and their odds.
_WINDOW, _GENTLE, _WINDOW_ODDS = 0.06, 0.1, 0.07


@dataclass(frozen=True)
class CurvaturePrior:
    """The prior at `places`, which lie one to a cell between `edges`.

    Attributes
    ----------
    differences, pins : arrays
        Maps from a basis' coefficients to the curvature, and to what fixes the curve given that.
        Round a cycle, the last place's curvature follows from the others and is left out.
    sites : array
        Where each coefficient acts.
    """

    places: Array
    edges: Array
    differences: Array
    pins: Array
    sites: Array
    circular: bool = False

    @cached_property
    def _middles(self) -> Array:
        return ((self.edges[1:] + self.edges[:-1]) / 2 - self.edges[0]) / np.ptp(self.edges)

    @cached_property
    def tilt(self) -> float:
        """The log ratio of the stretch at the two ends that would space the knots evenly.

        Whoever samples densely at first expects the curve to change fastest there. Knots that
        are even up to chance give zero.
        """
        lean = 0.0 if self.circular else 0.5 - float(self._middles.mean())
        trust = np.clip((abs(lean) - 0.03) / 0.04, 0, 1)
        # An axis whose stretch falls by exp(tilt) from end to end gives even knots this lean.
        tilts = np.linspace(0.01, 8, 200)
        leans = 0.5 - (1 / tilts - 1 / np.expm1(tilts))
        return float(np.sign(lean) * trust * np.interp(abs(lean), leans, tilts))

    def _logarithmic(self, tilts: Array) -> Array:
        return 1 / (1 + np.expm1(tilts)[:, None] * self._middles)

    def _uncrowded(self, stretches: Array) -> Array:
        """Stretch further any cell that is under an eighth of the average, so curves can bend."""
        cells = np.diff(self.edges) * stretches
        mean = cells.mean(axis=-1, keepdims=True)
        return stretches * np.maximum(1, mean / (8 * cells)) * np.diff(self.edges).mean() / mean

    @cached_property
    def stretch(self) -> Array:
        """Each cell's stretch, as the design alone suggests."""
        return self._uncrowded(self._logarithmic(np.array([self.tilt]))[0])

    def root(self, stretch: Array) -> Array:
        """The Cholesky factor of the curvature's covariance, for a stretch or a stack of them."""
        widths = np.diff(self.edges)
        cell = widths * stretch
        cell /= cell.sum(axis=-1, keepdims=True)
        t = np.cumsum(cell, axis=-1) - cell * (self.edges[1:] - self.places) / widths
        distance = np.abs(t[..., :, None] - t[..., None, :])
        cov = np.exp(-0.5 * (distance / _LENGTH) ** 2)
        cov += _NUGGET * np.eye(len(widths)) / cell[..., None]
        if not self.circular:
            return stretch[..., None] ** 2 * np.linalg.cholesky(cov)
        cov += np.exp(-0.5 * ((1 - distance) / _LENGTH) ** 2)
        cov *= (stretch[..., :, None] * stretch[..., None, :]) ** 2
        # Curvature sums to zero round a cycle.
        total = cov @ widths
        cov -= total[..., :, None] * total[..., None, :] / (total @ widths)[..., None, None]
        return np.linalg.cholesky(cov[..., :-1, :-1])

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        """The default root, the curves that it integrates to, and the rotation that sorts them."""
        system, root = np.vstack([self.differences, self.pins]), self.root(self.stretch)
        norms = np.abs(system).max(axis=1)
        integrate = (np.linalg.inv(system / norms[:, None]) / norms)[:, : len(root)]
        curves = integrate @ root / np.ptp(self.edges) ** 2
        return root, curves, spectral.svd(curves - curves.mean(axis=0))[2]

    @property
    def wiggles(self) -> Array:
        """Columns of coefficients, smoothest first, with independent priors of one variance."""
        _, curves, rotation = self._factors
        return curves @ rotation.T

    @cached_property
    def _to_wiggles(self) -> Array:
        """The map from the curvature."""
        root, _, rotation = self._factors
        sizes = root.diagonal()[:, None]
        return rotation @ np.linalg.inv(root / sizes) / sizes.T

    def relative(self, stretch: Array) -> Array:
        """T such that ``wiggles @ T`` are the wiggles under another stretch, or a stack of T."""
        return self._to_wiggles @ self.root(stretch)

    @cached_property
    def _stretches(self) -> tuple[Array, Array]:
        """The default stretch and then others, and their prior odds.

        The others have a bulge somewhere, for a peak or a kink; or are logarithmic from one end,
        for a curve that settles down; or follow an uneven design less than the default does.
        """
        count = len(self.places)
        apart = np.linspace(0, 1, count, endpoint=not self.circular)
        apart = np.abs(apart - np.linspace(0, 1, _BULGES, endpoint=not self.circular)[:, None])
        apart = np.minimum(apart, 1 - apart) if self.circular else apart
        families = [1 + _HEIGHT * np.exp(-0.5 * (apart / _WIDTH) ** 2)]
        if not self.circular:
            tilts = np.log1p(1 / _LOG_OFFSETS)
            families.append(self._logarithmic(np.append(tilts, -tilts)))
        odds = [np.full(len(family), _ODDS / len(family)) for family in families]
        if self.tilt:
            families.append(self._logarithmic(np.array([0, self.tilt / 2])))
            odds.append(np.array(_MILDER_ODDS))
        stretches = np.vstack([self.stretch, self._uncrowded(np.vstack(families))])
        return stretches, np.concatenate([[1], *odds])

    def _apart(self, first: Array, second: Array) -> Array:
        """The distances between two sets of shares of the range: chords, round a cycle."""
        distance = np.abs(np.subtract.outer(first, second))
        return np.abs(np.sin(np.pi * distance)) / np.pi if self.circular else distance

    def _fields(self) -> tuple[Array, Array]:
        """The `relative` maps of Gaussian fields for the curve itself, and their prior odds.

        They are a random walk; smooth fields, whose ranges halve down to the knots' spacing; and
        fields in a window, for one peak or notch on an otherwise gentle curve.
        """
        sites = (self.sites - self.edges[0]) / np.ptp(self.edges)
        distance = self._apart(sites, sites)
        to_wiggles = self._to_wiggles @ self.differences * np.ptp(self.edges) ** 2
        halvings = np.arange(max(int(np.log2(_RANGE * len(sites))), 1) + 1)
        ranges = _RANGE / 2.0 ** halvings[:, None, None]
        covs = np.concatenate([np.exp(-distance)[None], np.exp(-0.5 * (distance / ranges) ** 2)])
        roots = np.linalg.cholesky(covs + 1e-9 * np.eye(len(sites)))
        middles = np.linspace(0, 1, _BULGES, endpoint=not self.circular)
        windows = np.exp(-0.5 * (self._apart(middles, sites) / _WINDOW) ** 2)[:, :, None]
        maps = to_wiggles @ np.concatenate([roots, windows * roots[2]])
        gentle = np.repeat([0, _GENTLE], [len(roots), _BULGES]) / np.linalg.norm(
            self.wiggles.std(0)
        )
        maps = np.concatenate([maps, gentle[:, None, None] * np.eye(len(to_wiggles))], axis=2)
        counts = np.array([1, len(ranges), _BULGES])
        square = linalg.transpose(linalg.compress(linalg.transpose(maps)))
        return square, np.repeat([_FIELD_ODDS, _FIELD_ODDS, _WINDOW_ODDS] / counts, counts)

    @cached_property
    def rivals(self) -> tuple[Array, Array]:
        """The `relative` maps of the stretches and then the fields, and their prior odds."""
        (stretches, odds), (fields, field_odds) = self._stretches, self._fields()
        return np.concatenate([self.relative(stretches), fields]), np.append(odds, field_odds)

    def adapted(self, rivals: Rivals) -> Array | None:
        """The root of a better prior for the wiggles, unless the default is the likelier.

        It is the posterior mean of the rivals, which is steadier than the best. Stretches are
        averaged by their logarithms, so that neighbouring bulges make one between them.
        """
        weights, (deviances, scales), stretches = rivals.weights, rivals.best, self._stretches[0]
        # Nor does the prior matter unless one of them beats a straight line by Akaike's margin.
        if weights[0] > 0.5 or deviances.min() > -2:
            return None
        count = len(stretches)
        within = weights[:count] / weights[:count].sum()
        stretch, scale = (np.exp(within @ np.log(each)) for each in (stretches, scales[:count]))
        stretched = self.relative(stretch) * np.sqrt(scale * weights[:count].sum())
        fields = self.rivals[0][count:] * np.sqrt(scales * weights)[count:, None, None]
        return linalg.compress(np.hstack([stretched, *fields]).T).T
