"""Time semivc and its peers on the same data, and rewrite the tables of docs/speed.md.

Every job runs in a process of its own, on one thread, so that its peak memory is its own.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import semivc
from benchmarks.peers import HERE, ONE_THREAD
from benchmarks.report import Study

FORMULA = "y ~ 0 + vc(x1 + x2, u) + x3 + (0 + z1 + z2|g)"
SPLINES = "y ~ 0 + x3 + (x1 + x2):bs(u, df=10, include_intercept=True)"
# clusters: (repeats, the peers that finish in minutes, the target's peers, the target)
SIZES = {
    100: (7, ["gamm", "gamm4", "lmer", "MixedLM", "GEE"], ["gamm"], 3),
    1400: (1, ["gamm", "gamm4", "lmer", "MixedLM", "GEE"], ["gamm", "gamm4"], 100),
    14_000: (1, ["lmer", "GEE"], ["lmer"], 5),
    140_000: (1, ["lmer"], ["lmer"], 5),
}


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
    in_r = name in ("gamm", "gamm4", "lmer")
    command = (
        ["Rscript", HERE / "speed.R"]
        if in_r
        else [sys.executable, "-m", "benchmarks.speed", "--job"]
    )
    done = subprocess.run(
        [*command, name, path, str(repeats)],
        check=True,
        capture_output=True,
        text=True,
        env=os.environ | ONE_THREAD,
    )
    return tuple(map(float, done.stdout.split()))


def against_peers(study):
    names, rows, verdicts = ["semivc", *SIZES[100][1]], [], []
    for clusters, (repeats, others, rivals, target) in SIZES.items():
        with tempfile.TemporaryDirectory() as folder:
            (d := sample(clusters)).to_csv(path := Path(folder, "d.csv"), index=False)
            found = {"semivc": measure("semivc", path, max(repeats, 3))}
            found |= {name: measure(name, path, repeats) for name in others}
        rows.append(
            [
                f"{len(d):,}",
                *("{:.3g} s, {:.0f} MB".format(*found[n]) if n in found else "" for n in names),
            ]
        )
        rival = min(rivals, key=found.get)
        verdicts.append(
            [f"{len(d):,}", rival, target, f"{found[rival][0] / found['semivc'][0]:.1f}"]
        )
    study.publish("speed.md", "peers", ["Rows", *names], rows)
    study.publish(
        "speed.md", "targets", ["Rows", "Peer", "Target, times faster", "Measured"], verdicts
    )


def paths(d):
    """The jobs whose cost must be linear in the rows."""
    rng = np.random.default_rng(2)
    effect = rng.standard_normal(d.g.max() + 1)[d.g]
    d = d.assign(
        binary=rng.logistic(size=len(d)) < d.x1 * np.sin(2 * np.pi * d.u) + d.x3 + effect / 2,
        partial=np.sin(2 * np.pi * d.u) + d.x3 + effect + rng.standard_normal(len(d)),
        single=np.sin(d.x1 + d.x2 / 2) + d.x3 + effect + rng.standard_normal(len(d)),
        t=rng.random(len(d)),
    )
    res = semivc.model(FORMULA, d).fit()

    def fit(formula, method="auto", **options):
        return lambda: semivc.model(formula, d, **options).fit(method).summary()

    return {
        "Spline": fit(FORMULA),
        "Kernel": fit(FORMULA, "kernel"),
        "Logistic with (1 &#124; g)": fit("binary ~ vc(x1, u) + x3 + (1|g)", family="binomial"),
        "`PartialLinear`, exchangeable": fit(
            "partial ~ s(u) + x3", groups="g", cov_struct="exchangeable"
        ),
        "`PartialLinear`, ARMA(1,1)": fit(
            "partial ~ s(u) + x3", groups="g", cov_struct="arma11", time="t"
        ),
        "`SingleIndex`": fit("single ~ si(x1 + x2) + x3 + (1|g)"),
        "`select()`": lambda: semivc.model(
            FORMULA.replace("x2, u) + x3", "x2 + x3, u)"), d
        ).select(),
        "Bands": lambda: [res.band(name) for name in ("x1", "x2")],
        "Prediction with intervals": lambda: res.get_prediction(d).summary_frame(),
    }


def cost(job):
    # The best of several runs: a ratio of two noisy times would be mostly noise.
    taken = seconds(job, 3 if seconds(job, 1) > 1 else 9, min)
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([taken, peak])


def scaling(study):
    shapes = [(sample(1400), sample(14_000)), (sample(20, 500), sample(20, 5000))]
    costs = [[{name: cost(job) for name, job in paths(d).items()} for d in pair] for pair in shapes]
    rows = []
    for name in costs[0][0]:
        cells = [
            (f"{large[name][0]:.2g}", "{:.1f}, {:.1f}".format(*large[name] / small[name]))
            for small, large in costs
        ]
        rows.append([name, *cells[0], *cells[1]])
    header = [
        "Job",
        "Small clusters: seconds",
        "Growth in time, memory",
        "20 clusters: seconds",
        "Growth in time, memory",
    ]
    study.publish("speed.md", "scaling", header, rows)


def papers_sizes(study):
    """The shapes of the papers' own data, in which a third of the coefficients vary."""
    rng = np.random.default_rng(3)
    g = np.sort(
        np.concatenate([np.repeat(np.arange(296), 16), rng.integers(0, 296, 8189 - 296 * 16)])
    )
    z = np.column_stack(
        [np.ones(296), rng.random(296) < 0.3, np.eye(6)[rng.integers(0, 6, 296), 1:]]
    )[g]
    own = np.column_stack([np.ones(len(g)), rng.random((len(g), 2)) < [0.5, 0.8]])
    births = (own[:, :, None] * z[:, None, :]).reshape(len(g), 21)
    failures = np.column_stack([np.ones(14_639), rng.random((14_639, 13)) < 0.3])
    rows = []
    for label, x in [
        ("8,189 rows, 296 clusters, 21 coefficients", births),
        ("14,639 binary rows, 14 coefficients", failures),
    ]:
        u, varies = rng.random(len(x)), np.arange(x.shape[1]) % 3 == 0
        eta = (x * np.where(varies, 0.7 * np.sin(5 * u[:, None] + np.arange(x.shape[1])), 0.1)).sum(
            axis=1
        )
        if x is births:
            y = (
                eta
                + (own[:, 1:] * rng.normal(0, 0.5, (296, 2))[g]).sum(axis=1)
                + rng.standard_normal(len(g))
            )
            model = semivc.VaryingCoefficient(y, None, x, u, exog_re=own[:, 1:], groups=g)
        else:
            model = semivc.VaryingCoefficient(
                rng.logistic(size=len(x)) < eta - 1, None, x, u, family="binomial"
            )
        jobs = (lambda m=model: m.fit().summary(), lambda m=model: m.select(progress=False))
        rows.append([label, *(f"{seconds(job, 1):.1f}" for job in jobs)])
    study.publish(
        "speed.md", "papers", ["Shape", "Fit and summary, seconds", "`select()`, seconds"], rows
    )


if __name__ == "__main__":
    parts = {"peers": against_peers, "scaling": scaling, "papers": papers_sizes}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--job", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        python_job(*arguments.job)
    else:
        for part in arguments.only:
            parts[part](Study())
