"""Cox's model against coxph and bam, and its growth with the rows: docs/speed.md."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import semivc
from benchmarks.peers import HERE, ONE_THREAD
from benchmarks.report import Study
from benchmarks.speed_tools import peak_bytes, seconds

ROWS = 100_000
# A title, the job in speed_survival.R, our formula and our groups.
JOBS = [
    ("Constants", "constants", "Surv(time, event) ~ x + z + u + w + f", None),
    ("With `groups=`", "clustered", "Surv(time, event) ~ x + z + u + w + f", "g"),
    (
        "Entry and strata",
        "stratified",
        "Surv(start, time, event) ~ x + z + u + w + strata(f)",
        None,
    ),
    ("`vc(x, time)`", "varying", "Surv(time, event) ~ vc(x, time) + z + u + w + f", None),
    ("A frailty", None, "Surv(time, event) ~ x + z + u + w + f + (1|g)", None),
]


def sample(rows):
    """The log hazard ratio of x is log(1 + 2 exp(-2 t)). No times are tied."""
    rng, g = np.random.default_rng(1), np.arange(rows) // 10
    d = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["z", "u", "w"])
    d = d.assign(g=g, x=rng.integers(2, size=rows), f=rng.choice(["a", "b", "c"], rows))
    rate = np.exp(0.3 * d.z - 0.2 * d.u + rng.normal(0, 0.3, rows)[g])
    early = rng.exponential(1 / rate) / np.maximum(d.x, 1e-9)
    extra = np.where(early < 1, -np.log1p(-np.minimum(early, 0.999999)) / 2, np.inf)
    time, end = np.minimum(rng.exponential(1 / rate), extra), rng.uniform(0, 4, rows)
    d = d.assign(time=np.minimum(time, end) + 1e-3, event=1 * (time <= end))
    return d.assign(start=d.time * rng.uniform(-0.9, 0.9, rows).clip(0))


def ours(formula, groups, d):
    def job():
        return str(semivc.model(formula, d, groups=groups).fit().summary())

    return seconds(job, 3), peak_bytes(job)


def theirs(job, d):
    with tempfile.TemporaryDirectory() as folder:
        d.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", HERE / "speed_survival.R", job, path]
        done = subprocess.run(command, check=True, capture_output=True, env=os.environ | ONE_THREAD)
    return float(done.stdout)


def main(study):
    rows, small, large = [], sample(ROWS // 10), sample(ROWS)
    for title, job, formula, groups in JOBS:
        before, (taken, held) = ours(formula, groups, small), ours(formula, groups, large)
        peer = [f"{(own := theirs(job, large)):.2f}", f"{taken / own:.2f}"] if job else ["", ""]
        growth = f"{taken / before[0]:.1f}, {held / before[1]:.1f}"
        rows.append([title, f"{taken:.2f}", *peer, f"{held / 1e6:.0f}", growth])
        print(rows[-1], flush=True)
    header = ["Model", "semivc, s", "R, s", "Ratio", "MB", "Growth in time, memory"]
    study.publish("speed.md", "survival", header, rows)


if __name__ == "__main__":
    main(Study())
