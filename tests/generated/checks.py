"""What every fitted model must pass. A check yields a line for each fault that it finds."""

import re
import traceback
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

import semivc
from tests.generated import members
from tests.generated.changes import CHANGES

# In standard errors. The quadrature's own rule for adding nodes is half of it.
TOLERANCE = 0.01
PLOTTED = 8  # one seed in so many draws its plots
QUANTITIES = ["fitted values", "errors", "lower limits", "upper limits", "clusters' own values"]


@dataclass
class Outcome:
    """A call's value or its refusal, what semivc warned of, and any crash or stray warning."""

    value: object = None
    refusal: str = ""
    said: str = ""
    faults: list = field(default_factory=list)


def attempt(function, *args):
    outcome = Outcome()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome.value = function(*args)
        except semivc.SemivcError as error:
            outcome.refusal = str(error)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = ([f for f in frames if "/semivc/" in f.filename] or frames)[-1]
            outcome.faults.append(_located(error, last))
    for warning in caught:
        if issubclass(warning.category, semivc.SemivcWarning):
            outcome.said += f"{warning.message}\n"
        elif issubclass(warning.category, RuntimeWarning):
            outcome.faults.append(_located(warning.message, warning))
    outcome.faults = list(dict.fromkeys(outcome.faults))
    return outcome


def _located(error, place):
    return f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {error}"


