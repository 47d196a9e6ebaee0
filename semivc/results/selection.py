"""The outcome of a search for the constant coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from semivc.reports.figures import caveats, intervals
from semivc.reports.render import Report, Table, number
from semivc.selection.search import Choice

_LISTED = 20


class Selection:
    """Which of a formula's varying coefficients are constant.

    Attributes
    ----------
    varying, constant : list of str
        The formula's varying coefficients, divided.
    table : DataFrame
        A row for each model tried, in order: what is ``varying`` and ``constant``, its
        ``score`` (lower is better), the standard error ``se`` of that score's difference from
        the chosen model's (for cross-validation), and whether it was ``chosen``. In a search by
        tests, the score is the largest p-value for constancy.
    formula : str
        Refits to the chosen model. After a search of a ``part``, it is that part's formula.
    results : results
        The chosen model, fitted. Its errors and tests do not allow for the search.

    Examples
    --------
    >>> import semivc
    >>> cd4 = semivc.datasets.load("cd4")
    >>> model = semivc.model("cd4 ~ vc(1 + smoke, visit) + (1|id)", cd4)
    >>> chosen = model.select()
    >>> chosen.formula
    'cd4 ~ vc(1, visit) + smoke + (1|id)'
    """

    def __init__(
        self, choice: Choice, names: Sequence[str], search: str, formula: str, results: Any
    ) -> None:
        def named(kept: Sequence[int], varying: bool) -> list[str]:
            return [name for j, name in enumerate(names) if (j in kept) == varying]

        self.varying, self.constant = named(choice.varying, True), named(choice.varying, False)
        self.formula, self.results = formula, results
        self._search, self._choice = search, choice
        self.table = pd.DataFrame(
            {
                "varying": ", ".join(named(trial.varying, True)),
                "constant": ", ".join(named(trial.varying, False)),
                "n_varying": len(trial.varying),
                "score": trial.score,
                "se": trial.se,
                "chosen": trial.varying == choice.varying,
            }
            for trial in choice.trials
        )

    def __repr__(self) -> str:
        return f"<Selection: varying {self.varying}, constant {self.constant}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _shown(self) -> pd.DataFrame:
        """Every model if they are few, else the best of each size and the chosen one."""
        table = self.table
        if len(table) <= _LISTED:
            return table
        best = table["score"] == table.groupby("n_varying")["score"].transform("min")
        return table[table["chosen"] | best]

    def summary(self) -> Report:
        """The choice and the models tried.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> model = semivc.model("cd4 ~ vc(1 + smoke, visit) + (1|id)", cd4)
        >>> print(model.select().summary())
        Selection of Varying Coefficients
        ...
        """
        shown, tests = self._shown(), self._search == "test"
        score, chosen = shown["score"], shown["chosen"]
        columns = {"Varying": [_short(text) for text in shown["varying"]]}
        columns["p-value" if tests else "score"] = [number(value, 5) for value in score]
        if not tests:
            differences = score - score[chosen].iloc[0]
            columns["difference"] = [number(value, 2) for value in differences.mask(chosen)]
            if shown["se"].notna().any():
                columns["std err"] = [number(value, 2) for value in shown["se"].mask(chosen)]
        columns[""] = ["chosen" if flag else "" for flag in chosen]
        notes = [
            f"Varying: {', '.join(self.varying) or 'none'}. Constant: "
            f"{', '.join(self.constant) or 'none'}.",
            f"Search: {self._search}; {len(self.table)} models tried. Score: "
            f"{self._choice.criterion}.",
        ]
        if self._choice.bandwidth:
            notes.append(f"Bandwidth for the search: {self._choice.bandwidth:.3g}.")
        if len(shown) < len(self.table):
            notes.append("The best model of each size is shown; the table attribute has all.")
        notes += self.results._delegates.fitted.warnings
        table = Table(list(columns), list(zip(*columns.values())))
        return Report("Selection of Varying Coefficients", self.formula, [table], notes)

    def plot(self, ax: Any = None) -> Any:
        """Plot each model's score, with the standard error of its gap to the chosen one.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> model = semivc.model("cd4 ~ vc(1 + smoke, visit) + (1|id)", cd4)
        >>> figure = model.select().plot()
        """
        shown = self._shown()
        score, se = shown["score"], shown["se"].fillna(0)
        frame = pd.DataFrame({"estimate": score, "lower": score - se, "upper": score + se})
        frame.index = [_short(text) for text in shown["varying"]]
        xlabel = (
            "Largest p-value for constancy" if self._search == "test" else "Score (lower is better)"
        )
        chosen = int(shown["chosen"].to_numpy().argmax())
        figure = intervals.draw(frame, ax, xlabel, "Coefficients that vary", chosen=chosen)
        return caveats.marked(figure, ax, self.results._fit.remarks.cautions)


def _short(text: str) -> str:
    text = text or "(none)"
    return text if len(text) <= 42 else f"{text[:28]}... ({text.count(', ') + 1} in all)"
