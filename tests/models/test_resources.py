import numpy as np
import pytest

import semivc
from semivc.core import limits, memory, progress
from semivc.estimators import spline
from tests.helpers import sample

FORMULA = "y ~ vc(1 + x, u) + z + (1|g)"


def test_a_job_beyond_the_memory_is_refused_before_it_starts(monkeypatch):
    model = semivc.model(FORMULA, sample())
    monkeypatch.setattr(memory, "available", lambda: 1e9)
    with pytest.raises(semivc.DataError, match=r"about 6\.\d GB .* limit here is 1\.0 GB"):
        model.fit(knots=2500)


def test_running_out_of_memory_gives_a_remedy(monkeypatch):
    monkeypatch.setattr(spline, "solve", lambda *_: np.empty(2**58))
    with pytest.raises(semivc.DataError, match="Use fewer rows"):
        semivc.model(FORMULA, sample()).fit()


@pytest.mark.parametrize("shown", [True, False])
def test_a_slow_fit_shows_progress_if_asked(shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    semivc.model(FORMULA, sample()).fit(progress=shown)
    assert ("Fitting" in capsys.readouterr().err) == shown


def test_an_interrupted_model_fits_again(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    model = semivc.model(FORMULA, sample())
    before = model.fit().params
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress, "tick", interrupt)
        model.fit()
    assert model.fit().params.equals(before)


@pytest.mark.parametrize(
    ("step", "call"),
    [
        ("semivc.selection.criteria.Evidence.__init__", lambda res: res.model.select()),
        ("semivc.selection.criteria.Evidence.__call__", lambda res: res.model.select()),
        ("semivc.inference.bands.linear_predictor", semivc.Results.predict),
        ("semivc.inference.bands.linear_predictor", semivc.Results.get_prediction),
        ("semivc.inference.bands.linear_predictor", semivc.Results.get_margeff),
        ("semivc.inference.simulation.simulate", semivc.Results.simulate),
    ],
)
def test_later_calls_give_a_remedy_for_memory_too(step, call, monkeypatch):
    res = semivc.model(FORMULA, sample()).fit()
    monkeypatch.setattr(step, lambda *_: np.empty(2**58))
    with pytest.raises(semivc.DataError, match="Use fewer rows"):
        call(res)


def test_warnings_point_at_the_callers_line():
    with pytest.warns(semivc.SemivcWarning) as caught:
        res = semivc.model(FORMULA, sample(clusters=8)).fit()
        res.predict(sample().assign(u=2.0))
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_variances_and_survival_curves_are_refused_before_their_arrays_are_made(monkeypatch):
    rng = np.random.default_rng(0)
    rows = {"y": rng.exponential(size=5000), "x": rng.random(5000), "event": np.ones(5000)}
    spread = semivc.model("y ~ x", rows, dispersion="~ x")
    cox = semivc.model("Surv(y, event) ~ x", rows).fit()
    monkeypatch.setattr(memory, "_MODEST", 0)
    monkeypatch.setattr(memory, "available", lambda: 8 * 5000 * 20)
    with pytest.raises(semivc.DataError, match="for its variances"):
        spread.fit()
    with pytest.raises(semivc.DataError, match="for the curves"):
        cox.predict_survival(rows, [1.0])


def test_two_way_errors_are_refused_before_the_search_copies_the_rows(monkeypatch):
    rows = sample()
    rows["way"] = np.arange(len(rows)) % 12
    model = semivc.model("y ~ s(u)", rows, groups=["g", "way"])
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    monkeypatch.setattr(spline, "finish", lambda *_, **__: pytest.fail("The search was made."))
    with pytest.raises(semivc.DataError, match="cells for two-way errors"):
        model.fit()
