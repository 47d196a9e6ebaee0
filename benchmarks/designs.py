"""Simulation designs: the papers', two unlike theirs, and violations of the working model.

Each is a function of a seed that returns a frame whose attrs hold the formula and the truth.
"""

from functools import partial

import numpy as np
import pandas as pd

from semivc import datasets


def _frame(columns, **attrs):
    frame = pd.DataFrame(columns)
    frame.attrs.update({"options": {}, "params": {}, **attrs})
    return frame


def skewed_ties(n_groups=100, seed=None):
    """A right-skewed index in whole years, a dummy, and a random intercept."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), rng.integers(2, 13, n_groups))
    u = np.minimum(np.floor(rng.gamma(1.3, 6, len(g))), 30)
    x1, x2 = rng.integers(0, 2, len(g)), rng.standard_normal(len(g))
    curves = {"Intercept": lambda u: np.log1p(u / 2), "x1": lambda u: 1.5 * np.exp(-u / 6)}
    y = curves["Intercept"](u) + x1 * curves["x1"](u) + 0.5 * x2
    y += rng.normal(0, 0.8, n_groups)[g] + rng.standard_normal(len(g))
    return _frame(
        {"y": y, "x1": x1, "x2": x2, "u": u, "g": g},
        formula="y ~ vc(1 + x1, u) + x2 + (1|g)",
        params={"x2": 0.5},
        curves=curves,
        cov_re=[[0.64]],
        scale=1.0,
    )


def flat_and_peak(n_groups=100, seed=None):
    """A flat curve beside a sharp peak, with correlated covariates."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), 8)
    u, (x1, other, x3) = rng.random(len(g)), rng.standard_normal((3, len(g)))
    x2 = 0.5 * x1 + np.sqrt(0.75) * other
    curves = {"x1": lambda u: 1 + 0 * u, "x2": lambda u: 2 * np.exp(-(((u - 0.4) / 0.07) ** 2))}
    y = x1 + x2 * curves["x2"](u) - x3 + rng.standard_normal(n_groups)[g]
    y += rng.standard_normal(len(g))
    return _frame(
        {"y": y, "x1": x1, "x2": x2, "x3": x3, "u": u, "g": g},
        formula="y ~ vc(x1 + x2, u) + x3 + (1|g)",
        params={"Intercept": 0.0, "x3": -1.0},
        curves=curves,
        cov_re=[[1.0]],
        scale=1.0,
    )


def violated(kind, n_groups=100, seed=None):
    """The 2007 curves, constants within and between clusters, and one broken assumption."""
    rng = np.random.default_rng(seed)
    sizes = np.full(n_groups, 7)
    if kind == "unequal":
        sizes = np.clip(np.rint(rng.lognormal(1.4, 1.1, n_groups)), 1, 150).astype(int)
    g = np.repeat(np.arange(n_groups), sizes)
    u, (x1, x2, x3, noise) = rng.random(len(g)), rng.standard_normal((4, len(g)))
    x4, intercept, slope = rng.standard_normal((3, n_groups))[:, g]
    formula, options = "y ~ vc(x1 + x2, u) + x3 + x4 + (1|g)", {}
    if kind == "heavy":
        noise, intercept = (
            rng.standard_t(3, len(g)) / 3**0.5,
            rng.standard_t(3, n_groups)[g] / 3**0.5,
        )
    elif kind == "heteroskedastic":
        noise *= (0.4 + 1.2 * u) * np.sqrt((1 + x1**2) / 2)
    elif kind in ("omitted slope", "independence"):
        noise += 0.7 * slope * x1
    if kind == "independence":
        formula, options = "y ~ vc(x1 + x2, u) + x3 + x4", {"groups": "g"}
    curves = {"x1": lambda u: np.sin(2 * np.pi * u), "x2": lambda u: np.cos(2 * np.pi * u)}
    y = x1 * curves["x1"](u) + x2 * curves["x2"](u) + x3 + 0.5 * x4 + intercept + noise
    return _frame(
        {"y": y, "x1": x1, "x2": x2, "x3": x3, "x4": x4, "u": u, "g": g},
        formula=formula,
        options=options,
        params={"x3": 1.0, "x4": 0.5},
        curves=curves,
    )


def misjudged_serial(n_groups=100, seed=None):
    """ARMA(1,1) errors under an exchangeable working correlation."""
    frame = datasets.simulate_cai_jin_wang(n_groups, seed, link="sin", rho=0.85)
    frame.attrs["options"] = {"groups": "g", "cov_struct": "exchangeable"}
    return frame


# Visit times, the mean curve, and the standard deviations of the subjects and of the noise.
SCHEDULES = {
    "Drug level": (
        [0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24],
        lambda u: 10 * (np.exp(-0.08 * u) - np.exp(-1.8 * u)),
        (0.7, 0.7),
    ),
    "Growth": (
        [0, 1, 2, 3, 6, 9, 12, 18, 24, 36, 48, 60],
        lambda u: 75 - 25 * np.exp(-u / 6) + 0.6 * u,
        (2.0, 1.2),
    ),
    "Follow-up": (
        [0, 1, 2, 4, 8, 12, 26, 52],
        lambda u: 12 + 8 * np.exp(-u / 4) + 0.04 * u,
        (3.0, 3.0),
    ),
    "Late hump": (
        [0, 1, 2, 3, 4, 6, 9, 12, 18, 24, 36],
        lambda u: 3 * np.exp(-(((u - 16) / 9) ** 2)),
        (1.0, 1.0),
    ),
}


