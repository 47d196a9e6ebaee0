"""Seeded property tests: changes of the data move results only as theory says."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semivc
from tests.helpers import CLASSES, assert_same, sample

pytestmark = [
    pytest.mark.parametrize("method", ["spline", "kernel", "published"]),
    pytest.mark.parametrize("kind", CLASSES),
]
quick = settings(max_examples=3, deadline=None, derandomize=True, database=None)
seeds, scales = st.integers(0, 100), st.sampled_from([1000.0, -0.001, 7.3, -1.0])
shifts = st.sampled_from([1990.0, -3.5, 40.0])
# The single index's iteration stops at a small fraction of a standard error.
TOLERANCE = {"VaryingCoefficient": 1e-5, "PartialLinear": 1e-5, "SingleIndex": 2e-3}


def fit(kind, data, method):
    return semivc.model(CLASSES[kind], data).fit(method)


@quick
@given(
    seeds,
    st.sampled_from([lambda g: 977 * g % 41 - 20, lambda g: "id" + g.astype(str), pd.Categorical]),
)
def test_row_order_and_cluster_labels(kind, method, seed, relabel):
    d = sample(seed)
    changed = d.assign(g=relabel(d.g)).sample(frac=1, random_state=seed)
    a, b = fit(kind, d, method), fit(kind, changed, method)
    assert_same(a, b, TOLERANCE[kind])
    assert b.fittedvalues.index.equals(changed.index)
    for random_effects in (False, True):
        assert_allclose(
            b.predict(None, random_effects).sort_index(),
            a.predict(None, random_effects),
            atol=TOLERANCE[kind],
        )


@quick
@given(seeds, scales, shifts)
def test_affine_response(kind, method, seed, scale, shift):
    d, tolerance = sample(seed), TOLERANCE[kind]
    a, b = fit(kind, d, method), fit(kind, d.assign(y=shift + scale * d.y), method)
    assert_allclose((b.fittedvalues - shift) / scale, a.fittedvalues, atol=tolerance)
    assert_allclose(
        [b.bse["z"] / abs(scale), b.scale / scale**2, b.bandwidth],
        [a.bse["z"], a.scale, a.bandwidth],
        rtol=tolerance,
    )
    assert_allclose(b.cov_re / scale**2, a.cov_re, rtol=tolerance, atol=tolerance)
    assert_allclose(b.tidy("tests").p_linear, a.tidy("tests").p_linear, atol=10 * tolerance)


@quick
@given(seeds, scales, shifts)
def test_affine_covariates(kind, method, seed, scale, shift):
    d, tolerance = sample(seed), TOLERANCE[kind]
    a, b = (
        fit(kind, d, method),
        fit(kind, d.assign(x=scale * (d.x + shift), z=scale * (d.z - shift)), method),
    )
    assert_allclose(b.fittedvalues, a.fittedvalues, atol=10 * tolerance)
    assert_allclose(
        [b.params["z"] * scale, b.bse["z"] * abs(scale)],
        [a.params["z"], a.bse["z"]],
        rtol=10 * tolerance,
    )
    if kind == "VaryingCoefficient":
        assert_allclose(b.band("x").se * abs(scale), a.band("x").se, rtol=1e-3)
        assert b.test_constant("x").pvalue == pytest.approx(a.test_constant("x").pvalue, abs=1e-3)


@quick
@given(seeds, scales.map(abs), shifts)
def test_affine_index(kind, method, seed, scale, shift):
    d, tolerance = sample(seed), TOLERANCE[kind]
    a, b = fit(kind, d, method), fit(kind, d.assign(u=shift + scale * d.u, w=scale * d.w), method)
    assert_allclose(b.bandwidth, scale * a.bandwidth, rtol=tolerance)
    assert_allclose(b.curves(), a.curves(), atol=tolerance)
    assert_allclose(b.params, a.params, atol=tolerance)
    assert_allclose(b.bse, a.bse, rtol=tolerance)
