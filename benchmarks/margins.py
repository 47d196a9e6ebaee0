"""Coverage of the intervals for marginal effects."""

import numpy as np
import pandas as pd
from scipy import special

import semivc
from benchmarks.report import rate

FORMULA = "y ~ vc(1 + x, u) + treated + (1|g)"
SD = 0.8
MEANS = {"gaussian": lambda eta: eta, "binomial": special.expit, "poisson": np.exp}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


def _predictor(d):
    return np.sin(4 * d.u) - 0.5 + 0.5 * d.x * np.sin(np.pi * d.u) + 0.5 * d.treated


def _true_mean(family, d):
    """The mean over the rows and the random effects."""
    means = MEANS[family](_predictor(d).to_numpy()[:, None] + SD * NODES)
    return (means @ WEIGHTS).mean() / WEIGHTS.sum()


def _true_slope(family, d, column):
    high, low = (_true_mean(family, d.assign(**{column: d[column] + h})) for h in (1e-5, -1e-5))
    return (high - low) / 2e-5


def _run(family, seed):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(50), rng.integers(5, 16, 50))
    d = pd.DataFrame({"g": g, "u": rng.random(len(g)), "x": rng.normal(size=len(g))})
    d["treated"] = g % 2 == 1
    mean = MEANS[family](_predictor(d) + rng.normal(0, SD, 50)[g])
    draw = {
        "gaussian": rng.normal,
        "binomial": lambda p: rng.binomial(1, p),
        "poisson": rng.poisson,
    }
    res = semivc.model(FORMULA, d.assign(y=draw[family](mean)), family=family).fit()

    overall = res.get_margeff(variables=["treated", "x", "u"], random_effects="average")
    peak = res.get_margeff(atexog={"u": 0.5}, variables="x", random_effects="average")
    truth = [
        _true_mean(family, d.assign(treated=1)) - _true_mean(family, d.assign(treated=0)),
        _true_slope(family, d, "x"),
        _true_slope(family, d, "u"),
        _true_slope(family, d.assign(u=0.5), "x"),
    ]
    lower, upper = np.vstack([overall.conf_int(), peak.conf_int()]).T
    estimates = np.r_[overall.margeff, peak.margeff]
    return {
        f"{kind} {j}": values[j]
        for kind, values in {
            "held": (lower <= truth) & (truth <= upper),
            "width": upper - lower,
            "error": estimates - truth,
        }.items()
        for j in range(4)
    }


def main(study):
    rows = []
    effects = ["A cluster's treatment", "x", "The index u", "x at its peak"]
    for family in MEANS:
        found = study.run(_run, 400, family)
        for j, effect in enumerate(effects):
            ideal = 2 * 1.96 * np.sqrt((found[f"error {j}"] ** 2).mean())
            width = f"{found[f'width {j}'].mean() / ideal:.2f}"
            rows.append([family, effect, len(found), rate(found[f"held {j}"]), width])
    header = ["Family", "Effect of", "Runs", "Coverage, %", "Width over 3.92 RMSE"]
    study.publish("studies/margins.md", "margins", header, rows)