def predictions(case, res):
    """The `QUANTITIES` of a case's rows, in the response's first unit and origin."""
    data = case.data
    if case.has("cox"):  # A relative hazard depends on the origins, and a chance does not.
        some = case.rows if case.has("lag") else case.rows[:12]
        found = res.predict_survival(some, case.rows.y.median()).to_numpy()
        return np.column_stack([found, found[:, 0]])
    found = res.get_prediction(data).summary_frame()
    own = res.predict(data, random_effects=case.has("bar") or case.has("fe"))
    found = found[["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]].to_numpy(float)
    found = np.column_stack([found, np.ravel(own)])
    for change in reversed(case.changes):
        if change.column == "y":
            found = (found - change.shift * np.array([1, 0, 1, 1, 1])) / change.unit
    return found


def _refitted(case, without=None):
    return predictions(case, case.fit(without))


def distances(first, second):
    """The most that each quantity moved, in standard errors. A new or lost NaN is infinite."""
    if first.shape != second.shape:
        return np.full(len(QUANTITIES), np.inf)
    with np.errstate(all="ignore"):
        moved = np.abs(second - first) / first[:, [1]]
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    return np.where(same, 0, np.where(np.isnan(moved), np.inf, moved)).max(axis=0)


class Trial:
    """A case and its result, with what several checks read from it."""

    def __init__(self, case, res):
        self.case, self.res = case, res

    @cached_property
    def predicted(self):
        return attempt(predictions, self.case, self.res)

    @cached_property
    def answers(self):
        names = members.names(self.res, plots=self.case.seed % PLOTTED == 0)
        return {name: attempt(members.call, self.res, name) for name in names}


def _difference(trial, other):
    """How another case's fit differs from the trial's, if it does."""
    outcome = attempt(_refitted, other)
    if outcome.faults or outcome.refusal:
        return "; ".join(outcome.faults) or f"refused: {outcome.refusal}"
    moved = distances(trial.predicted.value, outcome.value)
    far = [f"{name} {by:.2g}" for name, by in zip(QUANTITIES, moved) if by > TOLERANCE]
    return f"moved, in standard errors: {', '.join(far)}" if far else None


def _culprits(trial, changes):
    """Most models pass, so the changes are made at once, and halved only to place a fault."""
    if not changes or not (difference := _after(trial, changes)):
        return []
    half = len(changes) // 2
    if half and (found := _culprits(trial, changes[:half]) + _culprits(trial, changes[half:])):
        return found
    for change in changes:  # it takes several together: keep those that it needs
        rest = [other for other in changes if other is not change]
        if rest and (still := _after(trial, rest)):
            changes, difference = rest, still
    return [f"{' with '.join(change.name for change in changes)}: {difference}"]


def _after(trial, changes):
    return _difference(trial, replace(trial.case, changes=tuple(changes)))


def invariance(trial):
    """Order, labels, origins, units and the kind of frame change nothing."""
    case = trial.case
    if trial.predicted.value is None:
        return  # `prediction` reports that
    named = [v for v in case.model_options.values() if isinstance(v, str | list)]
    used = {"", *re.findall(r"\w+", f"{case.formula} {named}")}
    yield from _culprits(trial, [c for c in CHANGES if c.column in used and not c.exempt(case)])
    if case.frame != "pandas" and (difference := _difference(trial, replace(case, frame="pandas"))):
        yield f"kind of frame: {difference}"


def prediction(trial):
    """The fitted rows, given as new data, get the fitted values."""
    res, data = trial.res, trial.case.data
    which = "score" if trial.case.family.carries_level and not trial.case.has("cox") else "mean"

    def gap():
        fitted = res.fittedvalues
        predicted = np.asarray(res.predict(data, which=which))[fitted.index]
        gaps = np.abs(predicted - fitted.to_numpy())
        if res._terms.over_follow_up:  # A censored row is fitted at the last event that it saw.
            gaps *= trial.case.rows.seen[fitted.index].to_numpy()
        return gaps.max() / fitted.std()

    outcome = attempt(gap)
    for each in (outcome, trial.predicted):
        yield from each.faults
        if each.refusal:
            yield f"refused: {each.refusal}"
    if outcome.value is not None and not outcome.value < 1e-6:
        yield f"predict is off by {outcome.value:.2g} standard deviations of the fitted values"


def _same(first, second):
    if first is None or second is None or first.keys() != second.keys():
        return first is second
    return all(
        a == b
        if isinstance(a, str)
        else a.shape == b.shape and np.allclose(a, b, 1e-9, 1e-12, True)
        for a, b in zip(first.values(), second.values())
    )


def saving(trial):
    """A reopened result gives the same answers, and the same predictions without its rows."""
    whole, bare = (attempt(members.reopened, trial.res, remove) for remove in (False, True))
    if whole.value is None or bare.value is None:
        yield f"cannot be reopened: {whole.faults or bare.faults or whole.refusal or bare.refusal}"
        return
    for name in members.names(trial.res, plots=False):
        if not _same(trial.answers[name].value, attempt(members.call, whole.value, name).value):
            yield f"{name}: differs once saved"
    if trial.predicted.value is not None:
        after = attempt(predictions, trial.case, bare.value)
        if trial.case.has("cox") and after.value is not None:  # It has lost its intervals.
            after.value[:, 1:4] = trial.predicted.value[:, 1:4]
        if after.value is None or distances(trial.predicted.value, after.value).max() > 1e-6:
            yield f"remove_data: predictions differ {after.refusal or after.faults or ''}"


def _explained(trial, name, places):
    """Why a member holds NaN, where the answer itself shows why."""
    if name == "curves" and trial.case.picks["curve"] in ("additive", "si beside s"):
        return "the rows of one index leave the other's curves empty"
    if name == "curves" and "only where it has data" in " ".join(trial.res.summary().notes):
        return "a level's curve is blank beyond its own rows"
    if name == "concordance":
        return not trial.case.has("cox")
    if name == "schoenfeld_residuals":
        return "a censored row has none"
    if name == "curves" and trial.case.picks["curve"] == "follow-up":
        return "the rows of one index leave the other's curves empty"
    if name in ("icc", "rsquared_marginal", "rsquared_conditional"):
        return (
            not trial.case.has("bar")
            or trial.case.has("cox")
            or trial.res._state.family.parts_of_mean
        )
    if name.startswith("rsquared"):
        plain = trial.res._state.family.linear and not trial.case.has("bar")
        return not (plain and (name == "rsquared" or trial.case.has("fe")))
    if name == "marginal_means" and trial.res._state.recipe.reaches:
        return "a level's mean is blank beyond its own rows"
    if name in ("llf", "aic", "bic"):
        return "BIC are NaN" in " ".join(trial.res.summary().notes)
    if (name, places) == ("mle_retvals", ["[gradient]"]):
        return "fixed number of steps" in trial.res.mle_retvals["reason"]
    return None


def every_member(trial):
    """Each member answers or refuses, with no NumPy warning and no NaN that goes unexplained."""
    for name, outcome in trial.answers.items():
        yield from (f"{name}: {fault}" for fault in outcome.faults)
        places = [place for place, part in (outcome.value or {}).items() if members.has_nan(part)]
        if places and "NaN" not in outcome.said and not _explained(trial, name, places):
            yield f"{name}: unexplained nan {' '.join(places[:4])}"


def _may_be_idle(trial, option):
    """The reason, if there is one, why an option rightly changes nothing."""
    case = trial.case
    value, errors = case.fit_options.get(option), case.fit_options.get("cov_type")
    if option == "groups" and errors == "HAC":
        return "HAC errors go by time, across all the clusters"
    if option == "weight_type" and errors in ("CR1", "HAC"):
        return "these sandwiches treat sampling weights as they do precisions"
    if option == "cov_type" and errors == "model" and trial.res._terms.one_block:
        return "crossed factors and one series have model-based errors"
    if option == "integration" and (case.family.linear or not case.has("bar")):
        return "there is no integral to approximate, so every rule gives the exact answer"
    if option == "reml" and not (case.family.linear and (case.has("bar") or errors == "model")):
        return "no variance that the limits rest on has a choice of criterion"
    if f"{option}= had no effect" in " ".join(trial.res.summary().notes):
        return "the summary says so"
    if option in ("bandwidth", "method") and not trial.res._terms.varying:
        return "with no curve, every smoother gives the parametric fit"
    if case.model_options.get(option) == "sampling" and case.has("two-way"):
        return "two-way errors are a sandwich of the scores under either kind of weight"
    if case.model_options.get(option) == "sampling" and errors in ("CR0", "bootstrap"):
        return "the kinds of weight share their estimates, and these errors use only the scores"
    if case.model_options.get(option) == "sampling" and trial.res.params.empty:
        return "only constants get survey errors; curves keep CR2 under either kind of weight"
    if (
        case.model_options.get(option) == "frequency"
        and case.family.takes_trials
        and (errors == "model" or (errors == "CR0" and case.has("clusters")))
    ):
        return "a binomial likelihood is the same for so many trials as for so many rows"
    if value == "pql" and np.isnan(trial.res.llf):
        return "the default falls back on it where the likelihood cannot be integrated"
    if option == "groups" and errors == "model" and not case.has("correlated"):
        return "model-based errors use no clusters, unless a working covariance does"
    if value == "laplace" and case.has("cox"):
        return "frailties are integrated by Laplace's approximation"
    if value == "laplace" and case.has("layered") and not case.family.linear:
        return "several factors, or many effects, are integrated by Laplace's approximation"
    if value == "pql" and case.has("bar") and case.has("correlated") and not case.family.linear:
        return "a working correlation leaves only quasi-likelihood"
    return None


def options(trial):
    """Leaving out any one keyword changes the predictions or their limits, or is refused."""
    case = trial.case
    if trial.predicted.value is None:
        return
    for option in case.model_options | case.fit_options:
        if _may_be_idle(trial, option):
            continue
        outcome = attempt(_refitted, case, option)
        yield from (f"without {option}: {fault}" for fault in outcome.faults)
        if outcome.value is None:
            continue
        if distances(trial.predicted.value, outcome.value).max() < 1e-9:
            yield f"{option}: changes nothing"


CHECKS = {
    "invariance": invariance,
    "prediction": prediction,
    "saving": saving,
    "members": every_member,
    "options": options,
}


def examine(case, checks=CHECKS):
    """The refusal of a case, if any, and its faults as pairs of a check's name and a line."""
    outcome = attempt(case.fit)
    faults = [("fit", fault) for fault in outcome.faults]
    if outcome.value is not None:
        trial = Trial(case, outcome.value)
        faults += [(name, line) for name in checks for line in CHECKS[name](trial)]
    return outcome.refusal, faults


def simplest(case, check, line):
    """The case, with every choice that a fault does not need put back to the plainest."""
    subject = line.partition(":")[0]
    for simpler in case.simpler():
        faults = examine(simpler, [check] if check in CHECKS else [])[1]
        if found := [f for name, f in faults if (name, f.partition(":")[0]) == (check, subject)]:
            return simplest(simpler, check, found[0])
    return case, line
