"""Each stated limit, from just below and just above, in a process capped at 6 GB."""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

import semivc

CAP = 6 * 10**9


def _frame(rows, size=10, columns=0):
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(rows), size)
    d = pd.DataFrame(rng.standard_normal((columns, rows)).T, copy=False).add_prefix("x")
    terms = " + ".join(d.columns)
    d["g"], d["t"], d["u"] = g, t, rng.random(rows)
    d["y"] = np.sin(6 * d.u) + rng.normal(size=g[-1] + 1)[g] + rng.normal(size=rows)
    return d, terms


def _levels(d, count):
    d["f"] = np.random.default_rng(1).permutation(len(d)) % count
    return d


def curves(count, **options):
    d, terms = _frame(20_000, columns=count)
    return semivc.model(f"y ~ 0 + vc({terms}, u)", d, groups="g").fit(**options)


def random_effects(count, rows=700_000):
    d, terms = _frame(rows, 35, count - 1)
    return semivc.model(f"y ~ s(u) + ({terms}|g)", d).fit()


def factor(count, rows):
    return semivc.model("y ~ C(f) + (1|g)", _levels(_frame(rows)[0], count)).fit()


def numbers(rows):
    d, terms = _frame(rows, columns=400)
    return semivc.model(f"y ~ {terms} + (1|g)", d).fit()


def crossed(count):
    return semivc.model("y ~ s(u) + (1|g) + (1|f)", _levels(_frame(200_000)[0], count)).fit()


def absorbed(rows):
    d, terms = _frame(rows, 2, columns=10)
    return semivc.model(f"y ~ vc({terms}, u) + fe(g) + fe(t)", d).fit()


def nested(rows):
    d, terms = _frame(rows, 2, columns=10)
    d["outer"] = d.g // 10
    return semivc.model(f"y ~ vc({terms}, u) + (1|outer/g)", d).fit()


def two_way(rows):
    d, terms = _frame(rows, 100, columns=10)
    return semivc.model(f"y ~ vc({terms}, u)", d, groups=["g", "t"]).fit()


def unstructured(times, clusters):
    d = _frame(times * clusters, times)[0]
    return semivc.model("y ~ s(u)", d, groups="g", cov_struct="unstructured", time="t").fit()


def chen_jin(size):
    model = semivc.model(
        "y ~ s(u)", _frame(12 * size, size)[0], groups="g", cov_struct="exchangeable"
    )
    return model.fit("published", bandwidth=0.1)


def exhaustive(count):
    d, terms = _frame(2000, columns=count)
    return semivc.model(f"y ~ 0 + vc({terms}, u)", d).select("exhaustive", progress=False)


def binary_effects(count):
    d, terms = _frame(10_000, 50, count - 1)
    return semivc.model(f"I(y > 0) ~ s(u) + ({terms}|g)", d, family="binomial").fit()


def known(clusters):
    def matrix(rows):
        return np.eye(len(rows)) + 1

    d = _frame(500 * clusters, 500)[0]
    return semivc.model("y ~ s(u)", d, groups="g", cov_struct=matrix).fit()


def categories(count):
    d = _frame(100_000)[0]
    d["y"] = pd.qcut(d.y, count, labels=False)
    return semivc.model("y ~ s(u) + (1|g)", d, family="ordinal").fit()


def quadrature(nodes, effects=1, rows=10_000, size=10):
    d, terms = _frame(rows, size, effects - 1)
    model = semivc.model(f"I(y > 0) ~ s(u) + ({terms or 1}|g)", d, family="binomial")
    return model.fit(integration=nodes)


def draws(count):
    return semivc.model("y ~ s(u) + (1|g)", _frame(125_000)[0]).fit().simulate(count)


def marginal_effects(rows):
    return factor(300, rows).get_margeff()


def formula(text, columns=0):
    d, terms = _frame(20_000, columns=columns)
    return semivc.model(f"y ~ {text.format(terms=terms)}", d).fit()


def interaction(order):
    return formula(":".join(f"x{j}" for j in range(order)), order)


def factors(count):
    d = _frame(20_000)[0]
    for j in range(count):
        d[f"f{j}"] = np.random.default_rng(j + 1).integers(0, 50, len(d))
    return semivc.model("y ~ s(u)" + "".join(f" + (1|f{j})" for j in range(count)), d).fit()


def _lifetimes(rows, columns=1):
    d, terms = _frame(rows, columns=columns)
    d["time"], d["event"] = np.exp(d.y), d.u < 0.75
    return d, terms


def cox(rows):
    d, terms = _lifetimes(rows, 50)
    return semivc.model(f"Surv(time, event) ~ {terms}", d, groups="g").fit()


def hazard_ratio(rows):
    return semivc.model("Surv(time, event) ~ vc(x0, time)", _lifetimes(rows)[0]).fit()


def survival_curves(rows):
    d = _lifetimes(50_000)[0]
    res = semivc.model("Surv(time, event) ~ x0", d).fit()
    return res.predict_survival(d[:rows], times=np.linspace(0.1, 10, 2000))


