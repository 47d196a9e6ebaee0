"""How often a sound fit draws a warning, or a note on its baseline."""

import warnings

import numpy as np
import pandas as pd

import semivc
from benchmarks.report import percent

AR = {"cov_struct": "ar1", "time": "t"}
# Each model is right for its response, and lies near some check's threshold.
MODELS = {
    "Treatment curve, random slope, 3 to 6 visits": ("slope ~ vc(1 + arm, t) + (t|g)", {}),
    "Nested factors": ("nested ~ x + (1|site/g)", {}),
    "Crossed factors": ("crossed ~ x + (1|g) + (1|rater)", {}),
    "Two-way clusters": ("crossed ~ x", {"groups": ["g", "rater"]}),
    "AR(1) beside a random intercept": ("serial ~ x + (1|g)", AR),
    "AR(1) at jittered times, true correlation 0": ("e ~ x", AR | {"groups": "g", "time": "s"}),
    "Exchangeable, true correlation 0": ("e ~ x", {"groups": "g", "cov_struct": "exchangeable"}),
    "Counts of mean 5": ("many ~ s(u) + x + (1|g)", {"family": "poisson"}),
    "Counts of mean 0.3": ("few ~ x", {"family": "poisson", "groups": "g"}),
    "Proportions of 2 to 20 trials": ("p ~ x + (1|g)", {"family": "binomial", "weights": "n"}),
    "Instruments, first-stage F near 35": ("caused ~ w", {"instruments": "w ~ x", "groups": "g"}),
    "Curve without clusters": ("alone ~ vc(1 + x, u)", {}),
    "Curve with robust errors on AR(1)": ("serial ~ s(t) + x", {"groups": "g"}),
    "Curve beside fixed effects": ("y ~ s(u) + fe(g)", {}),
    "Kernel with a given bandwidth": ("y ~ s(u) + (1|g)", {}),
}


def sound(seed):
    """Forty clusters of 3 to 6 visits, with a response for each model."""
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(240), 6)
    (x, e, other), (a, b) = rng.standard_normal((3, 240)), rng.standard_normal((2, 40))[:, g]
    u, rater, n = rng.random(240), rng.permutation(240) % 12, rng.integers(2, 21, 240)
    serial = rng.standard_normal((40, 6)) @ np.linalg.cholesky(0.4 ** np.abs(t[:6, None] - t[:6])).T
    y, w = np.sin(3 * u) + a + e, 0.45 * x + other
    columns = {
        "slope": t + a + 0.3 * b * t + e,
        "nested": x + a + rng.standard_normal(10)[g // 4] + e,
        "crossed": x + a + rng.standard_normal(12)[rater] + e,
        "serial": x + a + serial.ravel(),
        "many": rng.poisson(np.exp(0.8 + np.sin(3 * u) + 0.3 * x + 0.4 * a)),
        "few": rng.poisson(np.exp(-1.3 + 0.5 * x)),
        "p": rng.binomial(n, 1 / (1 + np.exp(1 - x - 0.5 * a))) / n,
        "alone": np.sin(6 * u) + x * np.cos(6 * u) + (0.2 + u) * e,
        "caused": w + other + e,
    }
    frame = pd.DataFrame(columns).assign(y=y, w=w, x=x, e=e, u=u, n=n, g=g, t=t, rater=rater)
    return frame.assign(s=t + 0.5 * u, arm=g % 2, site=g // 4)[t < rng.integers(3, 7, 40)[g]]


def _alarms(label, seed):
    formula, options = MODELS[label]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = semivc.model(formula, sound(seed), **options)
        res = model.fit(bandwidth=0.2) if label.startswith("Kernel") else model.fit()
    found = [str(w.message) for w in caught if w.category is semivc.SemivcWarning]
    found += filter(None, res._fit.remarks.baselines)
    return {"any": bool(found)} | {" ".join(words.split()[:4]): 1 for words in found}


def main(study):
    rows = []
    for label in MODELS:
        found = study.run(_alarms, 200, label)
        which = found.columns.drop("any")
        rows.append([label, len(found), percent(found["any"]), ", ".join(f"{k}..." for k in which)])
    header = ["Model", "Runs", "Alarms, %", "Which"]
    study.publish("studies/checks.md", "false alarms", header, rows)
