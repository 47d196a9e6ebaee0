import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import semivc

CD4 = "cd4 ~ vc(1 + precd4, visit) + const(smoke + age) + (visit|id)"
HUGE = 1e8
# One formula for each model class, on the columns of `sample`.
CLASSES = {
    "VaryingCoefficient": "y ~ vc(1 + x, u) + z + (1|g)",
    "PartialLinear": "y ~ s(u) + x + z + (1|g)",
    "SingleIndex": "y ~ si(u + w) + x + z + (1|g)",
}


def sample(seed=0, clusters=40):
    """Unbalanced clusters with a curve, a varying slope, a factor and a random intercept."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), rng.integers(3, 10, clusters))
    n = len(g)
    u, w, t = rng.random((3, n))
    x, z, noise = rng.standard_normal((3, n))
    y = 2 * np.sin(2 * (u + 0.5 * w)) + x * np.cos(2 * u) + z + 0.4 * noise
    y += rng.normal(0, 0.5, clusters)[g]
    f = rng.choice(["a", "b", "c"], n)
    return pd.DataFrame({"y": y, "x": x, "z": z, "u": u, "w": w, "t": 5 * t, "f": f, "g": g})


def fit_design(frame, **options):
    """Fit a simulated frame with its own formula and options."""
    return semivc.model(frame.attrs["formula"], frame, **frame.attrs["options"]).fit(**options)


def assert_same(a, b, rtol=1e-6):
    """Two results have the same estimates, errors, curves and bands."""
    assert (a.nobs, a.n_groups) == (b.nobs, b.n_groups)
    assert_allclose(a.params, b.params, rtol=rtol, atol=rtol)
    assert_allclose(a.bse, b.bse, rtol=rtol)
    assert_allclose([a.scale, a.bandwidth], [b.scale, b.bandwidth], rtol=rtol)
    assert_allclose(a.curves(), b.curves(), rtol=rtol, atol=rtol)
    bands = [res.band(res.curves().columns[-1]) for res in (a, b)]
    assert_allclose(*bands, rtol=rtol, atol=max(rtol, 1e-5))
