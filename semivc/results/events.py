"""Event studies: the effect in each period, its figure, the test before and the average after."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from semivc.core.linalg import Array
from semivc.core.options import check_alpha
from semivc.errors import SemivcError, choose, listing
from semivc.formula.design.event_terms import UNIDENTIFIED, EventTerm
from semivc.inference import bands
from semivc.inference.contrasts import Contrasts, t_quantile
from semivc.reports.figures import caveats, event_study
from semivc.reports.figures.look import AUTO, Look
from semivc.results.curves.meanings import predictor_scale
from semivc.results.curves.ratios import exponentiated, ratio_name
from semivc.results.fitted import Fitted
from semivc.results.hypotheses.restrictions import Restrictions
from semivc.results.parameters import Reference


class EventStudies:
    """The ``i`` and ``sunab`` terms of a fit."""

    def __init__(self, fitted: Fitted, restrictions: Restrictions) -> None:
        self.fitted, self.fit, self.restrictions = fitted, fitted.fit, restrictions

    def _term(self, name: str | None) -> EventTerm:
        events = self.fitted.state.recipe.events
        if not events:
            raise SemivcError(
                "This model has no event study among its constants. Add a term such as "
                "i(since, ref=-1) or sunab(cohort, year), crossed with no other factor. Its "
                "periods are numbers, dates or a pandas Categorical."
            )
        names = [event.name for event in events]
        if name is None and len(events) > 1:
            raise SemivcError(f"There are several event studies. Name one of {listing(names)}.")
        return events[0 if name is None else names.index(choose("name", name, names))]

    def _averages(self, event: EventTerm, marks: Array) -> Array:
        """The contrasts that average the constants in each row of `marks`, by their rows."""
        matrix, weights = np.zeros((len(marks), len(self.fit.params))), marks * event.weights
        matrix[:, event.columns] = weights / weights.sum(axis=1, keepdims=True)
        return matrix

    def by_period(self, event: EventTerm) -> tuple[Array, Array]:
        """The positions of the periods that have an estimate, and a contrast for each."""
        places = np.unique(event.places)
        return places, self._averages(event, places[:, None] == event.places)

    def _unseen(self, event: EventTerm) -> Array:
        """Marks the periods that owe most of their weight to dummies of one cluster each."""
        share = np.bincount(event.places, event.weights * (2 * event.alone - 1), len(event.periods))
        return (share > 0) & (self.fitted.cov_type not in ("model", "HAC"))

    def _doubt(self, periods: pd.Index) -> str:
        some = listing(periods.tolist() if periods.dtype.kind in "if" else periods.astype(str), 6)
        return f"Errors are too small in period {some}, whose effects rest on single clusters."

    def notes(self) -> list[str]:
        """What a reader of the periods' errors, or of a test of them, must know."""
        found = (event.periods[self._unseen(event)] for event in self.fitted.state.recipe.events)
        return [self._doubt(periods) for periods in found if len(periods)] + self._dropped()

    def _dropped(self) -> list[str]:
        return [note for note in self.fitted.state.notes if UNIDENTIFIED in note]

    def _limits(self, found: Contrasts, alpha: float, simultaneous: bool) -> Array:
        reference = Reference(found, self.fitted.use_t)
        if not simultaneous:
            return reference.limits(found.estimate, found.se, alpha)
        known, k = np.isfinite(found.se), len(self.fit.params)
        if reference.draws is not None:
            critical = np.quantile(reference.draws[:, known].max(axis=1), 1 - alpha)
        else:
            cov, seed = self.fit.uncertainty.cov[:k, :k], self.fitted.seed
            tail = bands.supremum_tail(found.matrix[known], cov, alpha, seed) if known.any() else 0
            critical = t_quantile(reference.df, tail)
        return found.estimate[:, None] + np.outer(critical * found.se, [-1, 1])

    def event_study(
        self,
        name: str | None = None,
        alpha: float = 0.05,
        kind: str = "pointwise",
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """The effect in each period, against the reference period.

        ``sunab`` averages its cohorts by their rows, with any weights, and takes those shares as
        known.

        Parameters
        ----------
        name : str, optional
            The term, if there are several.
        alpha : float
            One minus the coverage.
        kind : {"pointwise", "simultaneous"}
            Simultaneous limits hold for all the periods together.
        exponentiate : bool
            Give odds or rate ratios.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by period. The reference's row is zero,
            and that of a period whose column was dropped is NaN.

        Examples
        --------
        >>> import semivc
        >>> panel = semivc.datasets.load("castle")
        >>> model = semivc.model("l_homicide ~ sunab(adopted, year) + fe(state + year)", panel)
        >>> model.fit(cov_type="CR1").event_study().estimate.round(2).loc[-1:1].tolist()
        [0.0, 0.01, 0.01]
        """
        check_alpha(alpha)
        simultaneous = choose("kind", kind, ["pointwise", "simultaneous"]) == "simultaneous"
        places, matrix = self.by_period(event := self._term(name))
        found, table = (
            Contrasts.of_params(self.fit, matrix),
            np.full((len(event.periods), 4), np.nan),
        )
        table[event.references] = 0
        limits = self._limits(found, alpha, simultaneous)
        table[places] = np.column_stack([found.estimate, found.se, limits])
        index = event.periods.rename("period")
        frame = pd.DataFrame(table, index, ["estimate", "se", "lower", "upper"])
        return exponentiated(frame) if ratio_name(self.fitted.state, exponentiate, True) else frame

    def test_pretrends(self, name: str | None = None, *, at: Any = None) -> ContrastResults:
        """Test jointly that the effects before treatment are all zero.

        A small p-value says that the groups were already moving apart. A large one does not show
        that they were not: look at the width of the intervals.

        Parameters
        ----------
        name : str, optional
            The term, if there are several.
        at : pair of periods, optional
            Use only those from the first to the second.

        Returns
        -------
        ContrastResults
            As from `wald_test`.

        Examples
        --------
        >>> import semivc
        >>> panel = semivc.datasets.load("castle")
        >>> model = semivc.model("l_homicide ~ sunab(adopted, year) + fe(state + year)", panel)
        >>> model.fit(cov_type="CR1").test_pretrends().df_num
        9
        """
        places, matrix = self.by_period(event := self._term(name))
        if not (before := (places < event.start) & _between(event.periods, at)[places]).any():
            raise SemivcError(
                f"{event.name} has no period before treatment but its reference"
                f"{' within at=' * (at is not None)}, so there is no trend to test."
            )
        if Contrasts.of_params(self.fit, matrix[before]).errorless.any():
            raise SemivcError("Some of those periods have no errors. See the fit's warning.")
        return self.restrictions.wald_test(matrix[before])

    def average_effect(self, name: str | None = None, *, at: Any = None) -> ContrastResults:
        """The effect after treatment, averaged over the treated rows with any weights.

        Those are the periods after the reference; from period 0, if the reference is negative.

        Parameters
        ----------
        name : str, optional
            The term, if there are several.
        at : pair of periods, optional
            Use only those from the first to the second.

        Returns
        -------
        ContrastResults
            As from `t_test`, with ``effect``, ``sd``, ``pvalue`` and ``conf_int()``.

        Examples
        --------
        >>> import semivc
        >>> panel = semivc.datasets.load("castle")
        >>> model = semivc.model("l_homicide ~ sunab(adopted, year) + fe(state + year)", panel)
        >>> model.fit(cov_type="CR1").average_effect().effect.round(2)
        array([0.02])
        """
        event = self._term(name)
        after = (event.places >= event.start) & _between(event.periods, at)[event.places]
        if not after.any():
            raise SemivcError(f"{event.name} has no period after treatment. Check ref= or at=.")
        found = self.restrictions.t_test(self._averages(event, after[None]))
        found.c_names = ["average"]
        return found

    def plot_event_study(
        self,
        name: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        kind: str = "both",
        at: tuple[Any, Any] | None = None,
        label: str | None = None,
        reference: float | str | None = AUTO,
        exponentiate: bool = False,
        notes: bool = True,
    ) -> Any:
        """Plot the effect in each period, with pointwise intervals and a simultaneous band.

        Parameters
        ----------
        name : str, optional
            The term, if there are several.
        alpha : float
        ax : Axes, optional
            Event studies that are already there stay in view, and a legend tells them apart.
        kind : {"both", "pointwise", "simultaneous"}
        at : pair of periods, optional
            The first and the last to draw. The band is still that of all the periods.
        label : str, optional
            What a legend calls this one.
        reference, exponentiate, notes
            As in `plot`.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semivc
        >>> panel = semivc.datasets.load("castle")
        >>> model = semivc.model("l_homicide ~ sunab(adopted, year) + fe(state + year)", panel)
        >>> figure = model.fit(cov_type="CR1").plot_event_study(at=(-5, 4))
        """
        event, state = self._term(name), self.fitted.state
        ratio = ratio_name(state, exponentiate, True)
        look = Look(alpha, kind, reference, notes=notes, ratios=bool(ratio))
        shown = _between(event.periods, at)
        tables = {
            own: self.event_study(name, alpha, own, exponentiate=exponentiate)[shown]
            for own in look.kinds
        }
        ylabel = f"Effect on {predictor_scale(state)}" if not ratio else ratio.capitalize()
        after = (np.arange(len(shown)) >= event.start)[shown]
        doubted = event.periods[self._unseen(event) & shown]
        note = self._doubt(doubted) if notes and len(doubted) else ""
        study = event_study.Study(tables, after, label or event.name, event.time, ylabel, note)
        cautions = (*self._dropped(), *self.fit.remarks.cautions) if notes else ()
        return caveats.marked(event_study.draw(study, look, ax), ax, cautions)


def _between(periods: pd.Index, at: Any) -> Array:
    """Marks the periods from the first of a pair to the second; all of them without one."""
    if at is None:
        return np.ones(len(periods), bool)
    found = np.zeros(len(periods), bool)
    try:
        first, last = at
        found[periods.slice_indexer(first, last)] = True
    except (TypeError, ValueError, KeyError):
        pass
    if not found.any():
        raise SemivcError(
            f"at= takes the first and the last period, between {periods[0]} and {periods[-1]}."
        )
    return found
