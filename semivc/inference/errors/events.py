"""What a sandwich misses where events are rare.

Along a stretch with no event every residual is tiny, so the sandwich is smallest just where the
curve is least known. Firth's (1993) remedy for empty cells serves here too: each row gains half
its leverage of an event, which makes half an event for each degree of freedom. Where E events are
expected, that adds the share 0.5 / (E + 0.5) of the model's variance.
"""

from __future__ import annotations

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.engine.working import WorkingFit
from semivc.likelihoods.exponential import whole

# Speed only: they are left out if they could add no more than this share to any variance.
_NEGLIGIBLE = 0.005


def pseudo_events(design: Design, work: WorkingFit) -> Array | None:
    """Their meat. None unless the response counts events."""
    family, linear, trials = work.family(design), work.linear, design.response.precisions
    if not family.support.discrete or family.categories:
        return None
    if not (whole(design.endog * trials) or whole(design.endog)):
        return None
    slope = np.maximum(np.abs(family.outcomes(linear.eta)[1][:, 0]), 1e-100)
    # Half the squared Pearson residual of one event.
    squares = (linear.root_weights / (slope * trials)) ** 2 / 2
    matrix, bread = work.matrix, work.solution.fitted_cov
    if matrix.patterns is not None:
        shares = matrix.quadratic(bread) * linear.root_weights**2 * squares
        if shares.max() < _NEGLIGIBLE:
            return None
    meat = np.zeros(bread.shape)
    for block in design.clusters.blocks(len(bread)):
        x = work.white_rows(block).reshape(-1, len(bread))
        shares = linalg.quadratic_rows(x, bread) * squares[block.rows]
        meat += (x.T * (shares / (1 + shares))) @ x
    return meat
