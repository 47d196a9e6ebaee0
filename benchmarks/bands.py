"""The default band beside other constructions, and beside mgcv's."""

from functools import partial
from unittest import mock

import numpy as np
from scipy import special

from benchmarks import designs, peers
from benchmarks.hard import panel, wave
from benchmarks.report import covers, mean, model, percent, rate, ratio
from semivc.inference import shapes

RUNS, RIVAL_RUNS, PEER_RUNS = 1000, 300, 100
CURVES = {
    "Flat": lambda u: 1 + 0 * u,
    "Gentle bend": lambda u: 1.8 * (u - 0.5) ** 2,
    "Wave": wave,
    "Faint wave": lambda u: 0.3 * wave(u),
    "Faint sigmoid": lambda u: 0.6 * np.tanh(12 * (u - 0.5)),
}
# These played no part in the choice of the band.
FRESH = {
    "Line": lambda u: 1 - u,
    "Cubic": lambda u: 8 * (u - 0.2) * (u - 0.5) * (u - 0.9),
    "Decay": lambda u: 1.5 * np.exp(-6 * u),
    "Kink": lambda u: 2 * np.abs(u - 0.35),
    "Notch": lambda u: u - np.exp(-(((u - 0.65) / 0.1) ** 2)),
    "Three cycles": lambda u: 0.7 * wave(3 * u),
}


def easy(shape, seed):
    """A coefficient on 60 clusters of 6."""
    curve, (_, d) = (CURVES | FRESH)[shape], panel(seed, 60)
    d["y"] = d.x * curve(d.u) + 0.5 * d.z + 0.7 * d.b + d.e
    d.attrs.update(formula="y ~ vc(x, u) + z + (1|g)", options={}, curves={"x": curve})
    return d


def _ours(shape, seed):
    frame = easy(shape, seed)
    return dict(
        zip(("covers", "width"), covers(model(frame).fit(), "x", frame.attrs["curves"]["x"]))
    )


def _theirs(study, shape):
    """Whether mgcv's band covers, and its mean width."""
    frames = {seed: easy(shape, seed) for seed in study.seeds(PEER_RUNS)}
    found = peers.mgcv("Band", frames)
    grids = [np.linspace(frames[s].u.min(), frames[s].u.max(), 101) for s in found.index]
    errors = found.filter(like="curve").to_numpy() - (CURVES | FRESH)[shape](np.array(grids))
    half = found.filter(like="half")
    return (np.abs(errors) <= half.to_numpy()).all(axis=1), 2 * half.mean(axis=1)


def widths(study):
    rows = []
    for shape in CURVES | FRESH:
        found, (held, width) = study.run(_ours, RUNS, shape), _theirs(study, shape)
        label = shape + " (fresh)" * (shape in FRESH)
        rows.append(
            [label, rate(found.covers), mean(found.width), rate(held), ratio(found.width, width)]
        )
    header = ["Curve", "Band, %", "Mean width", "mgcv's band, %", "Width / mgcv's"]
    study.publish("accuracy.md", "widths", header, rows)


def _half_width(rows, cov, df, bias=0.0):
    """That of the band which holds 95% of Gaussian paths, each moved by the worst bias."""
    sizes, axes = np.linalg.eigh(rows @ cov @ rows.T)
    root = axes[:, -30:] * np.sqrt(np.maximum(sizes[-30:], 0))
    se, paths = np.linalg.norm(root, axis=1), np.random.default_rng(0).normal(size=(30, 2000))
    critical = np.quantile(np.abs(root @ paths / se[:, None]).max(axis=0), 0.95)
    return bias - se * special.stdtrit(df + 1, special.ndtr(-critical))


