"""Models with several predictors against glmmTMB, and their growth with the rows: docs/speed.md."""

import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import semivc
from benchmarks import spread
from benchmarks.peers import HERE, ONE_THREAD
from benchmarks.report import Study
from benchmarks.speed_tools import seconds

ROWS = 100_000
JOBS = {
    name.removesuffix(", beside a bar"): design
    for name, design in spread.DESIGNS.items()
    if design[-1] == "bar" and design[0] != "t"
}
# Our term, and glmmTMB's, whose spline has no penalty to choose.
TERMS = {"curves": ("s(u)", "ns(u, 8)"), "lines": ("u", "u")}


def ours(design, term, rows):
    family, part = design[:2]
    d = spread.sample(design, 0, rows // design[4])
    options = {"family": family, part: f"~ {term} + z"}

    def job():
        return str(semivc.model(f"y ~ {term} + x + (1|g)", d, **options).fit().summary())

    return d, seconds(job, 3 if rows < ROWS else 1)


def glmmtmb(design, term, d):
    with tempfile.TemporaryDirectory() as folder:
        d.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", HERE / "speed_spread.R", *design[:2], term, path]
        done = subprocess.run(command, check=True, capture_output=True, env=os.environ | ONE_THREAD)
    return float(done.stdout)


def main(study):
    warnings.simplefilter("ignore", semivc.SemivcWarning)
    rows = []
    for name, design in JOBS.items():
        for kind, (term, theirs) in TERMS.items():
            small, (d, large) = ours(design, term, ROWS // 10)[1], ours(design, term, ROWS)
            peer = glmmtmb(design, theirs, d)
            cells = (f"{large:.1f}", f"{peer:.0f}", f"{large / peer:.2f}", f"{large / small:.1f}")
            rows.append([f"{name}, {kind}", *cells])
            print(rows[-1], flush=True)
    header = ["Model", "semivc, s", "glmmTMB, s", "Ratio", "Growth from 10,000 rows"]
    study.publish("speed.md", "spread", header, rows)


if __name__ == "__main__":
    main(Study())
