"""A lesson in three parts, on simulated data whose true curve is known.

Prints the lesson and writes its figures to output/lesson.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import semivc

out = Path("output/lesson")
out.mkdir(parents=True, exist_ok=True)
RUNS = 100


def truth(u):
    return np.sin(2 * np.pi * u)


def simulate(seed):
    """Sixty people, eight visits each. The effect of x is the curve plus a personal slope."""
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(60), 8)
    u, x = rng.random(480), rng.standard_normal(480)
    y = x * (truth(u) + rng.standard_normal(60)[person]) + rng.normal(0, 0.7, 480)
    return pd.DataFrame({"y": y, "x": x, "u": u, "person": person})


def draw(fits, name):
    figure, panels = plt.subplots(
        1, len(fits), figsize=(3.6 * len(fits), 3.3), sharey=True, layout="constrained"
    )
    for panel, (title, res) in zip(panels, fits.items()):
        res.plot(ax=panel)
        panel.plot(u := res.curves().index, truth(u), "--", color="firebrick", label="Truth")
        panel.set(title=title, ylim=(-3, 3))
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(out / f"{name}.png", dpi=150)


def error(res):
    curve = res.curves()["x"]
    return np.mean((curve - truth(curve.index)) ** 2)


def holds(res, kind):
    """At which points the band holds the truth."""
    band = res.band("x", kind=kind)
    return (band["lower"] <= truth(band.index)) & (truth(band.index) <= band["upper"])


def three_ways(data):
    formula = "y ~ 0 + vc(x, u)"
    return {
        "Rows taken as independent": semivc.model(formula, data).fit(),
        "Errors clustered": semivc.model(formula, data, groups="person").fit(),
        "Personal slopes modelled": semivc.model(formula + " + (0 + x|person)", data).fit(),
    }


print(
    "1. Bandwidth. The curve at a point is a straight line fitted to the rows within one\n"
    "   bandwidth. A narrow window follows the noise; a wide one flattens the peaks.\n"
)
data = simulate(RUNS)
model = semivc.model("y ~ 0 + vc(x, u) + (0 + x|person)", data)
fits = {
    "Too narrow": model.fit(bandwidth=0.03),
    "Cross-validated": model.fit("kernel"),
    "Too wide": model.fit(bandwidth=0.6),
}
for title, res in fits.items():
    print(
        f"   {title:16} bandwidth {res.bandwidth:.2f}, {res.edf:4.1f} df, squared error "
        f"{error(res):.3f}"
    )
draw(fits, "bandwidth")
fits["Cross-validated"].plot_bandwidth().savefig(out / "cross_validation.png", dpi=150)

print(
    "\n2. Clustering. Eight visits of one person are not eight people. Clustered errors\n"
    "   make the band honest; modelling the clusters also makes the curve more accurate.\n"
    f"   Averages over {RUNS} samples, with Monte Carlo errors:\n"
)
draw(three_ways(data), "clustering")
runs = pd.DataFrame(
    {
        "model": title,
        "error": error(res),
        "points": holds(res, "pointwise").mean(),
        "pointwise": float(holds(res, "pointwise").all()),
        "simultaneous": float(holds(res, "simultaneous").all()),
    }
    for seed in range(RUNS)
    for title, res in three_ways(simulate(seed)).items()
).groupby("model", sort=False)
means, errors = runs.mean(), runs.sem()
for title, row in means.iterrows():
    print(
        f"   {title:26} squared error {row.error:.3f} ({errors.error[title]:.3f}), "
        f"pointwise coverage {row.points:.0%} ({errors.points[title]:.0%})"
    )

best, best_error = means.iloc[-1], errors.iloc[-1]
print(
    "\n3. Two kinds of band. A pointwise band makes a promise about one point chosen in\n"
    f"   advance, and keeps it: {best.points:.0%} of the time. But it holds the whole curve in "
    "only\n"
    f"   {best.pointwise:.0%} ({best_error.pointwise:.0%}) of samples. The simultaneous band does "
    "in "
    f"{best.simultaneous:.0%} ({best_error.simultaneous:.0%}).\n"
    "   So read shapes, such as 'it rises and then falls', from the simultaneous band.\n"
    f"\nThe figures are in {out}."
)
