"""Constants whose means dwarf their spread, such as calendar years and their squares.

Cross-products square a design's condition number, which such columns cannot afford. They are
orthogonalised before the fit, and the fit is then expressed in the user's columns again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.inference.contrasts import Contrasts
from semivc.inference.record import Fit, Level

# With less of its length than this to itself, a column's predictions would lose their errors:
# they rest on its square, which is then about ten times the machine's precision.
_LEAST_SHARE = 5e-8


def _nearly_constant(x: Array) -> bool:
    """Whether some column's non-zero values vary little beside their size, in a sample of rows."""
    x = x[:: len(x) // 500 + 1]
    count, total, squares = np.count_nonzero(x, axis=0), x.sum(axis=0), (x**2).sum(axis=0)
    return bool(((total**2 > 0.997 * count * squares) & (squares != count)).any())


def _has_other_level(design: Design) -> bool:
    """Whether something other than a constant takes up a shift of the predictor."""
    if design.terms.absorbed or design.family.carries_level:
        return True
    free = design.x.varying[:, np.logical_not(design.terms.centred, dtype=bool)]
    return free.size > 0 and np.allclose(
        free @ np.linalg.lstsq(free, np.ones(len(free)), None)[0], 1
    )


@dataclass(frozen=True)
class Conditioning:
    """The constants that are fitted are ``(constant - means) @ units``."""

    means: Array
    units: Array

    @classmethod
    def of(cls, design: Design) -> Conditioning | None:
        """None if the constants need none, or are collinear however they are scaled."""
        x, names = design.x.constant, design.terms.constant
        if len(x) <= len(names) or not _nearly_constant(x):
            return None
        levelled = _has_other_level(design)
        whole = np.column_stack([np.ones(len(x)), x]) if levelled else x
        if not linalg.dependent_columns(whole.T @ whole):
            return None
        # An endogenous column must not leak into the others.
        endogenous = design.instruments.endogenous if design.instruments else ()
        own = np.flatnonzero([name not in endogenous for name in names])
        means = x.mean(axis=0) if levelled else np.zeros(len(names))
        units = np.eye(len(names))
        upper = np.linalg.qr((x - means)[:, own], mode="r")
        if (np.abs(np.diag(upper)) <= _LEAST_SHARE * np.linalg.norm(x[:, own], axis=0)).any():
            return None
        units[np.ix_(own, own)] = solve_triangular(upper, np.eye(len(own))) * np.sqrt(len(x))
        return cls(means, units)

    def apply(self, design: Design) -> Design:
        """The design that is fitted."""
        constant = (design.x.constant - self.means) @ self.units
        return replace(design, x=replace(design.x, constant=constant))

    def restore(self, fit: Fit, design: Design) -> Fit:
        """A fit of `apply`'s design, as one of `design`."""
        joint, k = fit.uncertainty, len(fit.params)
        back = block_diag(self.units, np.eye(len(joint.cov) - len(self.units)))
        own, df, moments, draws = back[:k, :k], joint.df.copy(), joint.moments, joint.draws
        df[:k] = Contrasts.of_params(fit, own).df
        joint = replace(
            joint,
            cov=back @ joint.cov @ back.T,
            model_cov=None if joint.model_cov is None else back @ joint.model_cov @ back.T,
            shift=back @ joint.shift,
            df=df,
            moments=moments and moments.mapped(back[: moments.width, : moments.width]),
            local=tuple(at.mapped(back[: at.width, : at.width]) for at in joint.local),
            draws=draws and replace(draws, errors=draws.errors @ back.T),
        )
        params, level, notes = own @ fit.params, fit.level, fit.remarks.notes
        if self.means.any():
            means = np.pad(self.means, (0, len(back) - len(self.means)))
            level = level or Level(0.0, 0 * means, 0.0)
            contrast = solve_triangular(back, level.contrast, trans="T") + means
            level = Level(level.value - means[:k] @ params, contrast, level.variance)
        if self.means.any() and not design.terms.absorbed:
            notes += (
                "The baseline is taken at the means of the constant terms, as some of them are "
                "too far from zero for a baseline there to be computed.",
            )
        variances = fit.variances
        if nuisance := variances.nuisance:
            assert nuisance.carried is not None
            carried = solve_triangular(back, nuisance.carried.T, trans="T").T
            nuisance = replace(nuisance, across=back @ nuisance.across, carried=carried)
            variances = replace(variances, nuisance=nuisance)
        tests, rows = fit.tests, fit.rows
        surface = tests.surface and tests.surface.mapped(self.units)
        tests = replace(tests, shapes=tests.shapes.mapped(self.units), surface=surface)
        if rows is not None and rows.deletions is not None:
            rows = replace(rows, deletions=rows.deletions @ back.T)
        fit = replace(fit, params=params, uncertainty=joint, level=level, variances=variances)
        fit = replace(fit, tests=tests, rows=rows)
        return fit.remarked(notes=notes, errorless=())
