"""Binary random-intercept models against GPBoost. Each job is one whole fit with its errors."""

import contextlib
import io

import numpy as np
import pandas as pd
import patsy

import semivc

SPLINES = "z + bs(u, df=9) + x:bs(u, df=10, include_intercept=True)"


def sample(rows=100_000, clusters=10_000):
    rng = np.random.default_rng(1)
    g, u, (x, z) = rng.integers(clusters, size=rows), rng.random(rows), rng.normal(size=(2, rows))
    eta = np.sin(2 * np.pi * u) + x * np.cos(np.pi * u) + z / 2 + rng.normal(size=clusters)[g]
    return pd.DataFrame({"y": (rng.logistic(eta) > 0) * 1.0, "x": x, "z": z, "u": u, "g": g})


def laplace(d):
    """GPBoost's own model: fixed splines, Laplace's approximation and model-based errors."""
    model = semivc.model(f"y ~ {SPLINES} + (1|g)", d, family="binomial")
    return str(model.fit(integration="laplace", cov_type="model").summary())


def defaults(d):
    """Tuned curves, quadrature and robust errors."""
    return str(semivc.model("y ~ vc(1 + x, u) + z + (1|g)", d, family="binomial").fit().summary())


def gpboost(d, summary=True):
    """Its summary computes the standard errors, which take about as long as the fit."""
    from gpboost import GPModel

    model = GPModel(group_data=d.g.to_numpy(), likelihood="bernoulli_logit", num_parallel_threads=1)
    model.fit(d.y.to_numpy(), np.asarray(patsy.dmatrix(SPLINES, d)))
    if summary:
        with contextlib.redirect_stdout(io.StringIO()):
            model.summary()
    return model
