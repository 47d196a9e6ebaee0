"""What every basis must do. An entry in KINDS is enough to put it through these."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from semivc import storage
from semivc.core.design import Domain
from semivc.core.options import Options
from semivc.smoothing.kinds import KINDS

DOMAINS = [Domain((0,)), Domain((0,), period=1.0), Domain((0, 1))]


@pytest.fixture(params=KINDS, ids=lambda kind: kind.__name__)
def case(request):
    domain = next((domain for domain in DOMAINS if request.param.serves(domain)), None)
    assert domain, "Add a domain that this kind serves to DOMAINS."
    points = domain.points(np.random.default_rng(0).random((300, 2)))
    return request.param.build(points, domain, 12, Options()), points


def test_functions_sum_to_one_and_match_their_sparse_entries(case):
    basis, points = case
    (columns, values), dense = basis.entries(points), np.zeros((len(points), basis.size))
    np.add.at(dense, (np.arange(len(points))[:, None], columns), values)
    assert_allclose(basis.matrix(points), dense, atol=1e-12)
    assert_allclose(dense.sum(axis=1), 1)


def test_slopes_agree_with_differences(case):
    basis, points = case
    if basis.dimension > 1:
        pytest.skip("It has no one derivative.")
    for order in (0, 1):
        up, down = (basis.matrix(points[:50] * 0.9 + 0.05 + h, order) for h in (1e-6, -1e-6))
        found = basis.matrix(points[:50] * 0.9 + 0.05, order + 1)
        assert_allclose(found, (up - down) / 2e-6, rtol=1e-4, atol=1e-3)


def test_level_slopes_and_wiggles_span_the_basis(case):
    parts, size = case[0].parts(), case[0].size
    whole = np.column_stack([np.ones(size), parts.slopes, parts.wiggles])
    assert np.linalg.matrix_rank(whole) == whole.shape[1] == size
    assert_allclose(parts.penalties.sum(axis=0), 1)


def test_weights_between_tabulated_points_sum_to_one(case):
    basis = case[0]
    nodes = basis.nodes(basis.extent)
    assert len(nodes) == basis.n_nodes
    assert_allclose(basis.between(nodes, case[1]).sum(axis=0), 1)


def test_it_can_be_stored(case):
    basis, points = case
    back = storage.decode(storage.encode({"basis": basis}), {}, lambda state: state["basis"])
    assert_allclose(back.matrix(points), basis.matrix(points))
