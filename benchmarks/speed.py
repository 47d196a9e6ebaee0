"""Time semivc and its peers on the same data, and rewrite the tables of docs/speed.md."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import semivc
from benchmarks import (
    limits,
    speed_growth,
    speed_partitions,
    speed_peers,
    speed_sizes,
    speed_spread,
    speed_survival,
)
from benchmarks.report import Study
from benchmarks.speed_tools import measure, sample, seconds

# clusters: (repeats, the peers that finish in minutes)
SIZES = {
    100: (7, ["gamm", "gamm4", "lmer", "MixedLM", "GEE"]),
    1400: (1, ["gamm", "gamm4", "lmer", "MixedLM", "GEE"]),
    14_000: (1, ["lmer", "GEE"]),
    140_000: (1, ["lmer"]),
}


def against_peers(study):
    names, rows = ["semivc", *SIZES[100][1]], []
    for clusters, (repeats, others) in SIZES.items():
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
    study.publish("speed.md", "peers", ["Rows", *names], rows)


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
    parts = {
        "fastest": speed_peers.main,
        "peers": against_peers,
        "spread": speed_spread.main,
        "survival": speed_survival.main,
        "scaling": speed_growth.scaling,
        "cliffs": speed_growth.cliffs,
        "sizes": speed_sizes.main,
        "papers": papers_sizes,
        "partitions": speed_partitions.main,
        "limits": limits.main,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for part in parser.parse_args().only:
        parts[part](Study())
