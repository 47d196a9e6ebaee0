"""How often ``select`` finds which coefficients vary."""

from unittest import mock

import numpy as np

import semivc
from benchmarks.designs import logistic, with_curves
from benchmarks.report import rate
from semivc import datasets
from semivc.core.options import Options
from semivc.selection import criteria, search

SEARCHES = ("exhaustive", "backward", "discrepancy")
CLUSTER = "y ~ 0 + vc(x1:z1 + z1 + x2:z1 + x1:z2 + x2:z2 + z2, u) + (0 + x1 + x2|g)"


def _wave(level, height, phase=0.0):
    return lambda u: level + height * np.sin(2 * np.pi * u + phase)


def _zhang(heights, seed):
    """x1 to x4 have these amplitudes about the levels 0, 0, 2 and 1; the paper's are 1, 1, 0, 0."""
    levels, phases = (0, 0, 2, 1), (0, np.pi / 2, 0, 0)
    curves = {f"x{j + 1}": _wave(*parts) for j, parts in enumerate(zip(levels, heights, phases))}
    frame = logistic(curves, seed=seed)
    model = semivc.model(frame.attrs["formula"], frame, family="binomial")
    return model, {name for name, height in zip(curves, heights) if height}


def _cluster(flat, seed):
    frame = datasets.simulate_sun_li_zhang(seed=seed)
    varying = set(frame.attrs["curves"])
    if flat:
        frame, varying = with_curves(frame, **dict.fromkeys(varying, _wave(1, 0))), set()
    return semivc.model(CLUSTER, frame), varying


class _Remembered:
    """A criterion whose scores are shared by the searches on one sample."""

    def __init__(self, rule):
        self.rule, self.scores = rule, {}

    def __getattr__(self, name):
        return getattr(self.rule, name)

    def __call__(self, candidate, near):
        if candidate not in self.scores:
            self.scores[candidate] = self.rule(candidate, near)
        return self.scores[candidate]


def _right(make, argument, kinds, options, seed):
    model, truth = make(argument, seed)
    design, options, found = model._design, Options(progress=False, **options), {}
    rules = []

    def shared(*arguments):
        rules[:] = rules or [_Remembered(criteria.criterion(*arguments))]
        return rules[0]

    with mock.patch.object(search, "criterion", shared):
        for kind in kinds:
            chosen = search.search(design, options, kind, 0.01).varying
            found[kind] = {design.terms.varying[j] for j in chosen} == truth
    return found


def main(study):
    paper, everything = (1, 1, 0, 0), (*SEARCHES, "test")
    plan = [
        ("Zhang, paper", "95; 92; 81; 82"),
        (
            "Zhang, published, h = 0.03",
            _zhang,
            paper,
            SEARCHES,
            {"method": "published", "bandwidth": 0.03},
        ),
        ("Zhang, default", _zhang, paper, everything, {}),
        ("Cluster design, paper", "; 92; ; "),
        ("Cluster design, published", _cluster, False, ["backward"], {"method": "published"}),
        ("Cluster design, default", _cluster, False, ["backward", "test"], {}),
        *(
            (f"Zhang, x4 varies by {h}", _zhang, (1, 1, 0, h), ["backward"], {})
            for h in (0.25, 0.5)
        ),
        ("Zhang, all vary by 1", _zhang, (1, 1, 1, 1), ["backward"], {}),
        ("Zhang, none varies", _zhang, (0, 0, 0, 0), ["backward"], {}),
        ("Cluster design, none varies", _cluster, True, ["backward"], {}),
    ]
    rows = []
    for label, *settings in plan:
        if len(settings) == 1:
            rows.append([label, *settings[0].split("; ")])
            continue
        found = study.run(_right, 200, *settings)
        rows.append([label, *(rate(found[kind]) if kind in found else "" for kind in everything)])
    study.publish(
        "accuracy.md",
        "selection",
        ["Design and method", "Exhaustive", "Backward", "Discrepancy", "Test"],
        rows,
    )
