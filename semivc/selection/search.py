"""Searches over which curves vary."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from semivc import procedures
from semivc.core import memory, parallel
from semivc.core.design import Design
from semivc.core.options import Options
from semivc.core.progress import progress_bar
from semivc.errors import SemivcError
from semivc.estimators.criterion import Candidate, Criterion, Score
from semivc.inference.bands import places
from semivc.inference.tests import shape_test
from semivc.selection.criteria import criterion
from semivc.selection.target import Target

SEARCHES = ("backward", "exhaustive", "discrepancy", "test")
# Speed only: more coefficients than this are refused.
MAX_EXHAUSTIVE = 10


@dataclass(frozen=True)
class Trial:
    """A candidate with its score.

    `se` is the standard error of its difference from the chosen model's score, for
    cross-validation. In a search by tests the score is the largest p-value for constancy.
    """

    varying: Candidate
    score: float
    se: float = np.nan


@dataclass(frozen=True)
class Choice:
    """The chosen candidate and all that were tried, in order."""

    varying: Candidate
    trials: tuple[Trial, ...]
    criterion: str
    bandwidth: float | None


def _paired_se(a: Score, b: Score) -> float:
    difference = a.losses - b.losses
    if len(difference) == 1 or not np.isfinite(difference).all():
        return np.nan
    return float(difference.std(ddof=1) * np.sqrt(len(difference)))


class _Scores(dict[Candidate, Score]):
    """The candidates scored so far."""

    def __init__(self, rule: Criterion, options: Options, total: int) -> None:
        self.rule, self.n_jobs = rule, options.n_jobs
        self.bar = progress_bar(options.progress, "Models", total)

    def _nearest(self, candidate: Candidate) -> Score | None:
        """Of the scored models with one curve more, the worst: that which gains least from it."""
        curves = set(next(iter(self), ())) - set(candidate)  # The full model is scored first.
        richer = (tuple(sorted((*candidate, j))) for j in sorted(curves))
        return max((self[c] for c in richer if c in self), key=lambda s: s.total, default=None)

    def add(self, candidates: Sequence[Candidate]) -> None:
        rule, tasks = self.rule, [(own, self._nearest(own)) for own in candidates]
        scores = parallel.run(lambda task: rule(*task), tasks, self.n_jobs)
        for candidate, score in zip(candidates, scores):
            self[candidate] = score
            self.bar.update()

    def suffices(self, simpler: Candidate, richer: Candidate) -> bool:
        """Whether the richer model fails to beat the simpler by the criterion's margin."""
        a, b = self[simpler], self[richer]
        return a.total <= b.total + self.rule.tolerance * np.nan_to_num(_paired_se(a, b))


def _without(candidate: Candidate, curve: int) -> Candidate:
    return tuple(j for j in candidate if j != curve)


def _backward(scores: _Scores, current: Candidate) -> Candidate:
    scores.add([current])
    while current:
        steps = [_without(current, j) for j in current]
        scores.add(steps)
        steps.sort(key=lambda step: scores[step].rank)
        # With a margin, the cheapest step can fail where a noisier one passes.
        tried = steps if scores.rule.tolerance else steps[:1]
        passing = [step for step in tried if scores.suffices(step, current)]
        if not passing:
            break
        current = passing[0]
    return current


def _exhaustive(scores: _Scores, full: Candidate) -> Candidate:
    for size in range(len(full), -1, -1):
        scores.add(list(itertools.combinations(full, size)))
    best = min(scores, key=lambda c: scores[c].total)
    near = [c for c in scores if set(c) <= set(best) and scores.suffices(c, best)]
    return min(near, key=lambda c: (len(c), scores[c].total))


def _discrepancy(
    scores: _Scores, current: Candidate, target: Target, options: Options
) -> Candidate:
    design, bandwidth = target.design, scores.rule.bandwidth
    fit = target.fit(current, replace(options, bandwidth=bandwidth, cov_type="CR0"))
    points = places(fit, design.x, design.terms)
    spread = np.array([np.var(fit.curve(j, points[j])) for j in current])
    if not scores.rule.raw_discrepancy:
        # In the response's units, so that rescaling a covariate changes nothing.
        spread *= [np.var(column) or np.mean(column**2) for column in design.x.varying.T]
    scores.add([current])
    for curve in np.argsort(spread):
        step = _without(current, curve)
        scores.add([step])
        if not scores.suffices(step, current):
            break
        current = step
    return current


def _by_tests(target: Target, options: Options, alpha: float) -> Choice:
    current, trials = tuple(range(len(target.design.terms.varying))), []
    with progress_bar(options.progress, "Models", len(current)) as bar:
        while current:
            fit = target.fit(current, options)
            pvalues = [shape_test(fit, row, 1).pvalue for row in np.eye(len(current))]
            trials.append(Trial(current, float(np.max(pvalues))))
            bar.update()
            if trials[-1].score < alpha:
                break
            current = _without(current, current[int(np.argmax(pvalues))])
        else:
            trials.append(Trial((), np.nan))
    description = f"largest p-value for constancy, level {alpha:g}"
    return Choice(current, tuple(trials), description, options.bandwidth)


def search(
    design: Design, options: Options, kind: str, alpha: float, part: str | None = None
) -> Choice:
    """Decide which of the design's curves vary: the mean's, or those of one `part`."""
    count = len(Target(design, part).design.terms.varying)
    if kind == "exhaustive" and count > MAX_EXHAUSTIVE:
        raise SemivcError(
            f"An exhaustive search over {count} coefficients would fit {2**count:,} models; the "
            f"limit is {2**MAX_EXHAUSTIVE:,}. Use search='backward', which fits at most "
            f"{count * (count + 1) // 2 + 1}."
        )
    target = Target(procedures.prepared(design, options), part).conditioned()
    if kind == "test":
        return _by_tests(target, options, alpha)
    with procedures.working(options):
        rule, full = criterion(target, options), tuple(range(count))
    most = {
        "backward": count * (count + 1) // 2 + 1,
        "exhaustive": 2**count,
        "discrepancy": count + 1,
    }
    scores = _Scores(rule, options, most[kind])
    with scores.bar, memory.guarded():
        if kind == "discrepancy":
            chosen = _discrepancy(scores, full, target, options)
        else:
            chosen = (_backward if kind == "backward" else _exhaustive)(scores, full)
        scores.bar.total = len(scores)
    trials = tuple(
        Trial(candidate, score.total / rule.count, _paired_se(score, scores[chosen]) / rule.count)
        for candidate, score in scores.items()
    )
    return Choice(chosen, trials, rule.description, rule.bandwidth)