def variance(rows):
    return semivc.model("y ~ s(u) + (1|g)", _frame(rows)[0], dispersion="~ s(u)").fit()


def inflation(rows):
    d, rng = _frame(rows)[0], np.random.default_rng(1)
    d["y"] = rng.poisson(np.exp(1 + d.u)) * (rng.random(rows) > d.u / 2)
    return semivc.model("y ~ s(u)", d, family="poisson", inflation="~ s(u)", groups="g").fit()


def frequencies(count):
    d = _frame(1000)[0].assign(n=count)
    return semivc.model("y ~ s(u)", d, weights="n", weight_type="frequency").fit()


def joint_test(count):
    return factor(count, 5000).f_test(np.eye(count)[1:])


def pairs(count):
    res = semivc.model("y ~ C(f)", _levels(_frame(20_000)[0], count)).fit(cov_type="model")
    return res.marginal_means("f").pairwise()


def band(points):
    res = semivc.model("y ~ s(u) + (1|g)", _frame(5000)[0]).fit()
    return res.band("Intercept", at=np.linspace(0.01, 0.99, points))


# name: (the job, its size below the limit, and above)
JOBS = {
    "Curves": (curves, 200, 201),
    "Memory, with 3,600 and 4,800 coefficients": (lambda knots: curves(100, knots=knots), 32, 44),
    "Random effects of a level": (random_effects, 30, 31),
    "The same, with a binary response": (binary_effects, 30, 31),
    "Columns": (lambda count: factor(count, 30_000), 2998, 3001),
    "Rows times columns, dummies": (lambda rows: factor(500, rows), 495_000, 500_010),
    "Memory, with 400 numeric columns": (numbers, 150_000, 400_000),
    "Crossed effects": (crossed, 6000, 6001),
    "Absorbed levels times coefficients": (absorbed, 490_000, 500_000),
    "Random effects times coefficients": (nested, 440_000, 460_000),
    "Rows times coefficients, two-way errors": (two_way, 1_240_000, 1_260_000),
    "Unstructured: times": (lambda times: unstructured(times, 400), 200, 201),
    "Unstructured: entries": (lambda clusters: unstructured(100, clusters), 12_400, 12_600),
    "Known covariances: entries": (known, 500, 501),
    "Ordinal categories": (categories, 50, 51),
    "Quadrature: effects": (lambda effects: quadrature(5, effects), 3, 4),
    "Quadrature: nodes an effect": (quadrature, 200, 201),
    "Quadrature: nodes in all": (lambda nodes: quadrature(nodes, 3, 2000), 21, 22),
    "Quadrature: nodes times a cluster's rows": (
        lambda size: quadrature(200, rows=4 * size, size=size),
        100_000,
        100_001,
    ),
    "Chen and Jin's cluster": (chen_jin, 300, 301),
    "Exhaustive search": (exhaustive, 10, 11),
    "`simulate`: values": (draws, 1000, 1001),
    "`get_margeff`: steps": (marginal_effects, 222_000, 224_000),
    "Memory, Cox's model with 50 constants": (cox, 700_000, 1_000_000),
    "Memory, a hazard ratio that varies": (hazard_ratio, 1_400_000, 2_000_000),
    "Memory, survival curves at 2,000 times": (survival_curves, 9000, 12_000),
    "Memory, a curve for the variance": (variance, 7_000_000, 10_000_000),
    "Memory, a curve for the zeros": (inflation, 1_500_000, 2_500_000),
    "Memory, frequency weights": (frequencies, 13_000, 20_000),
    "Memory, pairs of a factor's levels": (pairs, 400, 500),
    "Memory, a band's points": (band, 3_000_000, 4_000_000),
    "Degrees of freedom of a joint test": (joint_test, 170, 190),
    "Formula: characters": (lambda count: formula("s(u)".ljust(count - 4)), 10_000, 10_001),
    "Formula: brackets": (lambda depth: formula("I(" * depth + "u" + ")" * depth), 25, 26),
    "Formula: terms": (lambda count: formula("{terms}", count), 500, 501),
    "Formula: order of an interaction": (interaction, 8, 9),
    "Formula: grouping factors": (factors, 20, 21),
}


def attempt(name, side):
    """Print how a job ends, with its processor time and peak memory."""
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore")
    start, outcome = time.process_time(), "done"
    try:
        result = JOBS[name][0](JOBS[name][side])
        if hasattr(result, "summary"):
            result.summary()
    except semivc.SemivcError as error:
        outcome = "out of memory" if isinstance(error.__cause__, MemoryError) else "refused"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{outcome} in {time.process_time() - start:.0f} s, {peak:.1f} GB")


def main(study):
    def outcome(name, side):
        command = [sys.executable, "-m", "benchmarks.limits", name, str(side)]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    rows = [[name, outcome(name, 1), outcome(name, 2)] for name in JOBS]
    study.publish("speed.md", "limits", ["Limit", "Just below", "Just above"], rows)


if __name__ == "__main__":
    attempt(sys.argv[1], int(sys.argv[2]))
