"""Each check passes a sound model, and fails it once a fault is planted."""

import numpy as np
import pandas as pd
import pytest

import semivc
from semivc.results import results
from tests.generated import checks
from tests.generated.cases import Case
from tests.generated.choices import FRAMES, TABLES

PLAIN = {table: next(iter(lines)) for table, lines in TABLES.items()}
PICKS = PLAIN | {"constants": "factor", "grouping": "groups", "weights": "precision"}
CASE = Case(1, PICKS, "dict")


def found(check, case=CASE):
    return "\n".join(line for _, line in checks.examine(case, [check])[1])


def plant_in_model(monkeypatch, spoil):
    """Let `spoil` alter the frame and the keywords that a model is built from."""
    sound = semivc.model

    def model(formula, data, **keywords):
        frame = pd.DataFrame(data).copy()
        spoil(frame, keywords)
        return sound(formula, frame, **keywords)

    monkeypatch.setattr(semivc, "model", model)


def test_the_sound_model_passes():
    assert checks.examine(CASE) == ("", [])


@pytest.mark.parametrize(
    ("change", "weights"),
    [
        ("shuffle", lambda d: 1 + d.index % 2),
        ("labels of g", lambda d: 1 + (d.g == d.g.min())),
        ("reference of f", lambda d: 1 + (d.f == "a")),
        ("origin of y", lambda d: d.y.abs() + d.y.std()),
        ("unit of x", lambda d: 1 + (d.x - d.x.mean()).abs().fillna(0)),
        ("unit of w", lambda d: d.w + 1),
    ],
)
def test_a_fit_that_depends_on_what_it_should_not(monkeypatch, change, weights):
    plant_in_model(monkeypatch, lambda d, keywords: keywords.update(weights=np.array(weights(d))))
    assert f"{change}: moved" in found("invariance")


def test_errors_alone_that_depend_on_the_order(monkeypatch):
    plant_in_model(monkeypatch, lambda d, keywords: keywords.update(groups=d.index // 7))
    assert "shuffle: moved, in standard errors: errors" in found("invariance")


def test_a_kind_of_frame_that_is_misread(monkeypatch):
    monkeypatch.setitem(FRAMES, "dict", lambda frame: frame.round({"x": 0}))
    assert "kind of frame: moved" in found("invariance")


def test_predictions_that_miss_the_fitted_values(monkeypatch):
    sound = semivc.Results.predict
    monkeypatch.setattr(semivc.Results, "predict", lambda *a, **k: sound(*a, **k) + 1e-4)
    assert "predict is off" in found("prediction")


def test_a_setting_that_is_lost_in_saving(monkeypatch):
    sound = results._restored
    monkeypatch.setattr(results, "_restored", lambda stored: sound(stored | {"use_t": False}))
    assert "pvalues: differs once saved" in found("saving")


@pytest.mark.parametrize(
    ("member", "fault"),
    [
        (property(lambda res: pd.DataFrame({"se": [1, np.nan]})), "unexplained nan [se]"),
        (lambda res: "rho = nan", "unexplained nan"),
        (lambda res: np.log(np.zeros(1)), "RuntimeWarning"),
        (lambda res, name: [][0], "IndexError"),
    ],
)
def test_a_new_member_that_misbehaves(monkeypatch, member, fault):
    monkeypatch.setattr(semivc.Results, "novel", member, raising=False)
    assert f"novel: {fault}" in found("members")


def test_an_option_that_is_ignored(monkeypatch):
    plant_in_model(monkeypatch, lambda d, keywords: keywords.pop("weights", None))
    assert found("options") == "weights: changes nothing"


def test_a_crash_is_no_refusal_and_is_traced_to_its_plainest_model(monkeypatch):
    plant_in_model(monkeypatch, lambda d, keywords: "groups" in keywords and int("g"))
    refusal, [(check, line)] = checks.examine(CASE)
    assert not refusal and line.startswith("ValueError")
    assert checks.simplest(CASE, check, line)[0] == Case(1, PLAIN | {"grouping": "groups"})
