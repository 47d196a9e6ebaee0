"""Coverage of default bands and intervals, and the level and power of tests."""

import numpy as np

from benchmarks.designs import DESIGNS, VIOLATIONS, logistic, with_curves
from benchmarks.report import covers, model, percent

ALL = DESIGNS | VIOLATIONS
PAPERS = list(DESIGNS)[:6]


def _sizes(design):
    return (1500,) if design == "Zhang" else (30, 100)


def _coverage(design, size, options, seed):
    frame = ALL[design](size, seed)
    res = model(frame).fit(**options)
    limits = res.conf_int()
    found = {
        f"param {n}": limits.loc[n, 0] <= v <= limits.loc[n, 1]
        for n, v in frame.attrs["params"].items()
    }
    for name, truth in frame.attrs["curves"].items():
        found[f"band {name}"], found[f"width {name}"] = covers(res, name, truth)
    return found


def _row(study, label, design, size, runs, **options):
    found = study.run(_coverage, runs, design, size, options)
    bands, params = (
        ", ".join(map(percent, found.filter(like=k).to_numpy().T)) for k in ("band", "param")
    )
    return [
        label,
        size,
        len(found),
        bands,
        f"{found.filter(like='width').to_numpy().mean():.2f}",
        params,
    ]


def coverage(study):
    header = ["Design", "Clusters", "Runs", "Bands, %", "Mean width", "Constants, %"]
    rows = [
        _row(study, d, d, size, 1000 if d in PAPERS else 500) for d in DESIGNS for size in _sizes(d)
    ]
    study.publish("accuracy.md", "coverage", header, rows)
    rows = [_row(study, d, d, size, 500) for d in VIOLATIONS for size in _sizes(d)]
    rows.append(
        _row(
            study,
            "Very unequal clusters, bootstrap",
            "Very unequal clusters",
            30,
            500,
            cov_type="bootstrap",
        )
    )
    rows.append(
        _row(study, "Sun, Zhang and Tong, kernel", "Sun, Zhang and Tong", 100, 500, method="kernel")
    )
    study.publish("accuracy.md", "violations", header, rows)


def _with_curve(design, size, seed, curve):
    """A sample whose last curve is replaced, and that curve's name."""
    if design == "Zhang":
        truth = {
            "x1": lambda u: np.sin(2 * np.pi * u),
            "x2": curve,
            "x3": lambda u: 2,
            "x4": lambda u: 1,
        }
        frame = logistic(truth, size, seed)
        frame.attrs["formula"] = "y ~ 0 + vc(x1 + x2, u) + x3 + x4"
        return frame, "x2"
    frame = ALL[design](size, seed)
    name = list(frame.attrs["curves"])[-1]
    return with_curves(frame, **{name: curve}), name


def _rejections(design, size, height, seed):
    single = design.startswith("Cai")
    frame, name = _with_curve(
        design, size, seed, lambda u: height * np.cos(u if single else 2 * np.pi * u)
    )
    res = model(frame).fit()
    found = {"zero": res.test_zero(name).pvalue, "constant": res.test_constant(name).pvalue}
    if single:
        # A flat link has no direction, so linearity is tested on a sloping one.
        res = model(_with_curve(design, size, seed, lambda u: u + height * np.cos(u))[0]).fit()
    return found | {"linear": res.test_linear(name).pvalue}


def tests(study):
    rows = []
    for design in (*PAPERS[:5], "Skewed index with ties", "Very unequal clusters"):
        for size in _sizes(design):
            runs = 1000 if design in PAPERS else 500
            level = study.run(_rejections, runs, design, size, 0.0) < 0.05
            power = (
                study.run(_rejections, 100, design, size, 0.3) < 0.05 if design in PAPERS else []
            )
            cells = [
                ", ".join(map(percent, f.to_numpy().T)) if len(f) else "" for f in (level, power)
            ]
            rows.append([design.removesuffix(", exp"), size, len(level), *cells])
    study.publish(
        "accuracy.md", "tests", ["Design", "Clusters", "Runs", "Level, %", "Power, %"], rows
    )


def main(study):
    coverage(study)
    tests(study)
