"""Errors of each method, and of mgcv on the same data sets, beside the papers' figures."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.designs import DESIGNS
from benchmarks.report import mean, model, ratio
from semivc.core import parallel

METHODS = ("published", "kernel", "default", "mgcv")
# design: (runs, the paper's own settings, its printed figures)
PLAN = {
    "Sun, Zhang and Tong": (
        200,
        {"bandwidth": 0.15},
        {"s11": 0.097, "s12": 0.076, "s22": 0.089, "scale": 0.008},
    ),
    "Sun, Li and Zhang": (
        200,
        {},
        {
            "MISE": 0.43,
            "x1:z1": 0.00016,
            "z1": 0.00001,
            "s11": 0.0007,
            "s12": 0.00026,
            "s22": 0.00057,
            "scale": 0.00001,
        },
    ),
    "Zhang": (
        200,
        {"bandwidth": 0.2, "pilot_bandwidth": 0.2},
        {"MISE": 0.0375, "x3": 0.018, "x4": 0.007},
    ),
    "Chen and Jin": (100, {}, {}),
    "Skewed index with ties": (100, {}, {}),
    "Flat curve and sharp peak": (100, {}, {}),
}


def _grid(frame):
    u = frame["u" if "u" in frame else "t"]
    return np.linspace(u.min(), u.max(), 101)


def _errors(frame, curves, params, cov_re, scale):
    """Squared errors; `curves` has a row for each curve, at 101 points over the data."""
    truth, grid = frame.attrs, _grid(frame)
    errors = {"MISE": np.mean((curves - [f(grid) for f in truth["curves"].values()]) ** 2)}
    errors |= {name: (b - value) ** 2 for b, (name, value) in zip(params, truth["params"].items())}
    if "cov_re" in truth:
        squares = (np.reshape(cov_re, np.shape(truth["cov_re"])) - truth["cov_re"]) ** 2
        errors |= {
            f"s{a + 1}{b + 1}": squares[a, b] for a, b in zip(*np.triu_indices(len(squares)))
        }
        errors["scale"] = (scale - truth["scale"]) ** 2
    return errors


def _ours(design, seed):
    frame, found = DESIGNS[design](seed=seed), {}
    settings = {
        "published": {"method": "published", **PLAN[design][1]},
        "kernel": {"method": "kernel"},
        "default": {},
    }
    for method, options in settings.items():
        res = model(frame).fit(cov_type="CR0", **options)
        curves = res.curves(at=_grid(frame))[list(frame.attrs["curves"])]
        params = res.params[list(frame.attrs["params"])]
        errors = _errors(frame, curves.to_numpy().T, params, res.cov_re, res.scale)
        found |= {f"{method} {name}": value for name, value in errors.items()}
    return found


def _mgcv(design, seeds):
    frames, rows = {seed: DESIGNS[design](seed=seed) for seed in seeds}, {}
    for seed, row in peers.mgcv(design, frames).iterrows():
        curves, params, cov_re = (
            row.filter(like=k).to_numpy() for k in ("curve", "param", "cov_re")
        )
        rows[seed] = _errors(
            frames[seed], curves.reshape(-1, 101), params, cov_re, row.get("scale")
        )
    return pd.DataFrame(rows).T.add_prefix("mgcv ")


def main(study):
    curves, others = [], []
    for design, (runs, _, printed) in PLAN.items():
        parts = np.array_split(study.seeds(runs), 2)
        theirs = pd.concat(parallel.run(partial(_mgcv, design), parts, study.n_jobs))
        found = study.run(_ours, runs, design).join(theirs, how="inner")
        for name in (column.removeprefix("mgcv ") for column in theirs):
            figures = [mean(found[f"{method} {name}"]) for method in METHODS]
            row = [
                f"{printed[name]:.5f}".rstrip("0") if name in printed else "",
                *figures,
                ratio(found[f"default {name}"], found[f"mgcv {name}"]),
            ]
            if name == "MISE":
                curves.append([design, len(found), *row])
            elif printed:
                others.append([design, name, *row])
    header = ["Paper", "Published", "Kernel", "Default", "mgcv", "Default / mgcv"]
    study.publish("accuracy.md", "curves", ["Design", "Runs", *header], curves)
    study.publish("accuracy.md", "parameters", ["Design", "Parameter", *header], others)