def uneven_visits(schedule, jitter, n_groups=30, seed=None):
    """Visits that are dense at first and sparse later, each off by up to `jitter` of its time."""
    rng, (times, curve, (between, within)) = np.random.default_rng(seed), SCHEDULES[schedule]
    g = np.repeat(np.arange(n_groups), len(times))
    u = np.tile(times, n_groups) * rng.uniform(1 - jitter, 1 + jitter, len(g))
    y = curve(u) + rng.normal(0, between, n_groups)[g] + rng.normal(0, within, len(g))
    return _frame({"y": y, "u": u, "g": g}, formula="y ~ s(u) + (1|g)", curves={"Intercept": curve})


def seasons(n_groups=60, seed=None):
    """A lopsided yearly cycle and a seasonal coefficient, on days spread over three years."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), 8)
    u, x = rng.uniform(0, 3 * 365, len(g)), rng.standard_normal(len(g))
    curves = {
        "Intercept": lambda u: np.exp(np.cos(2 * np.pi * (u - 30) / 365)),
        "x": lambda u: 1 + 0.5 * np.sin(2 * np.pi * u / 365),
    }
    y = curves["Intercept"](u) + x * curves["x"](u)
    y += rng.normal(0, 0.8, n_groups)[g] + rng.standard_normal(len(g))
    return _frame(
        {"y": y, "x": x, "u": u, "g": g},
        formula="y ~ vc(1 + x, u, period=365) + (1|g)",
        curves=curves,
    )


SURFACES = {
    "Hills": lambda u, v: (
        2.0 * np.exp(-(((u - 0.25) / 0.3) ** 2) - ((v - 0.3) / 0.35) ** 2)
        + 1.4 * np.exp(-(((u - 0.7) / 0.25) ** 2) - ((v - 0.8) / 0.3) ** 2)
    ),
    "Ridges": lambda u, v: np.sin(2 * np.pi * u) * (0.5 + v) + v,
    "Waves": lambda u, v: np.sin(3 * u + 2 * v) + np.cos(5 * v),
}


def surface(shape, n_groups=100, seed=None):
    """A surface over the unit square, with a constant and a random intercept."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), 8)
    (u, v), x = rng.random((2, len(g))), rng.standard_normal(len(g))
    y = SURFACES[shape](u, v) + 0.5 * x + rng.normal(0, 0.8, n_groups)[g]
    y += rng.normal(0, 0.7, len(g))
    return _frame(
        {"y": y, "x": x, "u": u, "v": v, "g": g},
        formula="y ~ s(u, v) + x + (1|g)",
        params={"x": 0.5},
        curves={"Intercept": SURFACES[shape]},
    )


DESIGNS = {
    "Sun, Zhang and Tong": datasets.simulate_sun_zhang_tong,
    "Sun, Li and Zhang": datasets.simulate_sun_li_zhang,
    "Zhang": datasets.simulate_zhang,
    "Chen and Jin": datasets.simulate_chen_jin,
    "Cai, Jin and Wang, exp": datasets.simulate_cai_jin_wang,
    "Cai, Jin and Wang, sin": partial(datasets.simulate_cai_jin_wang, link="sin"),
    "Skewed index with ties": skewed_ties,
    "Flat curve and sharp peak": flat_and_peak,
}
VIOLATIONS = {
    "Random slope left out": partial(violated, "omitted slope"),
    "Working independence": partial(violated, "independence"),
    "Exchangeable for ARMA, single index": misjudged_serial,
    "Heteroskedastic errors": partial(violated, "heteroskedastic"),
    "t(3) errors and effects": partial(violated, "heavy"),
    "Very unequal clusters": partial(violated, "unequal"),
}


def with_curves(frame, **curves):
    """The same Gaussian sample, with some true curves replaced."""
    frame, truth = frame.copy(), dict(frame.attrs["curves"])
    for name, curve in curves.items():
        if name == "link":
            u = sum(frame[z] * frame.attrs["params"][z] for z in ("z1", "z2", "z3"))
        else:
            u = frame["u" if "u" in frame else "t"]
        x = 1 if name in ("Intercept", "link") else frame[name.split(":")].prod(axis=1)
        frame["y"] += x * (curve(u) - truth[name](u))
        truth[name] = curve
    frame.attrs["curves"] = truth
    return frame


def logistic(curves, nobs=1500, seed=None):
    """Zhang's design with any true coefficients for x1 to x4, all offered as varying."""
    frame = datasets.simulate_zhang(nobs, seed)
    eta = sum(frame[name] * curve(frame["u"]) for name, curve in curves.items())
    frame["y"] = (np.random.default_rng([seed, 1]).logistic(size=nobs) < eta).astype(int)
    frame.attrs.update(curves=curves, params={}, formula="y ~ 0 + vc(x1 + x2 + x3 + x4, u)")
    return frame
