"""Level and power of the joint tests of curves, and coverage of contrasts, averages and regions."""

import time

import numpy as np
import pandas as pd
from scipy import special

import semivc
from benchmarks.report import percent, rate

PAGE, RUNS, CLUSTERS = "studies/questions.md", 1000, 30
MEAN = "y ~ vc(1 + f + x + w + z, u)"
# The term for clusters, keywords of `model` and of `fit`, and how large an effect must be to show.
DESIGNS = {
    "Gaussian, a bar": (" + (1|g)", {}, {}, 1),
    "Gaussian, `groups=`": ("", {"groups": "g"}, {}, 1),
    "Gaussian, kernel": (" + (1|g)", {}, {"bandwidth": 0.25}, 1),
    "Binary, `groups=`": ("", {"groups": "g", "family": "binomial"}, {}, 2),
    "Poisson, `groups=`": ("", {"groups": "g", "family": "poisson"}, {}, 0.6),
}
FINE = (np.arange(2000) + 0.5) / 2000


def wave(u):
    return 0.5 * np.sin(2 * np.pi * u)


def sample(design, effect, seed):
    """Clusters of 10 to 30 rows with a level and a trend of their own. The effect of z is a wave.
    Those of x and w are 0.3, and the factor has none, until `effect` bends them."""
    rng = np.random.default_rng([seed, list(DESIGNS).index(design), 24])
    g = np.repeat(np.arange(CLUSTERS), rng.integers(10, 31, CLUSTERS))
    u, f = rng.random(len(g)), rng.integers(0, 3, len(g))
    x, w, z = (
        0.8 * rng.standard_normal((3, len(g))) + 0.3 * rng.standard_normal((3, CLUSTERS))[:, g]
    )
    bend = effect * DESIGNS[design][3] * np.cos(2 * np.pi * u)
    eta = u**2 + 0.3 * (x + w) + z * wave(u) + bend * (2 * (f == 1) + x + w / 2)
    level, trend = rng.standard_normal((2, CLUSTERS))[:, g]
    shared, family = 0.5 * level + 0.5 * trend * (u - 0.5), DESIGNS[design][1].get("family")
    if family == "binomial":  # A normal copula keeps the population's curves as they are.
        latent = shared + np.sqrt(0.75 - 0.25 * (u - 0.5) ** 2) * rng.standard_normal(len(g))
        y = 1.0 * (special.ndtr(latent) < special.expit(eta))
    elif family == "poisson":
        y = rng.poisson(np.exp(eta + shared - 0.125 * (1 + (u - 0.5) ** 2)))
    else:
        y = eta + shared + rng.standard_normal(len(g))
    return pd.DataFrame(
        {"y": y, "u": u, "f": np.array(list("abc"))[f], "x": x, "w": w, "z": z, "g": g}
    )


TESTS = {
    "A factor's curves are zero": lambda res: res.test_zero("f").pvalue,
    "Two curves are constant": lambda res: res.test_constant(["x", "w"]).pvalue,
    "Two curves are straight": lambda res: res.test_linear(["x", "w"]).pvalue,
    "A curve is 0.3": lambda res: res.test_zero("x", 0.3).pvalue,
    "No change from 0.1 to 0.5": lambda res: res.curve_contrast("x", [0.1, 0.5], [-1, 1]).pvalue,
}
# Each question of the wave, and its true answer on a sample.
INTERVALS = {
    "Peak to trough": (lambda r: r.curve_contrast("z", [0.25, 0.75], [-1, 1]), lambda d: -1),
    "Average over the rows": (lambda r: r.curve_average("z"), lambda d: wave(d.u).mean()),
    "Average round the peak": (
        lambda r: r.curve_average("z", (0.1, 0.4)),
        lambda d: wave(0.1 + 0.3 * FINE).mean(),
    ),
    "Slope at the middle": (lambda r: r.curve_contrast("z", [0.5], [1], deriv=1), lambda d: -np.pi),
}


def _timed(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def _run(design, effect, seed):
    d, (bar, keywords, options, _) = sample(design, effect, seed), DESIGNS[design]
    res, fitting = _timed(semivc.model(MEAN + bar, d, **keywords).fit, **options)
    found = {"fit": fitting}
    for name, test in TESTS.items():
        pvalue, found[f"time {name}"] = _timed(test, res)
        found[name] = pvalue < 0.05
    regions, found["time regions"] = _timed(res.regions, "x", 0.3)
    found["Some region differs from 0.3"] = len(regions) > 0
    for name, (ask, truth) in () if effect else INTERVALS.items():
        answer, found[f"time {name}"] = _timed(ask, res)
        (low, high), error = answer.conf_int()[0], answer.effect[0] - truth(d)
        found |= {name: low <= truth(d) <= high, f"width {name}": high - low}
        found[f"square {name}"] = error**2
    return found


def main(study):
    tests, intervals = [], []
    names = [*TESTS, "Some region differs from 0.3"]
    for design in DESIGNS:
        null, bent = study.run(_run, RUNS, design, 0), study.run(_run, RUNS // 5, design, 0.22)
        tests.append([design, *(f"{percent(null[n])}; {100 * bent[n].mean():.0f}" for n in names)])
        slowest = null.filter(like="time").mean().max() / null.fit.mean()
        widths = {
            n: null[f"width {n}"].mean() / null[f"square {n}"].mean() ** 0.5 for n in INTERVALS
        }
        cells = (f"{rate(null[n])}; {widths[n] / 3.92:.2f}" for n in INTERVALS)
        intervals.append([design, *cells, f"{slowest:.2f}"])
    study.publish(PAGE, "tests", ["Design", *names], tests)
    study.publish(PAGE, "intervals", ["Design", *INTERVALS, "Longest time"], intervals)
