"""Rerun the Monte Carlo studies and rewrite the tables of docs/accuracy.md and docs/studies."""

import argparse

from benchmarks import (
    accuracy,
    bands,
    calibration,
    comparisons,
    constants,
    correlated,
    curve_tests,
    econometrics,
    false_alarms,
    generated,
    hard,
    kernel_gaps,
    levels,
    likelihoods,
    margins,
    panels,
    questions,
    replications,
    selection,
    shapes,
    smooths,
    spread,
    survival,
)
from benchmarks.report import Study

STUDIES = {
    "accuracy": accuracy,
    "bands": bands,
    "calibration": calibration,
    "comparisons": comparisons,
    "constants": constants,
    "correlated": correlated,
    "curve_tests": curve_tests,
    "econometrics": econometrics,
    "false_alarms": false_alarms,
    "generated": generated,
    "hard": hard,
    "kernel_gaps": kernel_gaps,
    "levels": levels,
    "likelihoods": likelihoods,
    "margins": margins,
    "panels": panels,
    "questions": questions,
    "replications": replications,
    "selection": selection,
    "shapes": shapes,
    "smooths": smooths,
    "spread": spread,
    "survival": survival,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.studies", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--share", type=float, default=1.0, help="of the runs; below 1, only print")
    arguments = parser.parse_args()
    for name in arguments.only:
        STUDIES[name].main(Study(arguments.n_jobs, arguments.share))
