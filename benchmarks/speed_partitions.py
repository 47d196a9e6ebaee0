"""Fits from Parquet on a local Dask cluster that has less memory than the data need."""

import os
import resource
import signal
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd

import semivc

ROWS_A_FILE, WORKERS, WORKER_BYTES = 250_000, 2, 1_000_000_000
CURVES = "vc(1 + x, u) + z1 + z2 + region"
MODELS = {
    "`groups=`": (f"y ~ {CURVES}", {"groups": "g"}),
    "`fe(g)`": (f"y ~ {CURVES} + fe(g)", {}),
    "`(x\\|g)`": (f"y ~ {CURVES} + (x|g)", {}),
    "Binary, `groups=`": (f"I(y > 1) ~ {CURVES}", {"groups": "g", "family": "binomial"}),
}


def write(folder, rows):
    """Clusters of about 20 rows, each scattered over all the files. Gives the bytes in memory."""
    effects, size = np.random.default_rng(0).normal(size=(2, rows // 20)), 0
    for k in range(rows // ROWS_A_FILE):
        rng = np.random.default_rng([1, k])
        (x, z1, z2, noise), u = rng.normal(size=(4, ROWS_A_FILE)), rng.random(ROWS_A_FILE)
        g, region = rng.integers(0, [[rows // 20], [3 + (k > 0)]], (2, ROWS_A_FILE))
        y = u**2 + x * np.sin(6 * u) + z1 + region / 4 + effects[0, g] + effects[1, g] * x / 3
        d = pd.DataFrame({"y": y + noise, "x": x, "u": u, "z1": z1, "z2": z2, "g": g})
        d["region"] = pd.Categorical.from_codes(region, list("NESW"))
        d.to_parquet(Path(folder, f"{k:04}.parquet"))
        size += d.memory_usage().sum()
    return size


def _sent():
    import psutil

    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def run(folder, name, end_after=None):
    """The result, and the seconds and the bytes sent in building and in fitting."""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    formula, options = MODELS[name]
    limits = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": WORKER_BYTES}
    cluster = LocalCluster(**limits, dashboard_address=None, silence_logs=50)
    with cluster, Client(cluster):
        marks = [(time.perf_counter(), _sent())]
        model = semivc.model(formula, dd.read_parquet(folder), **options)
        marks.append((time.perf_counter(), _sent()))
        if end_after is not None:  # Its nanny starts another, which has none of its partitions.
            threading.Timer(end_after, os.kill, [cluster.workers[0].pid, signal.SIGKILL]).start()
        results = model.fit()
        marks.append((time.perf_counter(), _sent()))
    return results, np.diff(marks, axis=0)


def gap(first, second):
    """The largest difference in an estimate or a limit, in standard errors."""
    ends = [(first.conf_int() - second.conf_int()).abs().max(axis=1) / first.bse]
    for name in ("Intercept", "x"):
        one, other = first.band(name), second.band(name)
        ends.append((one - other).drop(columns="se").abs().max(axis=1) / one["se"])
    return pd.concat(ends).max()


def main(study, sizes=(5_000_000, 50_000_000)):
    table = []

    def add(label, rows, size, results, costs, other):
        passes = str(results.summary()).partition("Fitted in ")[2].split()[0]
        (build, shuffled), (fit, sent) = costs
        figures = [
            f"{build:.0f}",
            f"{fit:.0f}",
            passes,
            f"{shuffled / 1e9:.2f}",
            f"{sent / 1e9:.2f}",
        ]
        apart = "" if other is None else f"{gap(other, results):.1g}"
        table.append([label, f"{rows // 10**6}", f"{size / 1e9:.2f}", *figures, apart])
        print(table[-1], flush=True)

    for rows in sorted(sizes, reverse=True):
        with tempfile.TemporaryDirectory() as folder:
            size = write(folder, rows)
            if rows == max(sizes):
                whole, costs = run(folder, name := "`groups=`")
                add(name, rows, size, whole, costs, None)
                add(
                    "The same, ending a worker",
                    rows,
                    size,
                    *run(folder, name, costs[1, 0] / 3),
                    whole,
                )
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
                print(f"The client and the scheduler together peaked at {peak:.0f} MB.")
                continue
            for name, (formula, options) in MODELS.items():
                results, costs = run(folder, name)
                in_memory = semivc.model(formula, pd.read_parquet(folder), **options).fit()
                add(name, rows, size, results, costs, in_memory)
    header = ["Model", "Million rows", "GB", "Build, s", "Fit, s", "Passes"]
    study.publish(
        "speed.md", "partitions", [*header, "GB sent, build", "GB sent, fit", "Gap"], table
    )
