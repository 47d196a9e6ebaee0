"""The search for a smoothness and a basis, where a stiff fit sees only noise."""

import numpy as np
import pandas as pd
import pytest

import semivc
from semivc.engine.penalty import detail
from semivc.smoothing.bases import spline_basis
from semivc.smoothing.penalty import RidgeProblem


def cycles(count, n=400):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"u": rng.random(n), "x": rng.standard_normal(n), "g": np.arange(n) // 8})
    d["wave"] = np.sin(2 * np.pi * count * d.u)
    return d.assign(y=d.wave + 0.3 * rng.standard_normal(n), e=0.3 * rng.standard_normal(n))


def test_tuning_finds_the_lower_of_two_minima():
    d = cycles(12)
    basis = spline_basis(np.unique(d.u), 60)
    x = basis.matrix(d.u.to_numpy()) @ np.column_stack(
        [np.ones(60), basis.sites, basis.prior.wiggles]
    )
    problem = RidgeProblem(
        x.T @ x, x.T @ d.y, d.y @ d.y, 400, np.array([[0, 0] + [1.0] * 58]), None
    )
    grid = np.linspace(-25, 7, 129)
    deviances = np.array([problem.reml(np.array([value]))[0] for value in grid])
    assert problem.reml(problem.tune(np.array([-7.0])))[0] > deviances.min() + 100
    assert problem.reml(problem.tune())[0] <= deviances.min() + 1e-6


@pytest.mark.parametrize(
    "formula",
    ["y ~ s(u)", "y ~ s(u, period=1) + (1|g)", "y ~ s(u) + fe(g)", "I(x*wave + e) ~ vc(x, u)"],
)
def test_the_default_basis_grows_to_follow_many_cycles(formula):
    assert semivc.model(formula, cycles(14)).fit().scale == pytest.approx(0.09, rel=0.25)


def test_a_basis_that_is_too_small_is_told_a_size_that_works():
    with pytest.warns(semivc.SemivcWarning, match=r"too small.*k=60") as said:
        semivc.model("y ~ s(u, k=10)", cycles(12), groups="g").fit()
    assert len(said) == 1
    assert semivc.model("y ~ s(u, k=60)", cycles(12), groups="g").fit().scale < 0.11


def test_noise_of_uneven_size_seldom_passes_for_detail():
    rng, spread = np.random.default_rng(1), np.geomspace(1, 30, 512)
    assert (
        sum(detail._size_for(spread * rng.standard_normal(512), 20) > 20 for _ in range(500)) <= 2
    )


@pytest.mark.parametrize("groups", ["g", ["unit", "g"]])
def test_the_clusters_of_an_index_are_not_taken_for_a_curve(groups):
    edf = []
    for rng in map(np.random.default_rng, range(8)):
        g, unit = np.divmod(np.arange(300), 20)
        d = {"g": g, "unit": unit, "u": g / 14, "y": rng.normal(size=15)[g] + rng.normal(size=300)}
        edf.append(semivc.model("y ~ s(u)", d, groups=groups).fit().edf)
    assert np.median(edf) < 2.5


def test_noise_in_a_thin_tail_is_not_taken_for_a_curve():
    edf = []
    for rng in map(np.random.default_rng, range(8)):
        u = rng.lognormal(size=300)
        edf.append(semivc.model("y ~ s(u)", {"u": u, "y": u * rng.normal(size=300)}).fit().edf)
    assert np.median(edf) < 4


def test_curves_that_nearly_pass_through_every_row_draw_a_warning():
    rng, u = np.random.default_rng(0), np.tile(np.arange(7.0), 8)
    d = pd.DataFrame({"u": u, "f": np.repeat(list("abcdefgh"), 7)})
    d["y"] = np.sin(1.2 * u + np.arange(56) // 7) + rng.normal(0, 0.01, 56)
    with pytest.warns(semivc.SemivcWarning, match="nearly pass through every row"):
        semivc.model("y ~ vc(0 + f, u)", d).fit()
    assert semivc.model("y ~ vc(0 + f, u, k=4)", d).fit().df_resid > 56 / 5
