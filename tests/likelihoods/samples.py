"""Small clustered samples with a response of each kind, and their densities from SciPy."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special, stats

OPTIONS = {
    "binary": {"family": "binomial"},
    "count": {"family": "poisson"},
    "spread": {"family": "negbin"},
    "score": {"family": "ordinal"},
    "cost": {"family": "gamma"},
    "level": {"event": "seen", "censored": "left"},
}


def responses(seed=0, clusters=60, sd=1.0):
    """`g` has random effects, lies within `top`, and is crossed with `h`."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), rng.integers(2, 7, clusters))
    n = len(g)
    d = pd.DataFrame({"g": g, "top": g // 4, "h": rng.integers(12, size=n), "u": rng.random(n)})
    d["x"], d["z"] = rng.standard_normal((2, n))
    eta = (np.sin(4 * d.u) + 0.6 * d.x + rng.normal(0, sd, clusters)[g]).to_numpy()
    latent = rng.normal(eta)
    return d.assign(
        binary=(rng.logistic(eta) > 0) * 1,
        count=rng.poisson(np.exp(eta / 2)),
        spread=rng.poisson(np.exp(1 + eta / 2) * rng.gamma(2, 0.5, n)),
        score=1 + np.digitize(rng.logistic(eta), [-1, 0.5, 2]),
        cost=rng.gamma(4, np.exp(eta / 2) / 4),
        level=np.maximum(latent, 0),
        seen=latent > 0,
    )


def log_density(response, d, eta, own):
    """Each row's, given theta, the thresholds or the scale in `own`."""
    y = d[response].to_numpy()
    if response == "binary":
        return stats.bernoulli.logpmf(y, special.expit(eta))
    if response == "count":
        return stats.poisson.logpmf(y, np.exp(eta))
    if response == "spread":
        return stats.nbinom.logpmf(y, own[0], own[0] / (own[0] + np.exp(eta)))
    if response == "score":
        cuts = np.r_[-np.inf, own, np.inf]
        return np.log(special.expit(cuts[y] - eta) - special.expit(cuts[y - 1] - eta))
    if response == "cost":
        return stats.gamma.logpdf(y, 1 / own[0], scale=np.exp(eta) * own[0])
    normal = stats.norm(eta, np.sqrt(own[0]))
    return np.where(d.seen, normal.logpdf(y), normal.logcdf(y))


def own_parameters(res, response):
    return np.array([res.scale]) if response in ("cost", "level") else res.family_params.to_numpy()


def cluster_loglikes(response, d, eta, variance, own):
    """Each cluster's log-likelihood under a random intercept, by the trapezoidal rule."""
    t = np.linspace(-7, 7, 141)[:, None]
    rows = log_density(response, d, eta + np.sqrt(variance) * t, own)
    sums = np.add.reduceat(rows, np.flatnonzero(np.diff(d.g, prepend=-1)), axis=1)
    return special.logsumexp(sums + stats.norm.logpdf(t), axis=0) + np.log(0.1)


def check_derivatives(family, response, eta):
    """A family's derivatives, in the predictor and in its parameters, are its density's."""
    found, h = family.derivatives(response, eta, 3), 1e-5
    up, down = (family.derivatives(response, eta + step, 2) for step in (h, -h))
    for k in range(3):
        assert_allclose(found[k + 1], (up[k] - down[k]) / (2 * h), rtol=1e-5, atol=1e-6)
    for j, step in enumerate(h * np.eye(len(family.parameters))):
        moved = [family.at(family.parameters + sign * step) for sign in (1, -1)]
        up, down = (np.array(other.derivatives(response, eta, 2)) for other in moved)
        up[0] += moved[0].normaliser(response) - moved[1].normaliser(response)
        slots = family.slots(response)
        own = np.array(family.in_parameters(response, eta, 2))[:, : len(slots)] * (slots == j)
        assert_allclose(own.sum(axis=1), (up - down) / (2 * h), rtol=1e-4, atol=1e-5)
