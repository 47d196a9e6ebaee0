"""How strong the instruments are, and whether they agree with each other."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from semivc.core import linalg
from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine.instruments import InstrumentedFit
from semivc.engine.linearisation import Linearisation
from semivc.engine.working import WorkingFit
from semivc.inference.errors.clustering import robust_errors
from semivc.inference.errors.conventions import Bartlett


@dataclass(frozen=True)
class InstrumentTests:
    """First-stage statistics, an entry for each endogenous column, and the overidentification test.

    For a curve, the instruments that count are the excluded ones and their trends in the index.

    Attributes
    ----------
    f, partial_r2 : arrays
        For the `count` excluded instruments, beyond the exogenous terms.
    conditional_f : array
        Sanderson and Windmeijer's F, which also holds the other endogenous columns fixed.
    overid : float
        Hansen's J, or Sargan's statistic with model-based errors, on `overid_df` degrees.
    """

    names: tuple[str, ...]
    f: Array
    partial_r2: Array
    conditional_f: Array
    count: int
    df_denom: float
    overid: float
    overid_df: int


class _Tester:
    """Wald statistics for regressions among the first stage's columns."""

    def __init__(self, design: Design, work: InstrumentedFit, options: Options) -> None:
        self.design, self.work, self.stage, self.options = design, work, work.stage, options

    def values(self, combination: Array) -> Array:
        """A combination of the columns, at every row."""
        result = np.empty(self.design.nobs)
        for block in self.design.clusters.blocks(len(combination)):
            result[block.rows] = (self.stage.rows(block) @ combination).ravel()
        return result

    def wald(self, basis: Array, score: Array, resid: Array, cov_type: str, df: float) -> float:
        """Test the last columns of an orthonormal `basis`, whose coefficients are `score`."""
        if cov_type == "model":
            return float(score @ score * df / (resid @ resid))
        eye, count, linear = np.eye(basis.shape[1]), len(score), self.work.linear

        def rows(block: Block) -> Array:
            return linalg.batch_product(self.stage.rows(block), basis)

        sd = 1 / linear.root_weights

        def metric(block: Block) -> Array:
            return np.eye(block.size) * block.take(sd) ** 2

        model = Linearisation(
            self.design.clusters, rows, resid, eye, eye, metric if np.ptp(sd) else None
        )
        options = replace(self.options, cov_type=cov_type)
        found = robust_errors(self.design, options, model, linear.covariance, sd, eye[:, -1:], ())
        return float(score @ linalg.pseudo_inverse(found.meat[-count:, -count:]) @ score)


def instrument_tests(design: Design, work: WorkingFit, options: Options) -> InstrumentTests | None:
    """The tests, with errors of the fit's own kind, if there are instruments."""
    if design.instruments is None:
        return None
    assert isinstance(work, InstrumentedFit)
    stage, tester, gram = work.stage, _Tester(design, work, options), work.stage.gram
    cov_type = "robust" if options.cov_type == "bootstrap" else options.cov_type
    basis, excluded = stage.known, stage.known[:, stage.exogenous.shape[1] :]
    count = excluded.shape[1]
    df = work.normal.df - basis.shape[1]

    def strength(column: Array) -> float:
        resid = tester.values(stage.less(column, basis))
        return tester.wald(basis, excluded.T @ gram @ column, resid, cov_type, df)

    slopes, rows = excluded.T @ gram @ stage.endogenous, []
    spare = max(count - slopes.shape[1], 0)
    for level in stage.levels.T:
        explained, left = excluded.T @ gram @ level, stage.less(level, stage.exogenous)
        others = np.abs(stage.endogenous - level[:, None]).max(axis=0) > 1e-9
        alone = strength(level)
        weights = np.linalg.lstsq(slopes[:, others], explained, rcond=None)[0]
        given = strength(level - stage.endogenous[:, others] @ weights) if others.any() else alone
        rows.append(
            (alone / count, explained @ explained / (left @ gram @ left), given / (spare + 1))
        )

    overid = np.nan
    if spare:
        # The instruments' combinations that the estimate does not use should be idle too.
        idle = excluded @ null_space(slopes.T)[:, :spare]
        idle = stage.orthonormal(idle, beyond=stage.orthonormal(stage.projected(stage.full)))
        kind = cov_type if cov_type in ("model", "HAC") else "CR0"
        score = idle.T @ (stage.score - gram @ stage.regressors @ work.solution.coef)
        spare = len(score)
        overid = (
            tester.wald(idle, score, work.white_resid, kind, work.normal.df) if spare else np.nan
        )
    if cov_type == "HAC":
        df = Bartlett.of(design, options.maxlags).df
    elif design.terms.group and cov_type != "model":
        df = len(design.clusters) - 1
    f, share, conditional = np.array(rows).T
    names = design.instruments.endogenous
    return InstrumentTests(names, f, share, conditional, count, float(df), overid, spare)
