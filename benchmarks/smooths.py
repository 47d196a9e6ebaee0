"""Uneven visits, a sharp peak, cyclic curves and surfaces, beside mgcv and gamm4."""

import time
from functools import partial

import numpy as np
import pandas as pd

import semivc
from benchmarks import designs, peers
from benchmarks.report import mean, model, rate, ratio

PAGE = "studies/smooths.md"


def _truth(frame, name, points):
    return frame.attrs["curves"][name](*points.to_numpy().T)


def _points(frame):
    """Where errors are measured: 101 points over the data or a period, or 15 by 15."""
    if "v" in frame:
        axis = np.linspace(0.02, 0.98, 15)
        return pd.DataFrame({"u": np.repeat(axis, 15), "v": np.tile(axis, 15)})
    end = frame.u.min() + 365 if "period" in frame.attrs["formula"] else frame.u.max()
    return pd.DataFrame({"u": np.linspace(frame.u.min(), end, 101)})


def _ours(design, names, seed):
    frame = design(seed)
    res, points, found = model(frame).fit(), _points(frame), {}
    errors = [res.curves(points)[name].to_numpy() - _truth(frame, name, points) for name in names]
    for name in names:
        band = res.band(name)
        truth, width = _truth(frame, name, band.index.to_frame()), band.upper - band.lower
        found[f"band {name}"] = ((band.lower <= truth) & (truth <= band.upper)).all()
    return found | {
        "error": np.mean(np.square(errors)),
        "width": width.mean(),
        "widest": width.max(),
    }


def _theirs(design, names, peer, seeds):
    """The peer's error, and its widest interval if it gives one, a row a run."""
    frames = {seed: design(seed) for seed in seeds}
    both = {seed: pd.concat([pd.DataFrame(dict(f)), _points(f)]) for seed, f in frames.items()}
    found = peers.mgcv(peer, both, "smooths.R")
    truth = [[_truth(frames[s], n, _points(frames[s])) for n in names] for s in found.index]
    errors = found.filter(like="curve") - np.reshape(truth, (len(found), -1))
    return found.filter(["widest"]).assign(error=(errors**2).mean(axis=1))


def _seeded(design, stream, seed):
    """Each row of a table has its own random numbers, so that its errors are its own."""
    return design(seed=[stream, seed])


def _coverage(found):
    return ", ".join(map(rate, found.filter(like="band").to_numpy().T))


def visits(study):
    rows = []
    for schedule in designs.SCHEDULES:
        for jitter, size in ((0, 12), (0.05, 12), (0.05, 30), (0, 100), (0.05, 100)):
            design = partial(designs.uneven_visits, schedule, jitter, size)
            design = partial(_seeded, design, len(rows))
            found = study.run(_ours, 300, design, ["Intercept"])
            theirs = _theirs(design, ["Intercept"], "visits", study.seeds(20))
            label = [schedule, "jittered" if jitter else "exact", size]
            figures = [ratio(found[key], theirs[key]) for key in ("widest", "error")]
            rows.append([*label, _coverage(found), mean(found.width), *figures])
    header = ["Design", "Times", "Subjects", "Band, %", "Mean width"]
    study.publish("accuracy.md", "visits", [*header, "Widest / gamm4", "Error / gamm4"], rows)


def _against(study, label, design, names, rivals, runs, paired):
    found = study.run(_ours, runs, design, names)
    theirs = [_theirs(design, names, peer, study.seeds(paired)).error for peer in rivals]
    ratios = [ratio(found.error, error) for error in theirs]
    return [label, len(found), _coverage(found), mean(found.width), mean(found.error), *ratios]


def kinds(study):
    header = ["Runs", "Bands, %", "Mean width", "Error"]
    rows = [
        _against(study, n, partial(designs.flat_and_peak, n), ["x2"], ["k = 20", "ad"], runs, 40)
        for n, runs in ((30, 1000), (100, 400))
    ]
    study.publish("accuracy.md", "peak", ["Clusters", *header, "/ k = 20", '/ bs="ad"'], rows)
    rows = [
        _against(study, n, partial(designs.seasons, n), ["Intercept", "x"], ["cc"], 500, 100)
        for n in (30, 100)
    ]
    study.publish(PAGE, "cyclic", ["Clusters", *header, '/ bs="cc"'], rows)
    rows = []
    for stream, shape in enumerate(designs.SURFACES):
        design = partial(_seeded, partial(designs.surface, shape, 100), stream)
        rows.append(_against(study, shape, design, ["Intercept"], ["te", "te, k = 8"], 300, 40))
    study.publish(PAGE, "surfaces", ["Design", *header, "/ te", "/ te, k = 8"], rows)


def timing(study):
    """A surface on 100,000 rows: seconds to build, fit and summarise."""
    frame = designs.surface("Hills", int(12_500 * min(study.share, 1)), seed=0)

    def seconds(formula):
        start = time.process_time()
        str(semivc.model(formula, frame).fit().summary())
        return time.process_time() - start

    formulas = ("y ~ x + s(u, v)", frame.attrs["formula"])
    ours = [min(seconds(formula) for _ in range(3)) for formula in formulas]
    theirs = peers.mgcv("time", {0: frame}, "smooths.R").iloc[0]
    header = ["semivc", "semivc, random intercept", "bam", "bam, k = 9", "bam, k = 9, discrete"]
    study.publish(PAGE, "surface time", header, [[f"{s:.2f} s" for s in (*ours, *theirs)]])


def main(study):
    visits(study)
    kinds(study)
    timing(study)
