"""The default curve's error on many shapes, over that of mgcv with an ample basis."""

import itertools

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.report import model, ratio

ROWS, RUNS = 400, 40


def _bump(u, place, width):
    return np.exp(-0.5 * ((u - place) / width) ** 2)


def _cycles(count):
    return lambda u: np.sin(2 * np.pi * count * u)


def _walk(u):
    path = np.random.default_rng(0).standard_normal(300).cumsum()
    return np.interp(u, np.linspace(0, 1, 300), path) / path.std() * 0.7


SHAPES = {
    "Flat": lambda u: 0 * u,
    "Line": lambda u: 2 * u,
    "Near line": lambda u: 2 * u + 0.1 * np.sin(2 * np.pi * u),
    "Gentle bend": lambda u: (u - 0.3) ** 2,
    "Parabola": lambda u: 8 * (u - 0.5) ** 2,
    "Logarithm": lambda u: 0.6 * np.log(u + 0.02),
    "Late rise": lambda u: 2 * np.exp(8 * (u - 1)),
    "Sigmoid": lambda u: np.tanh(12 * (u - 0.5)),
    "One cycle": _cycles(1),
    "Three cycles": _cycles(3),
    "Six cycles": _cycles(6),
    "Twelve cycles": _cycles(12),
    "Trend and ripple": lambda u: 2 * u**2 + 0.3 * _cycles(10)(u),
    "Damped cycles": lambda u: 1.5 * np.exp(-3 * u) * _cycles(5)(u),
    "Rising chirp": lambda u: np.sin(12 * np.pi * u**2),
    "Falling chirp": lambda u: np.sin(12 * np.pi * (1 - u) ** 2),
    "Doppler": lambda u: 2.5 * np.sqrt(u * (1 - u)) * np.sin(2.4 * np.pi / (u + 0.2)),
    "Step": lambda u: 1.5 * (u > 0.4),
    "Blocks": lambda u: 1.0 * (u > 0.15) - 1.6 * (u > 0.35) + 1.2 * (u > 0.7),
    "Kink": lambda u: 3 * np.abs(u - 0.4),
    "Narrow peak": lambda u: 2 * _bump(u, 0.3, 0.02),
    "Two peaks": lambda u: 1.5 * _bump(u, 0.2, 0.03) + _bump(u, 0.65, 0.12),
    "Late hump": lambda u: 1.5 * _bump(u, 0.7, 0.08),
    "Random walk": _walk,
}
# These played no part in the choice of the method.
FRESH_SHAPES = {
    "Cubic": lambda u: 12 * (u - 0.2) * (u - 0.5) * (u - 0.9),
    "Root": lambda u: 2 * np.sqrt(u),
    "Nine cycles": _cycles(9),
    "Two harmonics": lambda u: 0.7 * _cycles(2)(u) + 0.4 * _cycles(7)(u),
    "Sawtooth": lambda u: 2 * (3 * u % 1),
    "Plateau": lambda u: np.clip(8 * (u - 0.25), 0, 1.5),
    "Notch": lambda u: u - 1.5 * _bump(u, 0.55, 0.03),
    "Burst": lambda u: 1.2 * _bump(u, 0.4, 0.12) * _cycles(8)(u),
}
INDICES = {"even": lambda rng: rng.random(ROWS), "skewed": lambda rng: rng.beta(1, 3, ROWS)}
NOISES = (0.3, 1.0)


def sample(shape, index, noise, seed):
    rng, curve = np.random.default_rng(seed), (SHAPES | FRESH_SHAPES)[shape]
    u = INDICES[index](rng)
    u = (u - u.min()) / np.ptp(u)
    frame = pd.DataFrame({"u": u, "truth": curve(u)})
    frame["y"] = frame.truth + noise * rng.standard_normal(ROWS)
    frame.attrs.update(formula="y ~ s(u)", options={})
    return frame


def _error(shape, index, noise, seed):
    frame = sample(shape, index, noise, seed)
    return {"error": np.mean((model(frame).fit().fittedvalues - frame.truth) ** 2)}


def _table(study, name, shapes):
    cells, rows, ratios = [(index, noise) for index in INDICES for noise in NOISES], [], []
    for shape in shapes:
        rows.append([shape])
        runs = list(itertools.product(cells, study.seeds(RUNS)))
        frames = {k: sample(shape, *cell, seed) for k, (cell, seed) in enumerate(runs)}
        errors = peers.mgcv("Shape", frames).error.loc[list(frames)].to_numpy()
        for cell, theirs in zip(cells, map(pd.Series, errors.reshape(len(cells), -1))):
            ours = study.run(_error, RUNS, shape, *cell).error
            rows[-1].append(ratio(ours, theirs))
            ratios.append(ours.mean() / theirs.mean())
    means = np.exp(np.log(ratios).reshape(-1, len(cells)).mean(axis=0))
    rows.append(["Geometric mean", *(f"{value:.2f}" for value in means)])
    header = ["Shape", *(f"{index.capitalize()}, noise {noise}" for index, noise in cells)]
    study.publish("studies/shapes.md", name, header, rows)


def main(study):
    _table(study, "shapes", SHAPES)
    _table(study, "fresh shapes", FRESH_SHAPES)
