import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import semivc
from semivc import datasets
from semivc.core.options import Options
from semivc.estimators import spline
from semivc.published import zhang
from semivc.selection import criteria
from semivc.selection.target import Target
from semivc.smoothing.kernel.kernels import kernel_named
from tests.estimators.test_sun import moderator_blocks
from tests.helpers import assert_same, sample
from tests.reference import dense

ZHANG = "y ~ 0 + vc(x1 + x2 + x3 + x4, u)"
CLUSTER = "y ~ 0 + vc(x1:z1 + z1 + x2:z1 + x1:z2 + x2:z2 + z2, u) + (0 + x1 + x2|g)"


@pytest.mark.parametrize("search", ["backward", "exhaustive", "discrepancy", "test"])
def test_each_search_finds_the_papers_constants(search):
    chosen = semivc.model(ZHANG, datasets.simulate_zhang(seed=1), family="binomial").select(search)
    assert (chosen.varying, chosen.constant) == (["x1", "x2"], ["x3", "x4"])
    assert chosen.formula == "y ~ 0 + vc(x1 + x2, u) + x3 + x4"
    assert chosen.table.chosen.sum() == 1 and (search != "exhaustive" or len(chosen.table) == 16)
    assert "Varying: x1, x2. Constant: x3, x4." in chosen.summary().as_text()
    assert len(chosen.plot().axes[0].get_yticklabels()) == len(chosen.table)
    d = datasets.simulate_sun_li_zhang(seed=2)
    chosen = semivc.model(CLUSTER, d).select(search)
    assert set(chosen.constant) == {"x1:z1", "z1"}
    assert_same(chosen.results, semivc.model(chosen.formula, d).fit())


@pytest.mark.parametrize("method", ["kernel", "published"])
def test_kernel_methods(method):
    chosen = semivc.model(CLUSTER, datasets.simulate_sun_li_zhang(seed=2)).select(
        method=method, bandwidth=0.15
    )
    # The bowl x1:z2 varies weakly, and a single bandwidth does not always find it.
    assert set(chosen.constant) - {"x1:z2"} == {"x1:z1", "z1"} and chosen.results.method == method
    chosen = semivc.model(ZHANG, datasets.simulate_zhang(seed=1), family="binomial").select(
        method=method, bandwidth=0.08
    )
    assert {"x1", "x2"} <= set(chosen.varying) and len(chosen.constant) > 0


