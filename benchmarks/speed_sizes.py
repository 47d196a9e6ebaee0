"""How cost grows with sizes other than the rows: curves, instruments, categories and so on."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import semivc
from benchmarks.speed_tools import peak_bytes


def _frame(clusters, size, columns=0):
    """A curve with cluster effects, and the sum of so many idle columns as a formula's terms."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(clusters), size)
    d = pd.DataFrame(rng.standard_normal((len(g), columns))).add_prefix("x")
    u, t = rng.random(len(g)), np.tile(np.arange(size), clusters)
    y = np.sin(6 * u) + rng.normal(0, 0.5, clusters)[g] + rng.standard_normal(len(g))
    return d.assign(y=y, g=g, u=u, t=t), " + ".join(d.columns)


def _draws(size, **options):
    res = semivc.model("y ~ s(u)", _frame(12, size)[0], groups="g", **options).fit()
    return lambda: res.simulate(10)


def _instruments(count):
    d, terms = _frame(1000, 5, count)
    d["treated"] = d.filter(like="x").sum(axis=1) / np.sqrt(count) + d.y / 2
    options = {"instruments": f"treated ~ {terms}", "groups": "g"}
    return lambda: semivc.model("y ~ vc(1 + treated, u)", d, **options).fit().summary()


def _curves(count):
    """Every other coefficient varies."""
    d, terms = _frame(500, 10, count)
    d["y"] += d.filter(like="x").iloc[:, ::2].sum(axis=1) * np.cos(6 * d.u)
    return lambda: semivc.model(f"y ~ 0 + vc({terms}, u) + (1|g)", d)


def _select(count):
    model = _curves(count)
    return lambda: model().select()


def _kernel(count):
    model = _curves(count)
    return lambda: model().fit("kernel").summary()


def _hessian(count, family="gaussian"):
    d, terms = _frame(500, 10, count)
    d["y"] = d.y if family == "gaussian" else d.y > 0
    res = semivc.model(f"y ~ s(u) + {terms} + (1|g)", d, family=family).fit()
    return lambda: res.model.hessian(res.params, res)


def _ordinal(count):
    d, terms = _frame(500, 10, 3)
    d["y"] = pd.qcut(d.y + d.x0, count, labels=False)
    res = semivc.model(f"y ~ s(u) + {terms} + (1|g)", d, family="ordinal").fit()
    return lambda: res.get_margeff().summary_frame()


def _factor(count, clusters=1000, bar=" + (1|g)"):
    d = _frame(clusters, 10_000 // clusters)[0]
    d["f"] = np.random.default_rng(1).permutation(len(d)) % count
    return lambda: semivc.model(f"y ~ s(u) + C(f){bar}", d).fit()


def _pairwise_tests(pairs, **options):
    res = _factor(round(np.sqrt(2 * pairs) + 0.5), **options)()
    return lambda: res.t_test_pairwise("C(f)")


def _pairwise_means(pairs):
    res = _factor(round(np.sqrt(2 * pairs) + 0.5), bar="")()
    return lambda: res.marginal_means("f").pairwise().summary_frame()


# The pairs are those of 64 and 200 levels, and of 32 and 100.
JOBS = [
    ("`simulate`, AR(1): cluster size", partial(_draws, cov_struct="ar1", time="t"), (500, 5000)),
    ("`simulate`, exchangeable: the same", partial(_draws, cov_struct="exchangeable"), (500, 5000)),
    ("An instrumented curve: instruments", _instruments, (10, 100)),
    ("`select()`: curves", _select, (2, 20)),
    ("A kernel fit: curves", _kernel, (2, 20)),
    ("`hessian`: constants", _hessian, (10, 100)),
    ("`hessian`, binary: constants", partial(_hessian, family="binomial"), (10, 100)),
    ("Ordinal `get_margeff`: categories", _ordinal, (4, 40)),
    ("`t_test_pairwise`: pairs", partial(_pairwise_tests, bar=""), (2016, 19_900)),
    ("The same in 100 clusters", partial(_pairwise_tests, clusters=100), (496, 4950)),
    ("`marginal_means().pairwise()`: pairs", _pairwise_means, (2016, 19_900)),
    ("A fit in 1,000 clusters: a factor's levels", _factor, (300, 400)),
]


def _cost(job):
    """The least processor time of a few runs, and the peak memory in MB."""
    memory, times = peak_bytes(job) / 1e6, []
    while len(times) < 5 and sum(times) < 1:
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times), memory


def main(study):
    warnings.simplefilter("ignore")
    rows = []
    for label, job, sizes in JOBS:
        (before, small), (after, large) = (_cost(job(size)) for size in sizes)
        times = f"{before:.2g}, {after:.2g}", f"{after / before:.1f}"
        rows.append([label, "{:,}, {:,}".format(*sizes), *times, f"{small:,.1f}, {large:,.1f}"])
    header = ["Job and what grows", "Sizes", "Seconds", "Growth in time", "Peak MB"]
    study.publish("speed.md", "sizes", header, rows)
