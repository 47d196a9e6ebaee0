"""The shortcuts that keep cost in step with sizes other than the rows change no number."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import semivc
from semivc.core import linalg
from semivc.core.clusters import Clusters
from semivc.core.options import Options
from semivc.covariance.exchangeable import Exchangeable
from semivc.inference import margins
from semivc.selection import criteria
from semivc.selection.search import search
from semivc.selection.target import Target


def frame(clusters=60, size=8):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(clusters), size)
    (x, z, v, noise), u = rng.standard_normal((4, len(g))), rng.random(len(g))
    y = np.sin(4 * u) * x + z / 2 + rng.normal(size=clusters)[g] + noise
    counts = rng.poisson(np.exp(y / 2)) * (rng.random(len(g)) > 0.2)
    d = pd.DataFrame({"y": y, "x": x, "z": z, "v": v, "u": u, "g": g, "counts": counts})
    t, f = np.tile(np.arange(size), clusters), rng.permutation(len(g)) % 6
    return d.assign(t=t, f=f, hit=y > 0, w=1 + u, life=np.exp(-y), grade=np.digitize(y, [-1, 0, 1]))


def peak(job):
    tracemalloc.start()
    try:
        return job(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("rho", [-0.15, 0.0, 0.9999])
def test_exchangeable_errors_come_from_the_cholesky_factor(rho):
    found = Exchangeable(Clusters(np.array([6])), rho).correlated(np.eye(6))
    assert_allclose(found, np.linalg.cholesky(rho + (1 - rho) * np.eye(6)), atol=1e-10)


@pytest.mark.parametrize(
    "options", [{"cov_struct": "exchangeable"}, {"cov_struct": "ar1", "time": "t"}]
)
def test_long_clusters_are_simulated_without_a_square_matrix(options):
    res = semivc.model("y ~ z", frame(12, 6000), groups="g", **options).fit()
    drawn, used = peak(res.simulate)
    assert len(drawn) == 72_000 and used < 6000**2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("formula", "options", "fitting"),
    [
        ("y ~ vc(x, u) + z + v + (1|g)", {"weights": "w"}, {}),
        ("y ~ vc(x, u) + z + v + fe(g) + fe(t)", {"weights": "w"}, {}),
        ("y ~ si(x + z) + v", {}, {}),
        ("hit ~ z + v + (1|g)", {"family": "binomial"}, {"integration": "pql"}),
        ("counts ~ z + v + fe(g)", {"family": "poisson"}, {}),
        ("grade ~ vc(x, u) + z + v + (1|g)", {"family": "ordinal"}, {}),
        ("counts ~ z + v", {"family": "negbin", "inflation": "v", "dispersion": "x"}, {}),
        ("Surv(life, hit) ~ z + v + (1|g)", {}, {}),
    ],
)
def test_the_score_and_hessian_are_the_derivatives_of_loglike(formula, options, fitting):
    res = semivc.model(formula, frame(), **options).fit(**fitting)
    se = res.bse.to_numpy()
    away, zero = res.params.to_numpy() + se / 2, np.zeros(len(se))

    def loglike(step):
        return res.model.loglike(away + se * step, res)

    score = approx_fprime(zero, loglike, 1e-3, centered=True)
    assert_allclose(res.model.score(away, res) * se, score, atol=1e-3)
    hessian = res.model.hessian(away, res) * np.outer(se, se)
    assert_allclose(hessian, approx_hess(zero, loglike, 0.01), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("groups", [3, 30])
def test_shares_are_stacked_for_each_category(groups):
    rng = np.random.default_rng(0)
    shares, slopes = (
        rng.random((groups, 50)) * (rng.random((groups, 50)) < 0.1),
        rng.random((50, 4)),
    )
    found = margins._stacked(sparse.csc_matrix(shares), slopes) @ np.eye(50)
    assert_allclose(found, np.vstack([shares @ np.diag(own) for own in slopes.T]))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_search_scores_each_candidate_as_it_would_alone(n_jobs):
    model = semivc.model("y ~ 0 + vc(x + z + v, u) + (1|g)", frame())
    rule = criteria.criterion(Target(model._design, None), Options())
    alone = [rule(c).total for size in range(4) for c in itertools.combinations(range(3), size)]
    found = search(model._design, Options(n_jobs=n_jobs), "exhaustive", 0.05)
    assert_allclose(sorted(trial.score for trial in found.trials), sorted(alone), atol=1e-3)


@pytest.mark.parametrize("cov_type", ["model", "robust", "bootstrap"])
def test_pairs_do_not_depend_on_how_many_are_taken_at_a_time(cov_type, monkeypatch):
    res = semivc.model("y ~ s(u) + C(f) + (1|g)", frame()).fit(cov_type=cov_type)

    def tables():
        means = res.marginal_means("f").pairwise().summary_frame()
        return res.t_test_pairwise("C(f)").result_frame.astype(float), means

    whole = tables()
    monkeypatch.setattr(linalg, "_CHUNK_CELLS", 1)
    for found, wanted in zip(tables(), whole):
        assert_allclose(found, wanted, rtol=1e-6)


def test_pairs_need_little_more_memory_than_their_contrasts():
    d = frame(400).assign(f=np.arange(3200) % 200)
    res = semivc.model("y ~ s(u) + C(f)", d).fit()
    tests, used = peak(lambda: res.t_test_pairwise("C(f)"))
    assert used < 2 * tests.contrasts.nbytes
    used = peak(lambda: res.marginal_means("f").pairwise().summary_frame())[1]
    assert used < 2 * tests.contrasts.nbytes
