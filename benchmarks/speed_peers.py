"""semivc beside the fastest tool for each job: GPBoost, mgcv's bam, pyfixest and lmer."""

import contextlib
import io
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import patsy

import semivc
from benchmarks import speed_additive, speed_binary, speed_mixed
from benchmarks.speed_tools import measure, peak_bytes, sample, seconds


def _covariates(rng, rows, **columns):
    (x, z, noise), u = rng.standard_normal((3, rows)), rng.random(rows)
    return pd.DataFrame({"x": x, "z": z, "u": u, "y": x * np.sin(6 * u) + z + noise, **columns})


def _ours(formula, d):
    return lambda: str(semivc.model(formula, d).fit().summary())


def crossed():
    import gpboost

    rng = np.random.default_rng(0)
    a, b = rng.integers(0, [[3000], [1000]], (2, 80_000))
    d = _covariates(rng, len(a), a=a, b=b)
    d["y"] += rng.normal(size=3000)[a] + rng.normal(0, 0.7, 1000)[b]

    def peer():
        x = np.asarray(patsy.dmatrix("z + x:bs(u, df=10, include_intercept=True)", d))
        model = gpboost.GPModel(group_data=d[["a", "b"]], num_parallel_threads=1)
        model.fit(d.y.to_numpy(), x)
        with contextlib.redirect_stdout(io.StringIO()):
            model.summary()

    return seconds(_ours("y ~ vc(x, u) + z + (1|a) + (1|b)", d), 3, min), seconds(peer, 2, min)


def panel():
    import pyfixest

    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(10**6), 10)
    d = _covariates(rng, len(unit), unit=unit, year=year)
    d["y"] += rng.normal(size=10**5)[unit] + year / 5

    def peer():
        pyfixest.feols("y ~ x + z | unit + year", d, vcov={"CRV1": "unit"}).tidy()

    ours = _ours("y ~ vc(x, u) + z + fe(unit) + fe(year)", d)
    print(f"The panel allocates {peak_bytes(ours) / 1e6:.0f} MB at its peak.")
    return seconds(ours, 7, min), seconds(peer, 7, min)


def event_study(staggered):
    """Ten periods, three cohorts and a quarter of the units never treated; both with CR1."""
    import pyfixest

    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(10**6), 10)
    cohort = rng.choice([3, 5, 7, 99], 10**5)[unit]
    d = pd.DataFrame({"unit": unit, "year": year, "cohort": cohort, "first": cohort % 99})
    d["since"] = np.where(cohort < 99, year - cohort, -1)
    d["y"] = (d.since >= 0) + rng.normal(size=10**5)[unit] + rng.normal(size=len(d))
    term = "sunab(cohort, year)" if staggered else "i(since, ref=-1)"

    def ours():
        semivc.model(f"y ~ {term} + fe(unit + year)", d).fit(cov_type="CR1").event_study()

    def peer():
        if staggered:
            options = {"estimator": "saturated", "att": False}
            pyfixest.event_study(d, "y", "unit", "year", "first", **options).aggregate()
        else:
            pyfixest.feols(f"y ~ {term} | unit + year", d, vcov={"CRV1": "unit"}).tidy()

    return seconds(ours, 3, min), seconds(peer, 2, min)


def against_bam(clusters, repeats):
    with tempfile.TemporaryDirectory() as folder:
        sample(clusters).to_csv(path := Path(folder, "d.csv"), index=False)
        return measure("semivc", path, repeats)[0], measure("bam", path, repeats)[0]


def evaluations():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "d.csv")
        script = f"write.csv(data.matrix(lme4::InstEval), {str(path)!r}, row.names = FALSE)"
        subprocess.run(["Rscript", "-e", script], check=True)
        ours = _ours("y ~ service + (1|s) + (1|d)", pd.read_csv(path))
        return seconds(ours, 3), measure("InstEval", path, 3)[0]


def binary(job):
    d = speed_binary.sample()
    return tuple(seconds(lambda run=run: run(d), 5, min) for run in (job, speed_binary.gpboost))


# The job, the peer, and the pair of timings.
JOBS = [
    (
        "Binary, 100,000 rows, Laplace, fixed splines",
        "GPBoost",
        lambda: binary(speed_binary.laplace),
    ),
    ("The same with our defaults", "GPBoost", lambda: binary(speed_binary.defaults)),
    ("3,000 levels crossed with 1,000, 80,000 rows", "GPBoost", crossed),
    ("InstEval: 2,972 crossed with 1,128, 73,421 rows", "lmer", evaluations),
    ("Two curves and random slopes, 99,725 rows", "bam", lambda: against_bam(14_000, 25)),
    ("The same, 997,654 rows", "bam", lambda: against_bam(140_000, 3)),
    ("Two-way effects and a curve, 1,000,000 rows", "pyfixest", panel),
    ("An event study by `i`, 1,000,000 rows", "pyfixest", lambda: event_study(False)),
    ("The same by `sunab`", "pyfixest", lambda: event_study(True)),
]


def main(study):
    warnings.simplefilter("ignore")
    rows = []
    for label, peer, job in (*JOBS, *speed_mixed.JOBS, *speed_additive.JOBS):
        ours, theirs = job()
        rows.append([label, f"{ours:.3g}", peer, f"{theirs:.3g}", f"{ours / theirs:.2f}"])
    header = ["Job", "semivc, seconds", "Peer", "Its seconds", "Ratio"]
    study.publish("speed.md", "fastest", header, rows)
