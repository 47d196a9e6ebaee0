"""The members of a result that only Cox's model has."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivc.core.options import check_alpha
from semivc.errors import SemivcError, warn
from semivc.formula.syntax.parser import parse
from semivc.formula.syntax.survival import with_survival
from semivc.reports.figures import canvas, caveats
from semivc.reports.figures.survival import draw
from semivc.results.digest import Digest
from semivc.results.prediction.newdata import pad_missing
from semivc.results.survival import lines
from semivc.results.survival.curves import COLUMNS, SurvivalCurves, read_times


class SurvivalAnalysis:
    """A fit's survival curves, residuals and concordance."""

    def __init__(self, digest: Digest) -> None:
        self.digest, self.fitted, self.sample = digest, digest.fitted, digest.sample

    def _curves(self, random_effects: Any, alpha: float) -> SurvivalCurves:
        check_alpha(alpha)
        if not self.fitted.is_hazard:
            raise SemivcError(
                "Survival curves belong to Cox's model. Write the response as Surv(time, event)."
            )
        if random_effects not in (False, "average"):
            raise SemivcError(
                f"random_effects={random_effects!r} is not available here. Give False for a "
                "cluster whose frailty is zero, or 'average' for the mean over the clusters."
            )
        if self.sample is None:
            warn("The data was removed from this result, so the intervals are NaN. Refit it.")
        return SurvivalCurves(self.digest, bool(random_effects and self.fitted.terms.random), alpha)

    def predict_survival(
        self,
        data: Any,
        times: Any,
        alpha: float = 0.05,
        *,
        random_effects: bool | str = False,
        offset: Any = None,
    ) -> pd.DataFrame:
        """The chance of no event by some times, under Cox's model.

        A row's covariates are taken to stay as they are from the start. The intervals are
        pointwise, on the log-log scale, and follow ``cov_type``.

        Parameters
        ----------
        data : DataFrame or dict
            The new rows, with their strata. An incomplete row gets NaN.
        times : array_like
            Those outside the times of a row's stratum get NaN. With delayed entry, the chances are
            for a row that had no event before the earliest entry.
        alpha : float
            One minus the coverage of the intervals.
        random_effects : {False, "average"}
            For a cluster whose frailty is zero, or the mean over all clusters.
        offset : array_like, optional
            As in `predict`.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, indexed by the row and the ``time``.

        Examples
        --------
        >>> import semivc
        >>> men = semivc.datasets.load("veteran")
        >>> res = semivc.model("Surv(time, status) ~ karno", men).fit()
        >>> res.predict_survival({"karno": [80]}, [30, 180]).estimate.round(2).tolist()
        [0.85, 0.43]
        """
        curves, at = self._curves(random_effects, alpha), read_times(times)
        rows = curves.read(data, offset)
        baseline, strata = self.digest.baseline, rows.levels[0]
        if (unseen := baseline.unseen(strata, at)).any():
            own = strata[unseen.any(axis=1).argmax()]
            warn(
                f"{unseen.sum():,} of the estimates are NaN, as nobody was followed at their "
                "times: "
                f"{'one stratum runs' if self.fitted.state.recipe.strata else 'the data run'} from "
                f"{baseline.starts[own]:g} to {baseline.ends[own]:g}."
            )
        if count := int(curves.unsupported(rows.x, at).sum()):
            warn(
                f"{count:,} of the estimates need a hazard ratio after the last time at which it "
                "has data. It is extrapolated there, which the data cannot support."
            )
        values = pad_missing(rows, curves(rows.x, rows.levels[0], at)).reshape(-1, len(COLUMNS))
        frame = pd.DataFrame(values, rows.labels.repeat(len(at)), COLUMNS)
        return frame.set_index(pd.Index(np.tile(at, len(rows.labels)), name="time"), append=True)

    def plot_survival(
        self,
        data: Any = None,
        by: Any = None,
        *,
        random_effects: bool | str = False,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Plot the curves of `predict_survival`, with their pointwise intervals.

        Parameters
        ----------
        data : DataFrame or dict, optional
            A few rows to draw. By default there is a line for each stratum, with quantities at
            their means and factors at their proportions.
        by : str or dict, optional
            In place of `data`, a covariate with a line for each of its levels, as in
            `plot_predictions`. Any strata then have a panel each.
        random_effects, alpha
            As in `predict_survival`.
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semivc
        >>> men = semivc.datasets.load("veteran")
        >>> res = semivc.model("Surv(time, status) ~ karno + celltype", men).fit()
        >>> figure = res.plot_survival(by="celltype")
        """
        curves, fitted = self._curves(random_effects, alpha), self.fitted
        if data is not None and by is not None:
            raise SemivcError("data= gives the rows to draw, and by= makes some. Give one of them.")
        shown, held = (
            lines.of_averages(curves, by) if data is None else (lines.of_rows(curves, data), "")
        )
        note = f"With {canvas.percent(alpha)} pointwise intervals{held}."
        if self.digest.baseline.starts.any():
            note += " Given no event before the earliest entry."
        if fitted.terms.random:
            note += " Averaged over the frailties." if curves.average else " Frailties at zero."
        time = with_survival(parse(fitted.state.recipe.formula), {}).survival["stop"].code
        return caveats.marked(draw(shown, time, note, ax), ax, fitted.fit.remarks.cautions)

    def concordance(self) -> float:
        """Harrell's C: of two rows at risk, how often the one that fails first has the higher
        hazard, with any predicted frailty. NaN unless the model is Cox's.

        Examples
        --------
        >>> import semivc
        >>> patients = semivc.datasets.load("veteran")
        >>> res = semivc.model("Surv(time, status) ~ karno + age", patients).fit()
        >>> print(f"{res.concordance:.3f}")
        0.710
        """
        return self.digest.concordance

    def martingale_residuals(self) -> pd.Series | None:
        """Each row's event less its expected number, as `resid` has it. None unless the model is
        Cox's, and has its data.

        Examples
        --------
        >>> import semivc
        >>> patients = semivc.datasets.load("veteran")
        >>> res = semivc.model("Surv(time, status) ~ karno + age", patients).fit()
        >>> res.martingale_residuals[:3].round(2).tolist()
        [0.37, -1.55, -1.0]
        """
        if self.sample is None or not self.fitted.is_hazard:
            return None
        return pd.Series(self.sample.in_input_order(self.digest.martingales), self.sample.labels)

    def schoenfeld_residuals(self) -> pd.DataFrame | None:
        """At each event, its row's covariates less their mean among those at risk.

        There is a column for each constant and each curve over follow-up, and censored rows are
        NaN, as in statsmodels. None unless the model is Cox's, and has its data.

        Examples
        --------
        >>> import semivc
        >>> patients = semivc.datasets.load("veteran")
        >>> res = semivc.model("Surv(time, status) ~ karno + age", patients).fit()
        >>> print(res.schoenfeld_residuals.head(2).round(1))
           karno   age
        0   -1.4  10.0
        1   -1.2   8.3
        """
        if self.sample is None or not self.fitted.is_hazard:
            return None
        point, terms, sample = self.digest.point, self.fitted.terms, self.sample
        own = point.hazards.schoenfeld
        columns = [
            own[:, : len(terms.constant)],
            *(own[:, s].sum(axis=1) for s in point.model.slices),
        ]
        names = [*terms.constant, *(terms.varying[j] for j in terms.over_follow_up)]
        values = np.full((sample.design.nobs, len(names)), np.nan)
        values[point.model.timeline.events] = np.column_stack(columns)
        return pd.DataFrame(sample.in_input_order(values), sample.labels, names)
