"""The papers' other tables, and the bias of censoring and of penalised quasi-likelihood."""

from dataclasses import replace

import numpy as np

import semivc
from benchmarks.report import covers, mean, model, rate, ratio, with_error
from semivc import datasets
from semivc.published import cai_jin_wang, two_step


def _spline_gls(seed):
    frame, found = datasets.simulate_sun_zhang_tong(seed=seed), {}
    plain = semivc.model("y ~ 0 + vc(x1 + x2, u)", frame)
    for knots in (7, 11, 15):
        for label, fitted in (("gls", model(frame)), ("plain", plain)):
            curves = fitted.fit(knots=knots, penalty=0, cov_type="model").curves()
            errors = [
                np.mean((curves[n] - f(curves.index)) ** 2)
                for n, f in frame.attrs["curves"].items()
            ]
            found[f"{label} {knots}"] = np.mean(errors)
    return found


def spline_gls(study):
    found = study.run(_spline_gls, 200)
    rows = [
        [
            knots,
            printed,
            ratio(found[f"plain {knots}"] - found[f"gls {knots}"], found[f"gls {knots}"]),
            mean(found[f"gls {knots}"]),
        ]
        for knots, printed in ((7, "1.47, 0.10"), (11, "2.71, 0.67"), (15, "2.80, 2.00"))
    ]
    study.publish(
        "accuracy.md",
        "spline gls",
        ["Knots", "Paper's gain, each curve", "Our gain", "MISE of spline GLS"],
        rows,
    )


def _chen_jin(kind, seed):
    frame = datasets.simulate_chen_jin(seed=seed)
    truth = np.array(frame.attrs["covariance"])
    structure = {"True": lambda rows: truth, "Independence": "independence"}.get(
        kind, "unstructured"
    )
    options = {"method": "published", "pilot_bandwidth": np.ptp(frame.t) / 5, "cov_type": "CR0"}
    res = model(frame, cov_struct=structure).fit(**({} if kind == "Default" else options))
    return {**res.params, **res.bse.add_prefix("se ")}


def chen_jin(study):
    rows = []
    for kind, printed in [
        ("True", "0.82, 3.36"),
        ("Estimated", "0.84, 3.41"),
        ("Independence", "1.11, 4.37"),
        ("Default", ""),
    ]:
        found = 100 * study.run(_chen_jin, 500, kind)
        spread = [with_error(s, s / np.sqrt(2 * len(found))) for s in found[["x1", "x2"]].std()]
        rows.append(
            [
                kind,
                printed,
                ", ".join(spread),
                f"{found['se x1'].mean():.2f}, {found['se x2'].mean():.2f}",
            ]
        )
    study.publish(
        "accuracy.md", "chen jin", ["Covariance", "Paper's SE", "Our SE", "Mean estimated SE"], rows
    )


def _single_index(link, subjects, seed):
    frame, found = datasets.simulate_cai_jin_wang(subjects, seed, link), {}
    fits = {"published": model(frame).fit("published", cov_type="CR0")}
    if subjects == 100:
        fits["default"] = model(frame).fit(cov_type="CR0")
    for method, res in fits.items():
        found |= {
            f"{method} {n}": 100 * (res.params[n] - v) ** 2
            for n, v in frame.attrs["params"].items()
        }
        found[f"{method} covers"], found[f"{method} width"] = covers(
            res, "link", frame.attrs["curves"]["link"]
        )
    # The other reading of (4.1) and its logarithm: n counts rows, not subjects.
    res, rows = fits["published"], len(frame)
    factor = (subjects / rows) ** 0.2 * np.sqrt(np.log(subjects) / np.log(rows))
    problem = replace(res._fit.rows.exact, bandwidth=factor * res.bandwidth)
    table = two_step.tabulate(problem, np.union1d(problem.u, grid := res.curves().index))
    band = cai_jin_wang.gumbel_band(res.model._design, problem, table)
    half = np.interp(grid, band.grid, band.se) * (band.b - np.log(-np.log(0.95) / 2) / band.a)
    error = np.interp(grid, table[0], table[1][:, 0]) - frame.attrs["curves"]["link"](grid)
    return found | {"rows covers": (np.abs(error) < half).all(), "rows width": 2 * half.mean()}


def single_index(study):
    table_9 = {
        "exp": "0.100, 0.097, 0.063, 0.098, 0.065",
        "sin": "0.069, 0.073, 0.027, 0.038, 0.026",
    }
    errors, bands = [], []
    for link, subjects, printed in [
        ("exp", 30, "86.5; 1.91"),
        ("exp", 100, "96.4; 0.98"),
        ("sin", 100, "97.4; 1.03"),
    ]:
        found = study.run(_single_index, 500 if link == "exp" else 100, link, subjects)
        if subjects == 100:
            for name, figure in zip(("x1", "x2", "z1", "z2", "z3"), table_9[link].split(", ")):
                errors.append(
                    [
                        link,
                        name,
                        figure,
                        mean(found[f"published {name}"]),
                        mean(found[f"default {name}"]),
                    ]
                )
        cells = [
            f"{rate(found[f'{m} covers'])}; {found[f'{m} width'].mean():.2f}"
            for m in ("published", "rows")
        ]
        bands.append([link, subjects, len(found), printed, *cells])
    study.publish(
        "accuracy.md",
        "single index",
        ["Link", "Coefficient", "Paper", "Published", "Default"],
        errors,
    )
    header = [
        "Link",
        "Subjects",
        "Runs",
        "Paper",
        "Published, n = subjects",
        "Published, n = rows",
    ]
    study.publish("accuracy.md", "gumbel", header, bands)


def _censored(upper, seed):
    frame, rng = datasets.simulate_sun_zhang_tong(seed=seed), np.random.default_rng([seed, 1])
    frame["x3"] = rng.standard_normal(len(frame))
    whole, limit = frame.y + 10 + frame.x3, rng.uniform(4, upper, len(frame))
    frame["y"], frame["seen"] = np.minimum(whole, limit), whole <= limit
    found = {"share": 1 - frame.seen.mean()}
    for label, event in (("ignored", None), ("event", "seen")):
        res = semivc.model("y ~ vc(x1 + x2, u) + x3", frame, groups="g", event=event).fit(
            integration="pql"
        )
        limits = res.conf_int().loc["x3"]
        found |= {
            f"{label} level": res.params["Intercept"] - 10,
            f"{label} slope": res.params["x3"] - 1,
        }
        found |= {
            f"{label} curve": res.curves([0.25]).x1.iloc[0] - 1,
            f"{label} covers": limits[0] < 1 < limits[1],
        }
    return found


def censoring(study):
    rows = []
    for upper in (44, 22):
        found = study.run(_censored, 500, upper)
        for label, text in (("ignored", "Ignored"), ("event", "Transformed")):
            biases = [mean(found[f"{label} {name}"]) for name in ("level", "slope", "curve")]
            rows.append(
                [f"{100 * found.share.mean():.0f}%", text, *biases, rate(found[f"{label} covers"])]
            )
    header = [
        "Censored",
        "Treatment",
        "Intercept (10)",
        "Slope (1)",
        "Curve at its peak (1)",
        "Slope's coverage, %",
    ]
    study.publish("accuracy.md", "censoring", header, rows)


def main(study):
    for part in (spline_gls, chen_jin, single_index, censoring):
        part(study)