@pytest.mark.parametrize("method", ["spline", "kernel", "published"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize("groups", [None, "g"])
def test_when_all_vary_and_when_none_does(method, family, groups):
    d, rng = sample(3, 80), np.random.default_rng(3)
    draw = {
        "gaussian": lambda e: rng.normal(e, 0.4),
        "poisson": lambda e: rng.poisson(np.exp(e)),
        "gamma": lambda e: rng.gamma(8, np.exp(e)),
    }[family]
    options = {} if method == "spline" else {"bandwidth": 0.15}
    for eta, varying in [
        (1 + 0.3 * d.x, []),
        (1 + np.cos(5 * d.u) + 0.7 * d.x * np.sin(5 * d.u), ["Intercept", "x"]),
    ]:
        chosen = semivc.model(
            "y ~ vc(1 + x, u)", d.assign(y=draw(eta)), family=family, groups=groups
        ).select(method=method, **options)
        assert chosen.varying == varying == list(chosen.results.curves())
        assert chosen.formula == ("y ~ vc(1 + x, u)" if varying else "y ~ x")
        assert chosen.results.plot().axes


@pytest.mark.parametrize("level", ["b", "bc"])
def test_formula_keeps_the_coding_of_a_factor(level):
    d = sample(4, 150)
    d["y"] = (
        3 * d.f.isin(list(level)) * np.sin(6 * d.u)
        + d.t
        + np.random.default_rng(4).normal(0, 0.5, len(d))
    )
    chosen = semivc.model("y ~ vc(1 + f, u) + offset(t) + (1|g)", d).select()
    refit = semivc.model(chosen.formula, d).fit()
    assert list(refit.curves()) == chosen.varying == [f"f[T.{k}]" for k in level]
    assert list(refit.params.index) == chosen.constant


def test_second_baseline_that_is_flat_is_dropped():
    d = sample(5, 100).assign(y=lambda d: np.sin(6 * d.u) + d.z)
    chosen = semivc.model("y ~ s(u) + s(w) + x", d).select()
    assert chosen.formula == "y ~ s(u) + x" and chosen.constant == ["s(w)"]


def test_too_large_a_search_is_refused():
    d = sample().assign(k=lambda d: d.index % 14)
    with pytest.raises(semivc.SemivcError, match=r"16,384 models.*search='backward'"):
        semivc.model("y ~ vc(C(k), u)", d).select("exhaustive")


def test_progress_bar(capsys):
    model = semivc.model("y ~ vc(1 + x, u)", sample())
    model.select()
    assert capsys.readouterr().err == ""
    model.select(progress=True)
    assert "Models: 100%" in capsys.readouterr().err


def test_evidence_is_the_dense_restricted_likelihood():
    d = sample(6, 20).assign(y=lambda d: d.y + 2 * d.x * d.u)
    design = semivc.model("y ~ vc(x, u) + z", d)._design
    rule = criteria.criterion(Target(design, None), Options())
    matrix, y = (
        spline.prepare(design, Options(), spline.starting_size(design, Options()))[0],
        design.endog,
    )
    columns = matrix @ rule.space.matrix
    x, random = columns[:, rule.space.order == 0], columns[:, rule.space.order == 2]

    def deviance(log_ratio):
        v = np.eye(len(y)) + np.exp(log_ratio) * random @ random.T
        weighted = np.linalg.solve(v, x).T
        rss = y @ np.linalg.solve(v, y - x @ np.linalg.solve(weighted @ x, weighted @ y))
        return (
            (len(y) - 3) * np.log(rss)
            + np.linalg.slogdet(v)[1]
            + np.linalg.slogdet(weighted @ x)[1]
        )

    gain = deviance(-np.inf) - optimize.minimize_scalar(deviance, bounds=(-5, 12)).fun
    assert rule(()).total - rule((0,)).total == pytest.approx(gain - rule.charges[0], abs=1e-4)


def test_a_wrong_covariance_does_not_make_constants_vary():
    kept = []
    for seed in range(30):
        d, rng = sample(seed, 60), np.random.default_rng([seed, 1])
        d["u"] = d.groupby("g").u.transform("first")
        d["y"] = (
            d.x * rng.normal(1, 1, 60)[d.g] + rng.normal(0, 1, 60)[d.g] + rng.normal(0, 0.5, len(d))
        )
        kept.append(len(semivc.model("y ~ vc(1 + x, u)", d, groups="g").select().varying))
    assert np.mean(kept) / 2 < 0.1


def test_kernel_deletion_equals_refitting():
    d = sample(6, 20)
    design = semivc.model("y ~ vc(1 + x + z, u) + (1|g)", d)._design
    rule = criteria.criterion(Target(design, None), Options(bandwidth=1e8))
    x = np.column_stack([design.x.varying, design.x.varying[:, :2] * design.x.index])
    codes, y = design.clusters.codes, design.endog
    precision = np.linalg.inv(
        np.eye(len(y)) + rule.linear.covariance.state()[0][0, 0] * np.equal.outer(codes, codes)
    )
    want = []
    for i in range(20):
        out, weighted = codes == i, x.T @ (precision * (codes != i))
        error = (y - x @ np.linalg.solve(weighted @ x, weighted @ y))[out]
        want.append(error @ precision[np.ix_(out, out)] @ error)
    assert_allclose(rule((0, 1)).losses, want, rtol=1e-6)


def test_criterion_16_against_refitting():
    d = datasets.simulate_sun_li_zhang(50, seed=7)
    design = semivc.model(CLUSTER, d)._design
    rule = criteria.criterion(Target(design, None), Options(method="published", bandwidth=0.4))
    kept = tuple(j for j, name in enumerate(design.terms.varying) if name in d.attrs["curves"])
    y, f, x, u, z, g = moderator_blocks(d)
    want = []
    for i in range(50):
        out = g == i
        refit = dense.sun_li_zhang(*(a[~out] for a in (y, f, x, u, z, g)), 0.32, 0.4)
        error = y[out] - f[out] @ refit["b"] - (x[out] * refit["curves"](u[out])).sum(axis=1)
        want.append(
            error
            @ np.linalg.solve(
                dense.mixed_covariance(z[out], g[out], refit["scale"], refit["cov_re"]), error
            )
        )
    ours = rule(kept).losses[np.argsort(np.argsort(np.bincount(g), kind="stable"))]
    assert ours.mean() == pytest.approx(np.mean(want), rel=0.03)
    assert np.corrcoef(ours, want)[0, 1] > 0.995


@pytest.mark.parametrize("size", [1, 4])
def test_criterion_3_1_against_refitting(size):
    d = datasets.simulate_zhang(400, seed=8).assign(
        u=lambda d: d.u.round(1), g=lambda d: d.index // size
    )
    design = semivc.model(d.attrs["formula"], d, family="binomial", groups="g")._design
    fitted, deleted = zhang.predictors(design, kernel_named("epanechnikov"), 0.35, 0.35)
    y, f, x, u = design.endog, design.x.constant, design.x.varying, design.x.index[:, 0]
    want = []
    for i in range(24 // size):
        out = design.clusters.codes == i
        b, curves = dense.zhang(
            y[~out], f[~out], x[~out], u[~out], 0.35, 0.35, sm.families.Binomial(), u[out]
        )
        want += list(f[out] @ b + (x[out] * curves).sum(axis=1))
    # One Newton step recovers nearly all of the change that deletion makes.
    assert np.linalg.norm(deleted[:24] - want) < 0.1 * np.linalg.norm(fitted[:24] - want)


@pytest.mark.parametrize(
    ("name", "formula", "family", "varying"),
    [
        (
            "contraception",
            "use ~ vc(1 + urban, age) + livch + (1|district)",
            "binomial",
            ["Intercept"],
        ),
        (
            "melanoma",
            "deaths ~ s(uvb) + offset(np.log(expected)) + (1|region)",
            "poisson",
            ["Intercept"],
        ),
    ],
)
def test_real_data(name, formula, family, varying):
    chosen = semivc.model(formula, datasets.load(name), family=family).select()
    assert chosen.varying == varying and chosen.results.converged
    assert chosen.results.plot().axes
