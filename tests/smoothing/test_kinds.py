"""What every kind of smooth must do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc

# Each kind's arguments, and a function that it can follow.
KINDS = {
    "u, period=1": lambda d: np.sin(2 * np.pi * d.u),
    "u, v, k=25": lambda d: np.sin(2 * np.pi * d.u) * (0.5 + d.v),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(60), 10)
    d = pd.DataFrame(rng.random((600, 2)), columns=["u", "v"]).assign(g=g, t=np.arange(600) % 10)
    d["x"], d["z"], noise = rng.standard_normal((3, 600))
    d["effect"] = KINDS[request.param](d)
    eta = d.x * d.effect + 0.5 * d.z + rng.normal(0, 0.3, 60)[g]
    d["y"], d["n"] = eta + 0.5 * noise, rng.poisson(np.exp(1 + eta / 2))
    return request.param, d


@pytest.mark.parametrize(
    ("formula", "options", "scale"),
    [
        ("y ~ {} + fe(g) + fe(t)", {}, 1),
        ("y ~ {} + (1|g) + (1|t)", {}, 1),
        ("y ~ {}", {"groups": "g", "cov_struct": "ar1", "time": "t"}, 1),
        ("n ~ {} + (1|g)", {"family": "poisson"}, 2),
    ],
)
def test_other_parts_of_the_model(case, formula, options, scale):
    index, d = case
    res = semivc.model(formula.format(f"vc(x, {index}) + z"), d, **options).fit()
    assert np.abs(scale * res.curves(d).x.to_numpy() - d.effect).mean() < 0.15
    assert res.test_constant("x").pvalue < 1e-3


def test_selection_and_saving(case, tmp_path):
    index, d = case
    res = semivc.model(f"y ~ vc(x + z, {index}) + (1|g)", d).select().results
    assert list(res.curves()) == ["x"] and "z" in res.params
    band, predicted = res.band("x"), res.predict(d)
    res.save(tmp_path / "fit", remove_data=True)
    back = semivc.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(back.band("x"), band)
    assert_allclose(back.predict(d), predicted)


def test_centred_curves_average_zero_over_their_own_rows(case):
    index, d = case
    d = d.assign(arm=np.where(d.g % 2, "a", "b"), u=d.u ** (1 + d.g % 2))
    curves = semivc.model(f"y ~ vc(arm, {index}) + fe(g)", d).fit().curves(d)
    for name, arm in zip(curves, "ab"):
        own = (d.arm == arm).to_numpy()
        assert curves[name][own].mean() == pytest.approx(0, abs=1e-10) != curves[name].mean()


@pytest.mark.parametrize(
    ("index", "size"), [("u, k=3", 3), ("u, k=7", 7), ("u, period=1, k=5", 5), ("u, v, k=16", 16)]
)
def test_k_is_the_number_of_functions(case, index, size):
    assert semivc.model(f"y ~ s({index})", case[1]).fit(penalty=0).edf == pytest.approx(size)
