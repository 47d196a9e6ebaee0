import numpy as np
import pytest
from numpy.testing import assert_allclose

from semivc import DataError
from semivc.core.groupings import Grouping
from semivc.covariance.mixed.layout import EffectLayout
from semivc.covariance.mixed.system import EffectSystem


def grouping(codes):
    return Grouping(np.unique(codes, return_inverse=True)[1])


@pytest.mark.parametrize(
    ("names", "widths", "chain"),
    [
        (["a"], [3], [0]),
        (["a", "ab", "abc"], [2, 1, 2], [2, 1, 0]),
        (["b", "a"], [2, 2], [1]),
        (["a", "b", "ab", "c"], [1, 2, 1, 1], [2, 0]),
        (["a", "ab", "ac"], [1, 1, 1], [1, 0]),
    ],
)
@pytest.mark.parametrize("pair_cost", [0, 1e9])
def test_system_agrees_with_dense_algebra(names, widths, chain, pair_cost, monkeypatch):
    monkeypatch.setattr("semivc.covariance.mixed.system._PAIR_COST", pair_cost)
    monkeypatch.setattr("semivc.core.linalg._CHUNK_CELLS", 200)
    rng = np.random.default_rng(0)
    labels = dict(zip("abc", rng.integers(0, [[7], [5], [3]], (3, 150))))
    factors = [grouping(sum(labels[c] * 10**i for i, c in enumerate(name))) for name in names]
    layout = EffectLayout(factors, widths)
    # Signs, so that many cross-products cancel to exactly zero.
    system = EffectSystem(layout, rng.choice([-1.0, 1.0], (150, sum(widths))))
    u, eye = system.matrix.toarray(), np.eye(layout.size)
    inverse = np.linalg.inv(eye + u.T @ u)
    assert layout.chain == chain
    assert system.logdet == pytest.approx(np.linalg.slogdet(np.eye(150) + u @ u.T)[1])
    assert_allclose(system.solve(eye), inverse, atol=1e-12)
    assert_allclose(
        (system.solved_rows(system.matrix) * system.u).sum(axis=1), np.diag(u @ inverse @ u.T)
    )
    for at, blocks in zip(layout.split(np.arange(layout.size)), system.blocks()):
        assert_allclose(
            blocks.transpose(2, 0, 1), inverse[at[:, :, None], at[:, None, :]], atol=1e-12
        )
    white = np.eye(150) - u @ system.backward(system.forward(u.T), shifted=True)
    assert_allclose(white @ (np.eye(150) + u @ u.T) @ white.T, np.eye(150), atol=1e-11)


def test_too_many_crossed_levels_are_refused():
    rows = np.arange(40_000)
    with pytest.raises(DataError, match=r"7,001 crossed random effects.*limit is 6,000"):
        EffectLayout([grouping(rows // 4), grouping(rows % 7001)], [1, 1])
