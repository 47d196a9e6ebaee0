"""Rerun the Monte Carlo studies and rewrite the tables of docs/accuracy.md."""

import argparse

from benchmarks import accuracy, calibration, replications, selection
from benchmarks.report import Study

STUDIES = {
    "accuracy": accuracy,
    "replications": replications,
    "calibration": calibration,
    "selection": selection,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.studies", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--share", type=float, default=1.0, help="of the runs; below 1, only print")
    arguments = parser.parse_args()
    for name in arguments.only:
        STUDIES[name].main(Study(arguments.n_jobs, arguments.share))
