"""Does the return to schooling grow with age? An instrumented curve on Card's (1995) young men.

Writes a table and a figure to output/returns_to_schooling.
"""

from pathlib import Path

import semivc

out = Path("output/returns_to_schooling")
out.mkdir(parents=True, exist_ok=True)
men = semivc.datasets.load("card").dropna(subset=["fatheduc", "motheduc"])

# Abler men stay longer at school, so least squares may credit schooling with their ability.
# The parents' schooling moves it strongly. The index is age: experience depends on schooling.
controls = "black + smsa + south + smsa66 + C(region66)"
constant = f"lwage ~ educ + s(age) + {controls}"
varying = f"lwage ~ vc(1 + educ, age) + {controls}"
parents = "educ ~ fatheduc + motheduc"
fits = {
    "OLS": semivc.model(constant, men).fit(),
    "IV": semivc.model(constant, men, instruments=parents).fit(),
    "OLS curve": semivc.model(varying, men).fit(),
    "IV curve": semivc.model(varying, men, instruments=parents).fit(),
}

table = semivc.table(
    fits,
    keep=["educ"],
    labels={"lwage": "Log wage", "educ": "Schooling", "fatheduc": "father", "motheduc": "mother"},
    at={"age": [25, 29, 33]},
    title="The return to a year of schooling",
    notes="All models control for age, race and place. The instruments are years of schooling.",
)
table.save(out / "returns.tex")
curve = fits["IV curve"]
curve.plot("educ").savefig(out / "returns.png", dpi=120)

print(table, curve.test_constant("educ"), curve.test_overid(), sep="\n\n")
# A strong first stage does not make an instrument valid: educated parents give more than school.
if curve.test_overid().pvalue < 0.05:
    print("\nThe two instruments disagree about the curve, so do not read it as causal.")
print(f"\nThe table and the figure are in {out}.")
