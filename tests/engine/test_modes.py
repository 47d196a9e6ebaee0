import numpy as np
import pandas as pd
import pytest

import semivc
from semivc.engine.marginal.modes import ModeFinder


@pytest.mark.parametrize("family", ["binomial", "poisson", "negbin"])
def test_steering_by_an_old_curvature_finds_newtons_estimates(family, monkeypatch):
    rng = np.random.default_rng(0)
    (a, b), x = rng.integers(0, [[80], [40]], (2, 1200)), rng.normal(size=1200)
    eta = x / 2 + rng.normal(size=80)[a] + rng.normal(size=40)[b]
    mean = np.exp(eta) * (rng.gamma(3, 1 / 3, 1200) if family == "negbin" else 1)
    y = rng.logistic(eta) > 0 if family == "binomial" else rng.poisson(mean)
    d = pd.DataFrame({"y": y * 1, "x": x, "a": a, "b": b})
    model = semivc.model("y ~ x + (1|a) + (1|b)", d, family=family)
    factorised, system = [], ModeFinder._system
    monkeypatch.setattr(ModeFinder, "_system", lambda *own: factorised.append(1) or system(*own))
    quick, count = model.fit(), len(factorised)
    monkeypatch.setattr("semivc.engine.marginal.modes._SHRINKAGE", 0.0)
    exact = model.fit()
    assert count < len(factorised) - count
    assert (abs(quick.params - exact.params) < 1e-3 * exact.bse).all()
    assert (abs(quick.bse - exact.bse) < 1e-3 * exact.bse).all()
    own, other = quick.variance_components, exact.variance_components
    assert (abs(own.variance - other.variance) < 1e-3 * other.se).all()
