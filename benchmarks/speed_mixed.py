"""Mixed models without curves, beside mixedlm-rs and GPBoost. Every tool has its own defaults.

`python -m benchmarks.speed_mixed` prints the times, and takes the numbers of the jobs to run.
"""

import contextlib
import io
import sys
import time
import warnings

import numpy as np
import pandas as pd

import semivc

SLOPES, CROSSED = "y ~ x + z + (x|g)", "y ~ x + z + (1|a) + (1|b)"


def slopes_sample(rows, seed):
    """Ten rows a level, with a correlated random intercept and slope."""
    rng = np.random.default_rng(seed)
    g, (x, z, noise) = np.arange(rows) // 10, rng.standard_normal((3, rows))
    effects = rng.multivariate_normal([0, 0], [[1, 0.15], [0.15, 0.25]], rows // 10)[g]
    y = 1 + x + z / 2 + effects[:, 0] + x * effects[:, 1] + noise
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g})


def crossed_sample(seed):
    rng = np.random.default_rng(seed)
    (a, b), (x, z) = rng.integers(0, [[3000], [1000]], (2, 80_000)), rng.normal(size=(2, 80_000))
    eta = x / 2 - z / 2 + rng.normal(size=3000)[a] + rng.normal(0, 0.7, 1000)[b]
    return pd.DataFrame({"y": (rng.logistic(eta) > 0) * 1.0, "x": x, "z": z, "a": a, "b": b})


def ours(formula, d, **options):
    res = semivc.model(formula, d, **options).fit()
    str(res.summary())
    return res


def mixedlm(d):
    import mixedlm_rs

    res = mixedlm_rs.mixedlm("y ~ x + z", d, groups="g", re_formula="~x").fit()
    str(res.summary())
    return res.fe_params


def gpboost(d):
    from gpboost import GPModel

    model = GPModel(group_data=d[["a", "b"]], likelihood="bernoulli_logit", num_parallel_threads=1)
    model.fit(d.y.to_numpy(), np.column_stack([np.ones(len(d)), d.x, d.z]))
    with contextlib.redirect_stdout(io.StringIO()):
        model.summary()
    return np.ravel(model.get_coef(std_err=False))


def in_turn(our_job, their_job, samples):
    """Each tool's median processor time, as they take turns on each sample. The coefficients must
    agree to a tenth of a standard error on the median sample."""
    times, gaps = [], []
    for d in samples:
        start = time.process_time()
        res = our_job(d)
        middle = time.process_time()
        coef = their_job(d)
        times.append([middle - start, time.process_time() - middle])
        gaps.append(np.abs((res.params - np.asarray(coef)) / res.bse).max())
    assert np.median(gaps) < 0.1, gaps
    return tuple(np.median(times, axis=0))


def slopes(rows, repeats):
    samples = (slopes_sample(rows, seed) for seed in range(repeats))
    return in_turn(lambda d: ours(SLOPES, d), mixedlm, samples)


def crossed():
    samples = map(crossed_sample, range(3))
    return in_turn(lambda d: ours(CROSSED, d, family="binomial"), gpboost, samples)


# The job, the peer, and the pair of timings.
JOBS = [
    ("Random slopes, 180 rows, new data each time", "mixedlm-rs", lambda: slopes(180, 101)),
    ("The same, 100,000 rows", "mixedlm-rs", lambda: slopes(100_000, 15)),
    ("Binary, 3,000 levels crossed with 1,000, 80,000 rows", "GPBoost", crossed),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for label, peer, job in [JOBS[int(k)] for k in sys.argv[1:]] or JOBS:
        mine, theirs = job()
        print(f"{label}: {mine:.3g} s, {peer} {theirs:.3g} s, ratio {mine / theirs:.2f}")
