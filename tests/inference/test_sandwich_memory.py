import tracemalloc

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import semivc
from semivc.inference.errors.sandwich import _Shared


def model(levels, clusters, rows):
    rng = np.random.default_rng(0)
    f, g = rng.integers(0, [[levels], [clusters]], (2, rows))
    d = pd.DataFrame({"y": rng.normal(size=rows), "f": f, "g": g})
    return semivc.model("y ~ C(f)", d, groups="g")


def test_factors_kept_apart_give_the_degrees_of_freedom_of_their_product(monkeypatch):
    mixed = model(12, 60, 360)  # Clusters lie on both sides of the choice, at six rows.
    found = mixed.fit()
    monkeypatch.setattr(_Shared, "of", lambda g, y: _Shared(y.swapaxes(1, 2) @ g, None))
    whole = mixed.fit()
    assert_allclose(found.df_params, whole.df_params, rtol=1e-9)
    assert_allclose(found.f_test(np.eye(12)[1:]).pvalue, whole.f_test(np.eye(12)[1:]).pvalue)


def test_a_wide_factor_does_not_keep_a_square_for_each_cluster():
    wide = model(150, 800, 4000)
    tracemalloc.start()
    wide.fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 800 * 150**2
