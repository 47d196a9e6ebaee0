import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import semivc
from semivc.core import parallel
from tests.helpers import CLASSES, sample


def bootstrap(**options):
    return semivc.model(CLASSES["VaryingCoefficient"], sample()).fit(
        cov_type="bootstrap", **options
    )


@pytest.mark.parametrize("method", ["spline", "kernel", "published"])
@pytest.mark.parametrize("formula", CLASSES.values())
def test_close_to_the_sandwich(formula, method):
    model = semivc.model(formula, sample(1, 100))
    res, want = model.fit(method, cov_type="bootstrap"), model.fit(method)
    name = res.curves().columns[-1]
    assert res.params.equals(want.params)
    assert_allclose(res.bse, want.bse, rtol=0.1)
    assert_allclose(
        np.ptp(res.conf_int().to_numpy(), axis=1),
        np.ptp(want.conf_int().to_numpy(), axis=1),
        rtol=0.15,
    )
    widths = [(b.upper - b.lower).median() for b in (res.band(name), want.band(name))]
    assert widths[0] == pytest.approx(widths[1], rel=0.15)


def test_draws_equal_literal_refits():
    d = sample(2, 12)
    model = semivc.model("y ~ x", d, groups="g")
    draws = model.fit(cov_type="bootstrap", n_boot=100, seed=5)._fit.uncertainty.draws
    design = model._design
    x, codes = design.x.constant, design.clusters.codes
    bread = np.linalg.inv(x.T @ x)
    resid = design.endog - x @ bread @ x.T @ design.endog
    values, vectors = np.linalg.eigh(
        np.eye(len(x)) - x @ bread @ x.T * np.equal.outer(codes, codes)
    )
    adjusted = vectors / np.sqrt(values) @ vectors.T @ resid

    def se(r):
        return np.sqrt((design.clusters.sum(x @ bread * r[:, None]) ** 2).sum(axis=0))

    webb = np.sqrt([0.5, 1, 1.5] * 2) * np.repeat([-1, 1], 3)
    for b, signs in enumerate(np.random.default_rng([5, 0]).choice(webb, (12, 100)).T):
        errors = signs[codes] * adjusted
        assert_allclose(draws.errors[b], bread @ x.T @ errors)
        assert_allclose(draws.ratios[b], se(errors - x @ bread @ x.T @ errors) / se(resid))


def blas_threads(_):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def run_all(n_jobs):
    model = semivc.model("y ~ vc(1 + x + z, u) + (1|g)", sample())
    assert set.union(*parallel.run(blas_threads, range(4), n_jobs)) == {1}
    return bootstrap(n_jobs=n_jobs).band("x"), model.select("exhaustive", n_jobs=n_jobs).table


def test_workers_change_nothing_and_leave_blas_as_it_was():
    with threadpool_limits(2, "blas"):  # from one thread, a limit left behind would not show
        before = blas_threads(None)
        for one, two in zip(run_all(1), run_all(2)):
            assert one.equals(two)
        assert blas_threads(None) == before


@pytest.mark.parametrize("method", ["kernel", "published"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_workers_change_nothing_in_other_methods(method, family):
    d = sample()
    if family == "binomial":
        d["y"] = d.y > d.y.median()
    model = semivc.model("y ~ vc(1 + x, u) + z", d, groups="g", family=family)
    one, two = (model.select(method=method, bandwidth=0.5, n_jobs=n).table for n in (1, 2))
    assert one.equals(two)
    one, two = (model.fit(method, bandwidth=0.5, cov_type="bootstrap", n_jobs=n) for n in (1, 2))
    assert one.band("x").equals(two.band("x"))


def test_on_a_dask_cluster():
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        remote = run_all(-1)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 4
    for one, two in zip(run_all(1), remote):
        assert one.equals(two)
