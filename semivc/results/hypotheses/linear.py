"""A linear hypothesis on constants and curves together, tested under the fit's own errors."""

from __future__ import annotations

import numpy as np

from semivc.core.linalg import Array
from semivc.errors import DataError, EstimationError
from semivc.inference.components import departure
from semivc.inference.record import Outcome
from semivc.inference.subspaces import conditional
from semivc.inference.tests import joint_test
from semivc.results.fitted import Fitted
from semivc.results.hypotheses.restrictions import Restrictions

OLDER = (
    "This result was saved by an earlier version, which kept too little for it. Refit the model."
)


class Coefficients:
    """The constants, and then each curve's unsmoothed level, slopes and wiggles.

    A hypothesis is a matrix with a column for each. `owner` and `order` are as in `Shapes`.
    """

    def __init__(self, fitted: Fitted, restrictions: Restrictions) -> None:
        self.fitted, self.fit, self.restrictions = fitted, fitted.fit, restrictions
        self.shapes, self.constants = fitted.fit.tests.shapes, len(fitted.terms.constant)
        self._curves = self.shapes.owner >= 0
        self.owner = np.append(np.full(self.constants, -1), self.shapes.owner[self._curves])
        self.order = np.append(np.zeros(self.constants, int), self.shapes.order[self._curves])

    def variation(self, weights: Array) -> Array:
        """The hypothesis that a combination of curves is constant."""
        if not weights.any():
            return np.zeros((0, len(self.owner)))
        rows = departure(self.shapes, weights, 1)[0][:, self._curves]
        return np.pad(rows, ((0, 0), (self.constants, 0)))

    def _on_shapes(self, matrix: Array) -> Array:
        found = np.zeros((len(matrix), len(self._curves)))
        found[:, self._curves] = matrix[:, self.constants :]
        if self.shapes.matrix is not None:
            found[:, : self.constants] = matrix[:, : self.constants]
        elif matrix[:, : self.constants].any():
            raise DataError(OLDER)
        return found

    def wald(self, matrix: Array, target: Array) -> Outcome:
        """The F test that some combinations of `params` are those of `target`."""
        use_t = self.fitted.use_t
        test = self.restrictions.wald_test((matrix, matrix @ target), use_f=use_t)
        if not np.isfinite(test.pvalue):
            raise EstimationError("It rests on one cluster, so the sandwich gives it no error.")
        df = float(test.df_denom) if use_t and test.df_denom < 1e10 else np.inf
        statistic = float(test.statistic) / (1 if use_t else len(matrix))
        return Outcome(statistic, float(test.pvalue), float(len(matrix)), df)

    def test(
        self, matrix: Array, given: Array | None = None, target: Array | None = None
    ) -> Outcome:
        """Test a hypothesis, supposing that the `given` one holds. `target` is in place of zero.

        Constants alone have the test of ``wald_test``, and the rest that of a curve's shape.
        """
        given, k = matrix[:0] if given is None else given, self.constants
        target = np.zeros(len(self.owner)) if target is None else target
        if not (matrix[:, k:].any() or given[:, k:].any()):
            cov = self.fit.uncertainty.cov if self.shapes.matrix is None else self.shapes.model_cov
            rows = conditional(matrix[:, :k], given[:, :k], cov[:k, :k])
            index = len(self.fit.params) - k
            return self.wald(np.pad(rows, ((0, 0), (0, index))), np.pad(target[:k], (0, index)))
        matrix, given, (target,) = map(self._on_shapes, (matrix, given, target[None]))
        return checked(joint_test(self.fit, self.fitted.terms.curve_index, matrix, given, target))


def checked(outcome: Outcome) -> Outcome:
    """A test of curves, which must have a p-value."""
    if np.isnan(outcome.pvalue):
        raise EstimationError("The index has too few values, or the fit is exact.")
    return outcome
