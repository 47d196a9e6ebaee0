import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import semivc
from semivc.published.fan_gijbels import transform
from tests.helpers import assert_same, sample


def test_transformation_against_statsmodels_kaplan_meier():
    rng = np.random.default_rng(1)
    y, observed = rng.exponential(size=60), rng.random(60) < 0.7
    km = SurvfuncRight(y, ~observed)
    times = np.sort(y)
    before = np.array([1.0, *km.surv_prob])[np.searchsorted(km.surv_times, times)]
    integral = np.cumsum(np.diff(times, prepend=times[0]) / before)[y.argsort().argsort()]
    ratio = (y - times[0]) / before[y.argsort().argsort()]
    usable = observed & (ratio > integral + 1e-9)
    a = np.min((integral - (y - times[0]))[usable] / (ratio - integral)[usable])
    assert_allclose(transform(y, observed), times[0] + (1 + a) * integral - a * observed * ratio)


def test_it_removes_most_of_the_bias():
    d, rng = sample(2, 3000), np.random.default_rng(2)
    truth = 5 + d.x * d.u + d.z + rng.normal(0, 0.5, len(d))
    limit = rng.uniform(2, 14, len(d))
    d["y"], d["seen"] = np.minimum(truth, limit), truth <= limit
    naive = semivc.model("y ~ vc(x, u) + z", d, groups="g").fit()
    res = semivc.model("y ~ vc(x, u) + z", d, groups="g", event="seen").fit(integration="pql")
    assert (np.abs(res.params - [5, 1]) < np.abs(naive.params - [5, 1]) / 5).all()
    assert "right-censored" in " ".join(res.summary().notes)


def test_no_censoring_changes_nothing():
    d = sample(3).assign(seen=1)
    assert_same(
        semivc.model("y ~ s(u) + z", d, event="seen").fit(), semivc.model("y ~ s(u) + z", d).fit()
    )


@pytest.mark.parametrize(("side", "sign"), [("right", 1), ("left", -1)])
def test_a_fixed_limit_needs_the_likelihood(side, sign):
    d, rng = sample(4, 400), np.random.default_rng(4)
    truth = np.sin(3 * d.u) + d.z + rng.normal(0, 0.5, 400)[d.g] + rng.normal(0, 0.5, len(d))
    d["y"], d["seen"] = sign * np.minimum(truth, 1), truth < 1
    model = semivc.model("y ~ s(u) + z + (1|g)", d, event="seen", censored=side)
    res = model.fit()
    assert abs(sign * res.params["z"] - 1) < 2.5 * res.bse["z"] and not res._fit.procedure.quasi
    with pytest.warns(semivc.SemivcWarning, match="looks like a fixed limit"):
        old = model.fit("published", bandwidth=0.3)
    assert 0 < sign * old.params["z"] < 0.7 and old._fit.procedure.quasi
    assert_allclose(
        old.fittedvalues + old.resid, sign * transform(sign * d.y.values, d.seen.values)
    )


def test_event_must_be_zero_or_one():
    with pytest.raises(semivc.DataError, match="Code it 1 where"):
        semivc.model("y ~ s(u)", sample().assign(seen=lambda d: 1 + d.g % 2), event="seen")
