import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import semivc
from tests.likelihoods.samples import OPTIONS, responses


def notes(res):
    return " ".join(res.summary().notes)


@pytest.mark.parametrize(
    ("response", "value"), [("binary", 1), ("spread", 0), ("score", 4), ("level", 0)]
)
def test_separation_names_its_term(response, value):
    d = responses(1, 30).assign(flag=lambda d: (d.z > 1) * 1)
    d.loc[d.flag == 1, [response, "seen"]] = [value, False]
    with pytest.raises(semivc.EstimationError, match="Separation: 'flag' predicts"):
        semivc.model(f"{response} ~ x + flag + (1|g)", d, **OPTIONS[response]).fit()


def test_a_variance_without_bound():
    d = responses(2).assign(binary=lambda d: d.g % 2, row=lambda d: d.index)
    with pytest.raises(semivc.EstimationError, match="never changes within a level of 'g'"):
        semivc.model("binary ~ x + (1|g)", d, family="binomial").fit()
    with pytest.raises(semivc.EstimationError, match="Every level of 'row' has one row"):
        semivc.model("score ~ x + (1|row)", d, family="ordinal").fit()
    d.loc[[0, 50], "binary"] = 1 - d.binary[[0, 50]]
    with pytest.warns(semivc.SemivcWarning, match="hardly ever changes within a level"):
        semivc.model("binary ~ z + (1|g)", d, family="binomial").fit()


def test_a_variance_of_zero_gives_the_plain_fit():
    d = responses(3).assign(binary=lambda d: d.groupby("g").cumcount() % 2)
    res = semivc.model("binary ~ x + (1|g)", d, family="binomial").fit(cov_type="model")
    plain = sm.Logit(d.binary, sm.add_constant(d.x)).fit(disp=0)
    assert [*res.params, *res.bse] == pytest.approx([*plain.params, *plain.bse], rel=1e-3)
    row = res.variance_components.iloc[0]
    assert row.variance == row.lower == 0 and row.upper > 0.1 and "singular" in notes(res)


def test_theta_at_infinity_gives_the_poisson_fit():
    d = responses(4).assign(k=lambda d: d.score + 1)
    with pytest.warns(semivc.SemivcWarning, match="theta runs to infinity"):
        res = semivc.model("k ~ x", d, family="negbin").fit()
    plain = semivc.model("k ~ x", d, family="poisson").fit()
    assert res.family_params["theta"] == np.inf
    assert [*res.params, res.llf] == pytest.approx([*plain.params, plain.llf], rel=1e-6)
    assert res.simulate(20).to_numpy().mean() == pytest.approx(d.k.mean(), rel=0.03)


def test_an_unfinished_fit_says_so():
    with pytest.warns(semivc.SemivcWarning, match="did not converge"):
        res = semivc.model("score ~ x + (1|g)", responses(5), family="ordinal").fit(maxiter=1)
    assert not res.converged and np.isfinite(res.llf)


def test_responses_that_a_family_cannot_take():
    d = responses(6)
    gap = pd.Categorical(d.score.replace(3, 4), [1, 2, 3, 4], ordered=True)
    for change, options, message in [
        ({"y": gap}, OPTIONS["score"], "category 3 of 'y' is empty"),
        ({"y": d.score.map(str).radd("grade ")}, OPTIONS["score"], "ordered"),
        ({"y": d.index}, OPTIONS["score"], "the limit is 50"),
        ({"y": d.cost}, OPTIONS["spread"], "takes counts"),
        ({"y": d.level, "seen": False}, OPTIONS["level"], "censored"),
        ({"y": d.level}, {"family": sm.families.Tweedie(var_power=2.5)}, "positive values"),
    ]:
        with pytest.raises(semivc.DataError, match=message):
            semivc.model("y ~ x", d.assign(**change), **options)


@pytest.mark.parametrize(
    ("formula", "model", "fit", "message"),
    [
        ("binary ~ x + (1|g)", {}, {"integration": 0}, "number of quadrature nodes"),
        ("binary ~ x + (1|g)", {}, {"integration": True}, "number of quadrature nodes"),
        ("binary ~ x + (1|g) + (1|h)", {}, {"integration": 9}, "one grouping factor"),
        ("binary ~ x + (x + z|g)", {}, {"integration": 50}, "quadrature nodes; the limit"),
        ("binary ~ x + (1|g) + (1|h)", {}, {"cov_type": "CR0"}, "crossed"),
        ("binary ~ x + (1|top/g)", {}, {"cov_type": "bootstrap"}, "several grouping factors"),
        ("binary ~ s(u) + (1|top/g)", {}, {"method": "kernel"}, "Use method='spline'"),
        ("binary ~ s(u, z)", {}, {"bandwidth": 1}, "surfaces"),
        ("binary ~ s(u, period=1)", {}, {"method": "published"}, "cyclic"),
        ("count ~ x + (1|g)", {}, {"scale": "X2", "integration": 5}, "needs a likelihood"),
        ("spread ~ x + (1|g)", {}, {"integration": "pql"}, "fitted by its likelihood"),
        ("spread ~ s(u)", {}, {"method": "published"}, "Use method='spline' or 'kernel'"),
        ("score ~ x", {"groups": "g", "cov_struct": "exchangeable"}, {}, "cov_struct"),
        (
            "score ~ x",
            {"weights": "cost", "weight_type": "sampling"},
            {"cov_type": "model"},
            "Sampling",
        ),
    ],
)
def test_options_that_do_not_go_together(formula, model, fit, message):
    options = OPTIONS[formula.split()[0]] | model
    with pytest.raises(semivc.SemivcError, match=message):
        semivc.model(formula, responses(7, 20), **options).fit(**fit)


def test_quasi_likelihood_stands_in_with_a_note():
    d = responses(8)
    res = semivc.model("spread ~ x + (1|g)", d, family="poisson").fit(scale="X2")
    assert (
        res._fit.procedure.quasi and res.scale > 1.5 and "quasi-likelihood stands in" in notes(res)
    )
    with pytest.raises(semivc.SemivcError, match="nothing to draw from"):
        res.simulate()


def test_laplace_on_small_clusters_is_noted():
    model = semivc.model("binary ~ x + (1|g) + (1|h)", responses(9, sd=2), family="binomial")
    assert "Each level of 'g' says little" in notes(model.fit())