def _smoothing_cov(solution):
    """Wood, Pya and Safken's first-order term for the error in the log penalties."""
    problem, log_penalty = solution.problem, solution.solver.log_penalty
    curvature, axes = np.linalg.eigh(problem.reml(log_penalty)[2] / 2)
    pulls = (problem.reference * np.exp(log_penalty))[:, None] * problem.groups
    moves = solution.space.matrix @ solution.inner @ (pulls * (solution.inner @ problem.score)).T
    # As in mgcv, a flat likelihood leaves a log penalty a variance of 10.
    return (moves @ axes / (np.maximum(curvature, 0) + 0.1)) @ (moves @ axes).T


def _worst_bias(work, own, basis, grid):
    """Armstrong and Kolesar's bound, with their rule of thumb: no curvature exceeds the greatest
    of a global quartic."""
    gram, solution = work.normal.gram, work.solution
    unit = (grid - grid.mean()) / np.ptp(grid)
    powers = np.linalg.lstsq(basis.matrix(grid), unit[:, None] ** np.arange(5), rcond=None)[0]
    score = work.normal.score[own] - gram[own] @ solution.coef + gram[own, own] @ solution.coef[own]
    quartic = powers @ np.linalg.solve(powers.T @ gram[own, own] @ powers, powers.T @ score)
    bends = np.linalg.inv(np.vstack([basis.prior.differences, basis.prior.pins]))[:, :-2]
    bias = basis.matrix(grid) @ ((solution.bread @ gram)[own, own] @ bends - bends)
    return np.abs(basis.evaluate(quartic, grid, 2)).max() * np.abs(bias).sum(axis=1)


def _rivals(design, seed):
    """Each construction's outcomes for a design's last curve."""
    frame = design(seed=seed)
    with mock.patch.object(shapes, "of_curves", wraps=shapes.of_curves) as spy:
        res = model(frame).fit()
    (built, work, meat), (name, truth) = spy.call_args.args, list(frame.attrs["curves"].items())[-1]
    j, solution, joint = built.terms.varying.index(name), work.solution, res._fit.uncertainty
    curve, own = res._fit.curves[j], work.matrix.slices[j]
    grid, basis = curve.grid(), curve.basis
    df = np.maximum(np.interp(grid, curve.df_points, joint.df[joint.df_slice(j)]), basis.least_df)
    sampling = solution.bread @ meat @ solution.bread
    bayes = sampling + (solution.problem.scale or work.scale) * solution.bias_cov()
    half = partial(_half_width, basis.matrix(grid), df=df)
    halves = {
        "Bayesian": half(bayes[own, own]),
        "With the smoothing's error": half((bayes + _smoothing_cov(solution))[own, own]),
        "Bias-aware": half(sampling[own, own], bias=_worst_bias(work, own, basis, grid)),
    }
    error = np.abs(basis.evaluate(curve.coef, grid) - truth(grid))
    found = dict(zip(("covers Default", "width Default"), covers(res, name, truth)))
    for kind, value in halves.items():
        found[f"covers {kind}"], found[f"width {kind}"] = (error <= value).all(), 2 * value.mean()
    return found


DESIGNS = {shape: partial(easy, shape) for shape in CURVES} | {
    "Sun, Zhang and Tong, 30": partial(designs.DESIGNS["Sun, Zhang and Tong"], 30),
    "Sharp peak, 30": partial(designs.flat_and_peak, 30),
    "Skewed index with ties, 30": partial(designs.skewed_ties, 30),
    "Drug level, jittered, 12": partial(designs.uneven_visits, "Drug level", 0.05, 12),
    "Late hump, exact, 12": partial(designs.uneven_visits, "Late hump", 0, 12),
}


def constructions(study):
    kinds, rows = ["Default", "Bayesian", "With the smoothing's error", "Bias-aware"], []
    for label, design in DESIGNS.items():
        found = study.run(_rivals, RIVAL_RUNS, design)
        relative = found.filter(like="width").mean() / found["width Bayesian"].mean()
        cells = [f"{percent(found[f'covers {k}'])}; {relative[f'width {k}']:.2f}" for k in kinds]
        rows.append([label, *cells])
    study.publish("studies/bands.md", "constructions", ["Design", *kinds], rows)


def main(study):
    widths(study)
    constructions(study)
