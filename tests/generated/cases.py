"""From a seed to a model and its data."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import semivc
from semivc.core import supports
from semivc.core.families import Response
from semivc.likelihoods import family_for
from semivc.likelihoods.hazard import Hazard
from tests.generated.choices import FRAMES, TABLES

CLUSTERS = 30
# The odds of a choice that should be refused are cut to this share.
UNSUITED = 0.03


@dataclass(frozen=True)
class Case:
    """A line of each table, a kind of frame, and the `changes` that are made to the data."""

    seed: int
    picks: dict = field(default_factory=dict)
    frame: str = "pandas"
    changes: tuple = ()

    @cached_property
    def choices(self):
        return [TABLES[table][line] for table, line in self.picks.items()]

    def has(self, tag):
        return any(tag in choice.tags.split() for choice in self.choices)

    @cached_property
    def index_unit(self):
        """A bandwidth and a period are in the units of u."""
        return math.prod(change.unit for change in self.changes if change.column == "u")

    @cached_property
    def formula(self):
        terms = " + ".join(choice.term for choice in self.choices if choice.term)
        return ("Surv(y, seen) ~ " if self.has("cox") else "y ~ ") + terms.format(
            period=f"{self.index_unit:g}"
        )

    @cached_property
    def model_options(self):
        return {key: value for choice in self.choices for key, value in choice.model.items()}

    @cached_property
    def fit_options(self):
        options = {key: value for choice in self.choices for key, value in choice.fit.items()}
        if "bandwidth" in options and not self.has("index"):
            options["bandwidth"] *= self.index_unit
        return options

    @cached_property
    def family(self):
        options = self.model_options
        if self.has("cox"):
            return Hazard()
        return family_for(options.get("family", "gaussian"), link=options.get("link"))

    @cached_property
    def rows(self):
        """The data as a pandas frame, in an order that no change alters."""
        frame = rows(self)
        for change in self.changes:
            frame = change.apply(self, frame)
        return frame

    @property
    def data(self):
        return FRAMES[self.frame](self.rows)

    def fit(self, without=None):
        """The result, with one keyword left out if it is named."""
        frame = self.rows
        if any(change.shuffles for change in self.changes):
            frame = frame.sample(frac=1, random_state=self.seed).reset_index(drop=True)
        model, fit = (
            {key: value for key, value in options.items() if key != without}
            for options in (self.model_options, self.fit_options)
        )
        return semivc.model(self.formula, FRAMES[self.frame](frame), **model).fit(**fit)

    def simpler(self):
        """The cases that have one choice put back to the plainest."""
        if self.frame != "pandas":
            yield replace(self, frame="pandas")
        for table, line in self.picks.items():
            if line != (plain := next(iter(TABLES[table]))):
                yield replace(self, picks=self.picks | {table: plain})

    def __str__(self):
        def keywords(options):
            return [f"{key}={_shown(value)}" for key, value in options.items()]

        model = ", ".join([repr(self.formula), f"<{self.frame}>", *keywords(self.model_options)])
        return f"model({model}).fit({', '.join(keywords(self.fit_options))})"


def _shown(value):
    if hasattr(value, "link"):
        return f"{type(value).__name__}({type(value.link).__name__}())"
    return repr(value)


def draw(seed):
    """The case of a seed. Each table has its own stream, so a new line disturbs few cases."""
    picks, tags = {}, set()
    for position, (table, lines) in enumerate(TABLES.items()):
        odds = np.array([choice.odds * _suitability(choice, tags) for choice in lines.values()])
        rng = np.random.default_rng([seed, 2, position])
        picks[table] = str(rng.choice(list(lines), p=odds / odds.sum()))
        tags |= set(lines[picks[table]].tags.split())
    return Case(seed, picks, str(np.random.default_rng([seed, 1]).choice(list(FRAMES))))


def _suitability(choice, tags):
    suited = tags >= set(choice.needs.split()) and tags.isdisjoint(choice.avoids.split())
    return 1 if suited else UNSUITED


def rows(case):
    """About 200 rows in no order, in uneven clusters. In a third of cases, three lack x.

    g, part, region, item   clusters; halves of one; pairs of them; a factor that crosses them
    t, step                 the time within a cluster, and in the data read as one series
    u, v; a, b              indices of curves; the columns of a single index
    x, z; f, h; q, r        numbers; factors; instruments for x
    w, count; o, years      weights, and whole ones; an offset and an exposure
    y, seen                 the response, and whether it escaped censoring
    """
    rng = np.random.default_rng([case.seed, 0])
    sizes = rng.integers(6, 9, CLUSTERS)
    g, n = np.repeat(np.arange(CLUSTERS), sizes), sizes.sum()
    t = np.concatenate([np.arange(size) for size in sizes])
    d = pd.DataFrame({"g": g, "part": t // 4, "region": g // 2, "t": t, "step": np.arange(n)})
    d["item"] = rng.integers(0, 12, n)
    d["u"], d["v"] = rng.uniform(size=(2, n))
    d["z"], d["a"], d["b"], d["q"], d["r"] = rng.normal(size=(5, n))
    d["x"] = 0.6 * d.q + 0.5 * d.r + 0.6 * rng.normal(size=n)
    d["f"], d["h"] = rng.choice(["a", "b", "c"], n), rng.choice(["no", "yes"], n)
    d["w"], d["years"] = rng.uniform(0.5, 2, (2, n))
    d["count"], d["o"] = rng.integers(1, 4, n), rng.uniform(0, 0.5, n)
    d["y"] = _response(case, rng, _predictor(case, rng, d))
    if "event" in case.model_options:
        sign = -1 if case.model_options.get("censored") == "left" else 1
        bound = sign * d.y.mean() + rng.normal(1.2, 1, n)
        d["seen"] = (sign * d.y < bound).astype(int)
        d["y"] = sign * np.minimum(sign * d.y, bound)
    if case.has("cox"):
        end = rng.exponential(3, n)
        d["seen"], d["y"] = (d.y < end).astype(int), np.minimum(d.y, end).round(2) + 0.01
    if {"inflation", "hurdle"} & {*case.model_options}:
        d["y"] *= np.random.default_rng([case.seed, 3]).random(n) > expit(1.5 * d.v - 1.5)
    if rng.uniform() < 1 / 3:
        d.loc[rng.choice(n, 3, replace=False), "x"] = np.nan
    return d.iloc[rng.permutation(n)].reset_index(drop=True)


def _predictor(case, rng, d):
    """Something for every term to find. What a model leaves out is noise to it."""
    level, slope, half = rng.normal(size=(3, CLUSTERS))[:, d.g]
    effects = 0.4 * level + 0.2 * slope * d.x + 0.2 * half * (2 * d.part - 1)
    effects += rng.normal(0, 0.2, 12)[d["item"]]
    serial = lfilter([1], [1, -0.6], rng.normal(0, 0.2, len(d)))
    curve = np.tanh(d.a + 0.6 * d.b) if case.has("index") else 0.7 * np.sin(2 * np.pi * d.u)
    constants = 0.2 * d.z + 0.3 * (d.f == "b") + 0.3 * d.v
    return (curve + d.x * (0.2 + 0.3 * d.u) + constants + effects + serial).to_numpy()


_RESPONSES = {
    supports.REAL: lambda rng, eta: rng.normal(eta, 0.5),
    supports.POSITIVE: lambda rng, eta: rng.gamma(6, np.exp(eta) / 6),
    supports.NON_NEGATIVE: lambda rng, eta: rng.gamma(rng.poisson(2 * np.exp(eta)), 0.5),
    supports.COUNTS: lambda rng, eta: rng.poisson(rng.gamma(6, np.exp(1 + eta) / 6)),
    supports.PROPORTIONS: lambda rng, eta: rng.binomial(1, expit(1.5 * eta - 0.4)),
    supports.SHARES: lambda rng, eta: rng.beta(12 * expit(eta), 12 * expit(-eta)),
    supports.CATEGORIES: lambda rng, eta: np.digitize(rng.logistic(2 * eta), [-1, 0.5, 2]),
}


def _response(case, rng, eta):
    support = case.family.support
    if case.has("cox"):
        return rng.exponential(np.exp(-eta))
    if support == supports.REAL and case.has("log"):
        support = supports.POSITIVE
    if support in _RESPONSES:
        return _RESPONSES[support](rng, eta)
    return case.family.draw(rng, Response(np.zeros(len(eta)), np.ones(len(eta))), eta, 1.0)
