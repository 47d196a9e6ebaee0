"""What the tuning constants do: each is switched off, or moved both ways, on the same samples."""

from contextlib import nullcontext
from functools import partial
from unittest import mock

import numpy as np

import semivc
from benchmarks import designs
from benchmarks.curve_tests import EFFECTS, growth
from benchmarks.report import mean, model, rate, ratio
from semivc.engine.penalty import detail
from semivc.estimators import basis_size
from semivc.inference import components, tests
from semivc.smoothing import bases, curvature, surface
from semivc.smoothing.kernel import ruler
from semivc.smoothing.smooth import Smooth

PAGE = "studies/constants.md"
CURVES = {
    "Cosine": partial(designs.DESIGNS["Sun, Zhang and Tong"], 30),
    "Peak": partial(designs.flat_and_peak, 30),
    "Drug level": partial(designs.uneven_visits, "Drug level", 0.05, 12),
    "Late hump": partial(designs.uneven_visits, "Late hump", 0, 30),
}
VISITS = {name: CURVES[name] for name in ("Drug level", "Late hump")}
SURFACES = {shape: partial(designs.surface, shape, 50) for shape in designs.SURFACES}

# The owner of a constant, its name, and the values that it is tried at.
BANDS = [
    (curvature, "_FIELD_ODDS", [1e-9, 0.1]),
    (curvature, "_WINDOW_ODDS", [1e-9, 0.2]),
    (Smooth, "least_df", [0]),
    (bases, "_GAP_RATIO", [np.inf]),
]
PRIOR = [
    (curvature, "_LENGTH", [0.075, 0.3]),
    (curvature, "_NUGGET", [0.01, 1000]),
    (curvature, "_ODDS", [1e-9, 1]),
    (curvature, "_MILDER_ODDS", [(0, 0)]),
    (curvature, "_LOG_OFFSETS", [np.array([0.08])]),
    (curvature, "_BULGES", [7, 25]),
    (curvature, "_HEIGHT", [3, 12]),
    (curvature, "_WIDTH", [0.04, 0.16]),
    (curvature, "_FIELD_ODDS", [1e-9, 0.1]),
    (curvature, "_WINDOW_ODDS", [1e-9, 0.2]),
    (curvature.CurvaturePrior, "tilt", [0]),
    (basis_size, "_START_SIZE", [10, 40]),
    (detail, "_FULL_SHARE", [np.inf]),
]
SURFACE_PRIOR = [
    (surface, "_FIELD_ODDS", [0]),
    (surface, "_RANGES", [3]),
    (surface, "_POWERS", [(1,)]),
    (surface, "_LEAST_WEIGHT", [0]),
]
SURFACE_BANDS = [(surface.Surface, "least_df", [4])]
KERNEL = [(ruler, "_UNEVEN", [np.inf]), (ruler, "_GAP_NODES", [1])]
TESTS = [
    (components, "_WIGGLE_DF", [1.5, 6]),
    (tests, "_SHARES", [{n: (1 / n,) * n for n in (1, 2, 3)}]),
]


def _settings(constants):
    """A context that makes each change, by its label. The first changes nothing."""
    settings = {"None": nullcontext()}
    for owner, name, values in constants:
        for value in values:
            shown = "equal" if isinstance(value, dict) else value
            settings[f"`{name}` = {shown}"] = mock.patch.object(owner, name, value)
    return settings


def _outcomes(design, constants, method, bands, seed):
    """The squared error of the design's last curve, or its band, under each setting."""
    frame, found = design(seed=seed), {}
    name, truth = list(frame.attrs["curves"].items())[-1]
    built = model(frame)
    for label, setting in _settings(constants).items():
        with setting:
            res = built.fit(method)
            table = res.band(name) if bands else res.curves()
        values = truth(*table.index.to_frame().to_numpy().T)
        if bands:
            found[f"covers {label}"] = ((table.lower <= values) & (values <= table.upper)).all()
            found[f"width {label}"] = (table.upper - table.lower).mean()
        else:
            found[f"error {label}"] = np.mean((table[name] - values) ** 2)
    return found


def _relative(found, figure, label):
    """A figure with no change, and otherwise its ratio to that."""
    values, default = found[f"{figure} {label}"], found[f"{figure} None"]
    if label == "None":
        return mean(values)
    return "same" if np.allclose(values, default, rtol=1e-6, atol=0) else ratio(values, default)


def band_table(study, name, cases, constants, runs, method="spline"):
    found = [study.run(_outcomes, runs, case, constants, method, True) for case in cases.values()]
    rows = [
        [label, *(f"{rate(f[f'covers {label}'])}; {_relative(f, 'width', label)}" for f in found)]
        for label in _settings(constants)
    ]
    study.publish(PAGE, name, ["Change", *cases], rows)


def error_table(study, name, cases, constants, runs):
    found = [study.run(_outcomes, runs, c, constants, "spline", False) for c in cases.values()]
    rows = [
        [label, *(_relative(f, "error", label) for f in found)] for label in _settings(constants)
    ]
    study.publish(PAGE, name, ["Change", *cases], rows)


def _rejections(effect, seed):
    res = semivc.model("y ~ vc(1 + x, u) + (u|g)", growth(30, True, effect, seed)).fit()
    found = {}
    for label, setting in _settings(TESTS).items():
        with setting:
            found[label] = res.test_zero("x").pvalue < 0.05
    return found


def rejection_table(study):
    found = [study.run(_rejections, 600 if e == "None" else 200, e) for e in EFFECTS]
    rows = [[label, *(rate(f[label]) for f in found)] for label in _settings(TESTS)]
    study.publish(PAGE, "tests", ["Change", "No effect", *list(EFFECTS)[1:]], rows)


def main(study):
    band_table(study, "bands", CURVES, BANDS, 200)
    error_table(study, "prior", CURVES, PRIOR, 50)
    rejection_table(study)
    error_table(study, "surfaces", SURFACES, SURFACE_PRIOR, 20)
    band_table(study, "surface bands", {"Hills": SURFACES["Hills"]}, SURFACE_BANDS, 60)
    band_table(study, "kernel", VISITS, KERNEL, 40, "kernel")
