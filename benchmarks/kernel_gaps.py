"""The kernel method's curves and bands where visits are uneven."""

import numpy as np

from benchmarks.designs import SCHEDULES, skewed_ties, uneven_visits
from benchmarks.report import mean, model, rate


def _kernel_fit(schedule, jitter, clusters, seed):
    frame = (
        skewed_ties(clusters, seed)
        if schedule is None
        else uneven_visits(schedule, jitter, clusters, seed)
    )
    res, truth = model(frame).fit("kernel"), frame.attrs["curves"]["Intercept"]
    band = res.band("Intercept")
    values, width = truth(band.index.to_numpy()), band.upper - band.lower
    return {
        "covers": ((band.lower <= values) & (values <= band.upper)).all(),
        "width": width.mean(),
        "widest": width.max(),
        "error": np.sqrt(np.mean((band.estimate - values) ** 2)),
    }


def main(study):
    rows = []
    cases = [(name, jitter, 30) for name in SCHEDULES for jitter in (0, 0.05)]
    for schedule, jitter, clusters in [*cases, ("Drug level", 0.05, 12), (None, 0, 30)]:
        found = study.run(_kernel_fit, 120, schedule, jitter, clusters)
        figures = [mean(found[key]) for key in ("width", "widest", "error")]
        label = schedule or "Skewed index with ties"
        rows.append([label, f"{jitter:.0%}", clusters, rate(found["covers"]), *figures])
    header = ["Design", "Jitter", "Clusters", "Coverage, %", "Mean width", "Widest", "Error"]
    study.publish("studies/kernel-gaps.md", "kernel gaps", header, rows)
