"""Did widening the right to self-defence change homicide rates? From a staggered panel to a paper.

Writes a table, as LaTeX and for the web, and a figure to output/event_study.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import semivc

out = Path("output/event_study")
out.mkdir(parents=True, exist_ok=True)
states = semivc.datasets.load("castle")

# Errors are clustered by state, the first fe term, and scaled as in Stata.
terms = {
    "Two-way": "post + fe(state)",
    "Trends": "post + fe(state[year])",
    "Varying": "vc(post, poverty) + fe(state)",
    "Cohorts": "sunab(adopted, year) + fe(state)",
}
fits = {
    name: semivc.model(f"l_homicide ~ poverty + {own} + fe(year)", states, weights="popwt").fit(
        cov_type="CR1"
    )
    for name, own in terms.items()
}

table = semivc.table(
    fits,
    keep=["post", "Average effect", "Period -2", "Period 0", "Period 1", "Period 2"],
    labels={"l_homicide": "Log homicides", "post": "Law", "state": "State", "year": "Year"},
    title="Castle-doctrine laws and homicide",
    notes="All models control for the poverty rate, and weight the states by population.",
)
(out / "effects.tex").write_text(table.as_latex(label="tab:effects"))
table.save(out / "effects.html")

figure, (by_year, by_poverty) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
fits["Cohorts"].plot_event_study(ax=by_year, at=(-5, 3))
fits["Varying"].plot("post", ax=by_poverty, kind="simultaneous", constant=True, notes=False)
by_year.set(title="By year", xlabel="Years since the law", ylabel="Effect on log homicides")
by_poverty.set(title="By poverty", xlabel="Poverty rate, %", ylabel="")
figure.savefig(out / "effects.png", dpi=150)

print(table, end="\n\n")
print(fits["Cohorts"].test_pretrends(at=(-5, -2)))
print(fits["Varying"].test_constant("post"))
print(f"\nThe table and the figure are in {out}.")
