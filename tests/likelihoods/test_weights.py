"""What weights mean for a row's distribution."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import semivc
from semivc.core.families import Response
from semivc.likelihoods import family_for
from tests.helpers import sample

ROWS = 20_000
RATES, ETA = Response(np.full(ROWS, 0.2), np.full(ROWS, 5.0)), np.full(ROWS, 0.4)
DISCRETE = [sm.families.Poisson(), sm.families.NegativeBinomial(alpha=0.7), sm.families.Binomial()]
OTHERS = ["gaussian", "gamma", sm.families.InverseGaussian(), sm.families.Tweedie(var_power=1.5)]


@pytest.mark.parametrize("given", DISCRETE + OTHERS)
def test_a_weight_divides_the_variance(given):
    family = family_for(given)
    y, mean = family.draw(np.random.default_rng(0), RATES, ETA, 1.0), family.mean(ETA[:1])
    assert y.mean() == pytest.approx(mean[0], rel=0.03)
    assert y.var() == pytest.approx(family.as_statsmodels().variance(mean)[0] / 5, rel=0.06)


@pytest.mark.parametrize("given", DISCRETE)
def test_rates_have_uniform_quantiles(given):
    family, rng = family_for(given), np.random.default_rng(0)
    drawn = Response(family.draw(rng, RATES, ETA, 1.0), RATES.weights)
    assert stats.kstest(rng.uniform(*family.probabilities(drawn, ETA)), "uniform").pvalue > 0.001


@pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")
@pytest.mark.parametrize("family", ["poisson", "negbin", "ordinal"])
def test_weights_that_count_rows_are_questioned(family):
    d = sample().assign(y=lambda d: np.digitize(d.y, [0, 1, 2]) ** 2, n=lambda d: d.g % 3 + 1)
    res = semivc.model("y ~ z", d, family=family, weights="n").fit()
    with pytest.warns(semivc.SemivcWarning, match="repeated rows"):
        assert (res.simulate() % 1 == 0).all(axis=None)
    repeated = semivc.model("y ~ z", d.loc[d.index.repeat(d.n)], family=family).fit()
    assert repeated.params["z"] == pytest.approx(res.params["z"], rel=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", ["poisson", "negbin", "ordinal"])
def test_sampling_weights_leave_a_draw_alone(family):
    family, y = family_for(family).with_levels(range(3)), np.ones(ROWS)
    plain, weighted = (
        family.draw(np.random.default_rng(0), response, ETA, 1.0)
        for response in (Response(y, y), Response(y, RATES.weights, sampling=True))
    )
    assert (plain == weighted).all()
