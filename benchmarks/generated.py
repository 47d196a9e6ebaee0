"""Put generated models through the common checks, and print each one that fails."""

import argparse
from collections import Counter
from functools import partial

import matplotlib

from benchmarks.report import Study
from semivc.core import parallel
from tests.generated import cases, checks

SEEDS = range(3000, 3600)


def _run(simplify, seed):
    matplotlib.use("Agg")
    case = cases.draw(seed)
    refusal, faults = checks.examine(case)
    lines = [f"seed {seed}: {case}"] if faults else []
    for check, line in faults:
        lines.append(f"    {check}: {line}")
        if simplify:
            lines.append(
                "        simplest: {}\n        {}".format(*checks.simplest(case, check, line))
            )
    return bool(refusal), {check for check, _ in faults}, lines


def main(study, seeds=None, simplify=False):
    """Return the number of models that failed."""
    seeds = SEEDS[: len(study.seeds(len(SEEDS)))] if seeds is None else seeds
    counts = Counter()
    for refused, failed, lines in parallel.run(partial(_run, simplify), seeds, study.n_jobs):
        counts.update([*failed, "failed" if failed else "refused" if refused else "passed"])
        if lines:
            print("\n".join(lines), flush=True)
    rows = [
        ["Drawn", len(seeds)],
        ["Refused clearly", counts["refused"]],
        ["Passed every check", counts["passed"]],
        *([f"Failed `{check}`", counts[check]] for check in ("fit", *checks.CHECKS)),
    ]
    study.publish("studies/generated.md", "generated", ["Models", "Count"], rows)
    return counts["failed"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.generated", description=__doc__)
    parser.add_argument("start", type=int, nargs="?", default=SEEDS.start, help="the first seed")
    parser.add_argument("stop", type=int, nargs="?", default=SEEDS.stop, help="one past the last")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--simplify", action="store_true", help="find each fault's plainest model")
    arguments = parser.parse_args()
    chosen = range(arguments.start, arguments.stop)
    # Only the whole range rewrites the manual's table.
    study = Study(arguments.jobs, share=float(chosen == SEEDS))
    raise SystemExit(main(study, chosen, arguments.simplify) > 0)
