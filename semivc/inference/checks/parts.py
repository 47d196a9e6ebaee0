"""Checks of a model's further predictors. Their thresholds set warnings, and change no result."""

from __future__ import annotations

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine.parts import PartFit
from semivc.inference.checks import Found
from semivc.inference.record import Fit

# A predictor with a model-based error of 3 has an interval of five powers of ten. That is reported
# if it holds for a tenth of the rows; and for any row, once the error is ten times as large.
_VAGUE, RUNAWAY = 3.0, 30.0
# So few rows, whose variance is this many times below the rest's, hold the mean wherever they lie.
_FEW_ROWS, _SMALLER = 10, 1e4


def row_errors(work: PartFit) -> Array:
    """The model-based error of each row's predictor."""
    rows, cov = work.matrix.sparse, work.solution.fitted_cov
    parts = (rows[own].toarray() for own in linalg.chunks(rows.shape[0], len(cov)))
    return np.sqrt(np.abs(np.concatenate([linalg.quadratic_rows(x, cov) for x in parts])))


def poorly_determined(name: str, whole: Design, work: PartFit, se: Array) -> Found:
    """A part that runs to a boundary, or that the rest of the model can stand in for."""
    vague = se > (RUNAWAY if se.max() > RUNAWAY else _VAGUE)
    if not (vague.mean() > 0.1 or se.max() > RUNAWAY):
        return
    where = "in every row" if vague.all() else f"in {vague.sum():,} rows"
    design = work.part.design
    alike = zip(design.terms.constant, design.x.constant.T)
    for term in (term for term, x in alike if not vague.all() and np.array_equal(x != 0, vague)):
        where += f" (those of {term})"
    remedy = f"Leave out {name}=" if vague.all() else f"Give {name}= fewer terms"
    level, zeros = np.median(work.linear.eta[vague]), name != "dispersion"
    if zeros and level > _VAGUE:
        cause = f"The chance of a zero runs to one {where}, whose responses are all zero"
    elif name == "hurdle":
        cause = f"The chance of a zero runs to nothing {where}, none of which is zero"
    elif zeros and level < -_VAGUE:
        cause = f"The chance of an extra zero runs to nothing {where}: the counts explain the zeros"
    elif not zeros and whole.family.support.discrete and level > _VAGUE:
        cause = f"theta runs to infinity {where}, which are no more dispersed than Poisson counts"
    else:
        cause = f"The data cannot tell the {name} from the rest of the model {where}"
    yield f"{cause}. That part's estimates and errors mean little there. {remedy}."


def variance_on_few_rows(design: Design, options: Options, fit: Fit) -> Found:
    if (part := fit.parts.get("dispersion")) is None or part.rows is None:
        return
    spread = design.family.log_spread(part.rows.eta)
    relative = np.exp(spread - np.median(spread))
    if 0 < (count := (relative < 1 / _SMALLER).sum()) < _FEW_ROWS:
        yield (
            f"The variance collapses on {count} rows, to {relative.min():.1g} of the usual one, so "
            "the mean follows them and its errors there are too small. Merge rare levels or drop "
            "terms in dispersion=."
        )
