"""Coverage of default bands and intervals."""

from benchmarks.designs import DESIGNS, VIOLATIONS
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


def main(study):
    coverage(study)
