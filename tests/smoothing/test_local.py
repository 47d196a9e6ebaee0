import numpy as np
import pytest
from numpy.testing import assert_allclose

from semivc.core.clusters import Clusters
from semivc.smoothing.kernel.kernels import kernel_named
from semivc.smoothing.kernel.local import LocalSmoother
from tests.reference import dense


def problem(n):
    rng = np.random.default_rng(0)
    u, x = 2000 + rng.beta(1, 3, n), np.column_stack([np.ones(n), rng.normal(5, 1, n)])
    return u, x, rng.uniform(0.5, 2, n), rng.standard_normal(n)


@pytest.mark.parametrize("name", ["epanechnikov", "tricube"])
def test_running_sums_stay_exact_over_many_rows(name):
    u, x, w, y = problem(100_000)
    values, full = LocalSmoother(u, x, w, (w * y)[:, None], kernel_named(name)).fit(u, 0.1)
    rows = np.argsort(u)[[0, 33_333, 70_001, -1]]
    assert full.all()
    assert_allclose(
        values[rows, :, 0],
        [dense.local_rows(x, u, u[j], 0.1, w, name) @ y for j in rows],
        atol=1e-8,
    )


@pytest.mark.parametrize("sizes", [[1, 1, 4, 4, 9, 30, 100], [2, 310, 350]])
def test_leaving_out_a_cluster_equals_refitting(sizes):
    clusters = Clusters(np.array(sizes))
    u, x, w, y = problem(sum(sizes))
    fitted, _ = LocalSmoother(u, x, w, (w * y)[:, None], kernel_named("quartic")).left_out(
        clusters, 0.6
    )
    for j in range(0, len(u), 7):
        others = w * (clusters.codes != clusters.codes[j])
        assert fitted[j, 0] == pytest.approx(
            x[j] @ dense.local_rows(x, u, u[j], 0.6, others, "quartic") @ y, abs=1e-8
        )
