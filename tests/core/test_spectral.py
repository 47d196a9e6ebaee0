"""Which matrices defeat NumPy's routines depends on the processor, so here they all do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semivc
from semivc.core import spectral
from tests.helpers import sample


def give_up(monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("did not converge")

    for name in ("eigh", "svd", "pinv"):
        monkeypatch.setattr(np.linalg, name, fail)


@pytest.mark.parametrize("batch", [(), (3,), (2, 3)])
@pytest.mark.parametrize("shape", [(6, 4), (4, 6)])
def test_the_second_routines_agree_with_numpy(batch, shape, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(*batch, shape[0], 3)) @ rng.normal(size=(3, shape[1]))
    gram = x @ x.swapaxes(-1, -2)
    eigenvalues, singular = np.linalg.eigvalsh(gram), np.linalg.svd(x, compute_uv=False)
    inverse = np.linalg.pinv(x, 1e-10)
    give_up(monkeypatch)

    values, vectors = spectral.eigh(np.tril(gram))
    assert_allclose(values, eigenvalues, atol=1e-10)
    assert_allclose(vectors * values[..., None, :] @ vectors.swapaxes(-1, -2), gram, atol=1e-10)
    left, values, right = spectral.svd(x)
    assert_allclose(values, singular, atol=1e-10)
    assert_allclose(left * values[..., None, :] @ right, x, atol=1e-10)
    assert_allclose(spectral.pinv(x, 1e-10), inverse, atol=1e-10)


@pytest.mark.parametrize("decompose", [spectral.eigh, spectral.svd, spectral.pinv])
def test_a_matrix_that_is_not_finite_still_fails_as_searches_expect(decompose, monkeypatch):
    give_up(monkeypatch)
    with pytest.raises(np.linalg.LinAlgError, match="not finite"):
        decompose(np.full((3, 3), np.nan))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ vc(1 + x, u) + z + (1|g)", {}),
        ("y ~ s(u) + z", {"groups": "g", "cov_struct": "ar1", "time": "t"}),
        ("I(y > 1.5) ~ s(u) + z + (1|g)", {"family": "binomial"}),
    ],
)
def test_a_fit_survives_routines_that_do_not_converge(formula, options, monkeypatch):
    d = sample()
    usual = semivc.model(formula, d, **options).fit()
    give_up(monkeypatch)
    res = semivc.model(formula, d, **options).fit()
    assert_allclose(res.params, usual.params, rtol=1e-4)
    assert_allclose(res.bse, usual.bse, rtol=1e-4)
    assert_allclose(res.fittedvalues, usual.fittedvalues, atol=1e-4)
    assert "Curves" in str(res.summary())
