"""A result's figures: what each one shows, gathered for the drawing in `reports`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from semivc.results import plots
from semivc.results.base import Fitted


class FigureResults(Fitted):
    """The part of a result that plots."""

    def plot(
        self,
        names: Sequence[Any] | str | None = None,
        alpha: float = 0.05,
        deriv: int = 0,
        ax: Any = None,
    ) -> Any:
        """Plot each curve with its pointwise and simultaneous bands.

        Parameters
        ----------
        names : str or list, optional
            Curves or combinations. By default all the curves; if there are none, the constants.
        alpha : float
        deriv : {0, 1, 2}
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure
        """
        return plots.curves(self, names, alpha, deriv, ax)

    def plot_bandwidth(self, ax: Any = None) -> Any:
        """Plot the criterion that chose the smoothness: cross-validation, or REML for each curve.

        Parameters
        ----------
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure
        """
        return plots.bandwidth(self, ax)

    def plot_diagnostics(self) -> Any:
        """Plot `resid_standardized` against the fit and each index, and normal plots of the
        residuals and the random effects.

        Returns
        -------
        Figure
        """
        return plots.diagnostics(self)
