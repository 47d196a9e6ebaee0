"""The papers' equations, transcribed literally with n x n matrices and loops."""

import numpy as np
import statsmodels.api as sm
from scipy.linalg import block_diag

KERNELS = {
    "epanechnikov": lambda t: 0.75 * (1 - t**2),
    "quartic": lambda t: 15 / 16 * (1 - t**2) ** 2,
    "triweight": lambda t: 35 / 32 * (1 - t**2) ** 3,
    "tricube": lambda t: 70 / 81 * (1 - np.abs(t) ** 3) ** 3,
    "triangular": lambda t: 1 - np.abs(t),
    "uniform": lambda t: 0.5 + 0 * t,
    "cosine": lambda t: np.pi / 4 * np.cos(np.pi * t / 2),
}


def kernel(distance, h, name="epanechnikov"):
    if name == "gaussian":
        return np.exp(-((distance / h) ** 2) / 2) / np.sqrt(2 * np.pi) / h
    return np.where(np.abs(distance) <= h, KERNELS[name](distance / h), 0) / h


def local_rows(x, u, point, h, weights=1.0, name="epanechnikov"):
    """(2.1): the (p, n) matrix that maps responses to the curves at a point."""
    design = np.column_stack([x, x * (u - point)[:, None]])
    weighted = design.T * (kernel(u - point, h, name) * weights)
    return np.linalg.solve(weighted @ design, weighted)[: x.shape[1]]


def smoother(x, u, h, weights=1.0, name="epanechnikov"):
    return np.array([x[j] @ local_rows(x, u, u[j], h, weights, name) for j in range(len(u))])


def moments(resid, z, g):
    """The error variance and (2.3), with the rule for rank-deficient clusters."""
    rss = df = 0
    outer, inverses = [], []
    for i in np.unique(g):
        zi, ri = z[g == i], resid[g == i]
        rank = np.linalg.matrix_rank(zi)
        effect = np.linalg.lstsq(zi, ri, rcond=None)[0]
        rss, df = rss + ((ri - zi @ effect) ** 2).sum(), df + len(ri) - rank
        if rank == z.shape[1]:
            outer.append(np.outer(effect, effect))
            inverses.append(np.linalg.inv(zi.T @ zi))
    values, vectors = np.linalg.eigh(np.mean(outer, 0) - rss / df * np.mean(inverses, 0))
    return rss / df, vectors @ np.diag(np.maximum(values, 0)) @ vectors.T


def mixed_covariance(z, g, scale, cov_re):
    return (z @ cov_re @ z.T) * np.equal.outer(g, g) + scale * np.eye(len(g))


def cluster_meat(scores, g):
    sums = np.array([scores[g == i].sum(axis=0) for i in np.unique(g)])
    return sums.T @ sums


def sun_li_zhang(y, f, x, u, z, g, h, h1):
    """Sections 2.1 and 2.2: variance components, (14) with its sandwich, and (15)."""
    scale, cov_re = moments(y - smoother(np.column_stack([x, f]), u, h) @ y, z, g)
    weight = np.linalg.inv(mixed_covariance(z, g, scale, cov_re))
    rest = np.eye(len(y)) - smoother(x, u, h)
    bread = np.linalg.inv(f.T @ rest.T @ weight @ rest @ f)
    b = bread @ f.T @ rest.T @ weight @ rest @ y
    resid = y - f @ b - smoother(x, u, h1) @ (y - f @ b)
    return {
        "scale": scale,
        "cov_re": cov_re,
        "b": b,
        "resid": resid,
        "cov": bread @ cluster_meat(weight @ rest @ f * resid[:, None], g) @ bread,
        "curves": lambda at: np.array([local_rows(x, u, a, h1) @ (y - f @ b) for a in at]),
    }


def wang(y, f, x, u, v, h, h1, at):
    """Wang's (2003) fixed point, relevelled, with profile GLS constants."""
    precision = np.linalg.inv(v)
    d, eye = np.diag(precision), np.eye(len(y))
    pull = precision / d[:, None]

    lines = np.column_stack([x, x * u[:, None]])
    gls, plain = (np.linalg.inv(lines.T @ w @ lines) for w in (precision, np.diag(d)))
    relevel = (gls - plain) @ lines.T @ precision

    def fixed_point(bandwidth):
        s = smoother(x, u, bandwidth, d)
        return np.linalg.solve(eye - s @ (eye - pull), s @ pull)

    rest = (eye - lines @ relevel) @ (eye - fixed_point(h))
    b = np.linalg.solve(f.T @ rest.T @ precision @ rest @ f, f.T @ rest.T @ precision @ rest @ y)
    fitted = fixed_point(h1) @ (y - f @ b)
    pseudo = fitted + pull @ (y - f @ b - fitted)
    level, slope = (relevel @ (y - f @ b - fitted)).reshape(2, -1)
    return b, np.array([local_rows(x, u, a, h1, d) @ pseudo + level + a * slope for a in at])


