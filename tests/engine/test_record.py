"""The maximiser's rules for stopping, and the record that users see."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import semivc
from semivc.core import maximiser
from semivc.core.maximiser import Step
from tests.likelihoods.samples import responses


def search(decrement, largest, works=True):
    """A problem that always proposes the same step."""
    step = Step(None, decrement, largest, lambda length: 0 if works else None)
    return maximiser.maximise(lambda _: step, 0, 10, 1e-5).convergence


@pytest.mark.parametrize(
    ("step", "reason", "iterations", "converged"),
    [
        ((1e-6, 1e-3), maximiser.CONVERGED, 1, True),
        ((1e-7, 1.0), maximiser.DIVERGING, 3, False),
        ((4.0, 1.0), maximiser.MAXITER, 10, False),
        ((1e-3, 0.05, False), maximiser.ROUGH, 1, True),
        ((4.0, 0.05, False), maximiser.STALLED, 1, False),
        ((np.nan, 0.0, False), maximiser.STALLED, 1, False),
    ],
)
def test_reasons(step, reason, iterations, converged):
    found = search(*step)
    assert (found.reason, found.iterations, found.converged) == (reason, iterations, converged)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("cost ~ s(u) + x + (x|g)", {}),
        ("cost ~ s(u) + x", {"family": "gamma"}),
        ("cost ~ si(u + x)", {}),
        ("binary ~ s(u) + x + (1|g)", {"family": "binomial"}),
    ],
)
def test_the_gradient_is_the_distance_left_in_standard_errors(formula, options):
    model = semivc.model(formula, responses(), **options)
    whole = model.fit(cov_type="model")
    assert (
        whole.mle_retvals["reason"] == maximiser.CONVERGED and whole.mle_retvals["gradient"] < 0.01
    )
    assert pickle.loads(pickle.dumps(whole)).mle_retvals == whole.mle_retvals
    with pytest.warns(semivc.SemivcWarning, match="maxiter was reached"):
        early = model.fit(maxiter=2)
    record = early.mle_retvals
    assert (record["converged"], record["iterations"], early.converged) == (False, 2, False)
    assert ((early.params - whole.params) / whole.bse).abs().max() < 2 * record["gradient"] < np.inf


def test_least_squares_needs_no_search():
    record = semivc.model("cost ~ x", responses()).fit().mle_retvals
    assert record == {"converged": True, "reason": "solved exactly", "iterations": 1, "gradient": 0}


def test_older_files_say_that_they_kept_no_record():
    res = semivc.load(Path(__file__).parents[1] / "fixtures" / "format2" / "negbin.semivc")
    assert res.mle_retvals["converged"] and res.mle_retvals["reason"] == "not recorded"
