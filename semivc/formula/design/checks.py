"""Options' values that cannot be used, refused with the cause and the remedy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.errors import DataError, listing
from semivc.formula.syntax.spec import Spec


def weights(values: Array, name: str) -> None:
    """Weights are not negative, and not all zero."""
    if values.min() < 0 or not values.any():
        raise DataError(
            f"The weights {name!r} include {values.min():g}. They are precisions or inverse "
            "probabilities: give positive "
            "numbers, or zero to drop a row."
        )


def events(values: Array, name: str) -> Array:
    """The event indicator as booleans."""
    if not np.isin(values, (0, 1)).all() or not values.any():
        raise DataError(
            f"The event column {name!r} has the values {listing(np.unique(values).tolist())}. Code "
            "it 1 where the response was observed and 0 where it was censored, with some 1s."
        )
    return values == 1


def intercept_column(spec: Spec, values: Mapping[str, Array]) -> None:
    """A column called Intercept may stand in for the intercept, but not be taken for it."""
    if "Intercept" not in {e.code for term in spec.all_terms for e in term}:
        return
    implied = spec.smooths or spec.single or spec.absorbed
    if () in spec.constant or ((implied or () in spec.all_terms) and np.ptp(values["Intercept"])):
        raise DataError(
            "The column 'Intercept' has the name of the model's own intercept. Rename it or write "
            'Q("Intercept"); if it is the intercept, leave it out.'
        )


def covariance_matrix(value: Any, size: int, label: Any) -> Array:
    """What a user's covariance function returned for one cluster."""
    matrix = np.atleast_2d(np.asarray(value, float))
    problem = None
    if matrix.shape != (size, size):
        problem = f"has shape {matrix.shape}, but the cluster has {size} complete rows"
    elif (
        not np.isfinite(matrix).all()
        or np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max()
    ):
        problem = "is not finite and symmetric"
    elif np.linalg.eigvalsh(linalg.unit_diagonal(matrix)[0])[0] < 1e-12:
        problem = "is not positive definite"
    if problem:
        raise DataError(
            f"The matrix that cov_struct returned for cluster {label!r} {problem}. Return a "
            "covariance matrix with a row for each row of the frame passed in."
        )
    return matrix