def local_glm(y, level, x, u, point, h, family, offset=None):
    """Zhang's (2.1), by statsmodels: the local constants, then the curves."""
    inside = np.abs(u - point) < h
    design = np.column_stack([level, x, x * (u - point)[:, None]])[inside]
    offset = None if offset is None else offset[inside]
    model = sm.GLM(y[inside], design, family, offset, var_weights=kernel(u - point, h)[inside])
    return model.fit(tol=1e-12).params[: level.shape[1] + x.shape[1]]


def zhang(y, f, x, u, h1, h, family, at):
    """Sections 2.1 and 2.2."""
    values, counts = np.unique(u, return_counts=True)
    local = [local_glm(y, f, x, u, point, h1, family)[: f.shape[1]] for point in values]
    b = np.average(local, axis=0, weights=counts)
    return b, np.array([local_glm(y, f[:, :0], x, u, a, h, family, f @ b) for a in at])


def pieces(t, width, degree):
    """Chen and Jin's (2): raw powers on bins of the index scaled to [0, 1]."""
    scaled, h = (t - t.min()) / np.ptp(t), width / np.ptp(t)
    count = int(1 / h)
    which = np.minimum((scaled / h).astype(int), count - 1)
    return np.column_stack(
        [(which == k) * scaled**p for k in range(count) for p in range(degree + 1)]
    )


def chen_jin(y, x, t, g, blocks, width, h, degree, at):
    """(3), (4), (7) and (8), for rows sorted by cluster."""
    d, precision = pieces(t, width, degree), np.linalg.inv(block_diag(*blocks))
    b_inverse, c = np.linalg.pinv(d.T @ precision @ d, 1e-13), d.T @ precision @ x
    a_inverse = np.linalg.inv(x.T @ precision @ x - c.T @ b_inverse @ c)
    z = precision @ (x - d @ b_inverse @ c)
    beta = a_inverse @ z.T @ y
    resid = y - x @ beta - d @ b_inverse @ d.T @ precision @ (y - x @ beta)
    curve = []
    for point in at:
        k = kernel(t - point, h)
        half = np.where(k > 0, 1 / np.sqrt(np.where(k > 0, k, 1)), 0)
        w = block_diag(
            *(
                np.linalg.pinv(np.outer(half[g == i], half[g == i]) * v)
                for i, v in enumerate(blocks)
            )
        )
        powers = np.vander(t - point, degree + 1, increasing=True)
        curve.append(np.linalg.solve(powers.T @ w @ powers, powers.T @ w @ (y - x @ beta))[0])
    return beta, a_inverse @ cluster_meat(z * resid[:, None], g) @ a_inverse, np.array(curve)


def gumbel_band(partial, u, g, h, alpha):
    """Corollary 2.1 of Cai, Jin and Wang, and the p-value of their section 6."""
    n, ones = len(u), np.ones((len(u), 1))
    grid = np.linspace(*np.quantile(u, [0.01, 0.99]), 401)

    def link(points):
        values = []
        for point in points:
            root = np.sqrt(kernel(u - point, h, "quartic"))
            design = np.column_stack([ones, u - point]) * root[:, None]
            values.append(np.linalg.lstsq(design, partial * root, rcond=None)[0][0])
        return np.array(values)

    resid, estimate = partial - link(u), link(grid)
    spread = min(u.std(ddof=1), np.subtract(*np.quantile(u, [0.75, 0.25])) / 1.34)
    h_f = 0.9 * spread * n**-0.2 * (35 * 2 * np.sqrt(np.pi)) ** 0.2
    density = kernel(u[:, None] - grid, h_f, "quartic").mean(axis=0)
    c = (
        h
        / n
        / density**2
        * np.diag(cluster_meat(kernel(u[:, None] - grid, h, "quartic") * resid[:, None], g))
    )
    a = np.sqrt(-2 * np.log(h / np.ptp(grid)))
    b = a + np.log(1.5 / (2 * np.pi**2)) / (2 * a)
    half = np.sqrt(c / (n * h)) * (-np.log(-np.log(1 - alpha) / 2) / a + b)
    line = np.polyval(np.polyfit(u, partial, 1), grid)
    largest = np.max(np.abs(np.sqrt(n * h / c) * (estimate - line)))
    return grid, estimate, half, 1 - np.exp(-2 * np.exp(-a * (largest - b)))
