"""The data that the speed benchmarks share, and the timing of a job here or in its own process."""

import os
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import semivc
from benchmarks.peers import HERE, ONE_THREAD

FORMULA = "y ~ 0 + vc(x1 + x2, u) + x3 + (0 + z1 + z2|g)"
SPLINES = "y ~ 0 + x3 + (x1 + x2):bs(u, df=10, include_intercept=True)"


def sample(clusters, size=None):
    """The 2007 design with a constant added; with `size`, in clusters of that many rows."""
    rng = np.random.default_rng(1)
    sizes = (
        np.full(clusters, size) if size else (np.abs(rng.normal(0, 2, clusters)) + 6).astype(int)
    )
    g = np.repeat(np.arange(clusters), sizes)
    e = rng.multivariate_normal([0, 0], [[2, 1.5], [1.5, 2]], clusters)[g]
    (x1, x2, x3, z1, z2, noise), u = rng.standard_normal((6, len(g))), rng.random(len(g))
    mean = x1 * np.sin(2 * np.pi * u) + x2 * np.cos(2 * np.pi * u) + x3
    y = mean + z1 * e[:, 0] + z2 * e[:, 1] + noise
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "x3": x3, "z1": z1, "z2": z2, "u": u, "g": g})


def seconds(job, repeats, summary=np.median):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return float(summary(times))


def peak_bytes(job):
    """The most that a job has allocated at once."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def python_job(name, path, repeats):
    """Time one Python fit with its summary; print seconds and peak MB, as speed.R does."""
    import statsmodels.api as sm

    warnings.simplefilter("ignore")
    d = pd.read_csv(path)
    models = {
        "semivc": lambda: semivc.model(FORMULA, d),
        "MixedLM": lambda: sm.MixedLM.from_formula(
            SPLINES, d, groups="g", re_formula="0 + z1 + z2"
        ),
        "GEE": lambda: sm.GEE.from_formula(
            SPLINES, "g", d, cov_struct=sm.cov_struct.Exchangeable()
        ),
    }
    taken = seconds(lambda: str(models[name]().fit().summary()), int(repeats))
    status = Path("/proc/self/status").read_text()
    print(taken, int(status.split("VmHWM:")[1].split()[0]) / 1024)


def measure(name, path, repeats):
    in_r = name in ("gamm", "gamm4", "lmer", "bam", "InstEval")
    command = (
        ["Rscript", HERE / "speed.R"] if in_r else [sys.executable, "-m", "benchmarks.speed_tools"]
    )
    done = subprocess.run(
        [*command, name, path, str(repeats)],
        check=True,
        capture_output=True,
        text=True,
        env=os.environ | ONE_THREAD,
    )
    return tuple(map(float, done.stdout.split()))


if __name__ == "__main__":
    python_job(*sys.argv[1:])
