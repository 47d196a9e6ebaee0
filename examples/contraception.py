"""Which influences on contraceptive use change with a woman's age? Bangladesh, 1988.

Prints the analysis and writes its figures to output/contraception.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import semivc

out = Path("output/contraception")
out.mkdir(parents=True, exist_ok=True)
women = semivc.datasets.load("contraception")
women["children"] = np.where(women["livch"] == "0", "none", "some")

print(
    "1. Start with every coefficient free to vary with age (years from the mean age).\n"
    "   Women of one district are alike, so each district gets a random intercept.\n"
)
model = semivc.model("use ~ vc(1 + urban + children, age) + (1|district)", women, family="binomial")
full = model.fit()
print(full.summary())
full.plot().savefig(out / "all_varying.png", dpi=150)

print("\n2. A curve costs precision, so keep only those that the data support.\n")
chosen = model.select("exhaustive")
print(chosen.summary())
chosen.plot().savefig(out / "selection.png", dpi=150)

res = chosen.results
odds = np.exp(res.conf_int().set_axis(["lower", "upper"], axis=1))
odds.insert(0, "odds ratio", np.exp(res.params))
print("\n3. The constant effects, as odds ratios between women of one district.")
print("   These intervals do not allow for the search that came before them.\n")
print(odds.round(2))
spread = np.exp(2 * 1.96 * np.sqrt(res.cov_re.iloc[0, 0]))
print(f"\n   Across the middle 95% of districts, the odds of use differ {spread:.1f}-fold.")

print("\n4. Odds are hard to read. Averaged over all women and districts, in probability:\n")
print(res.get_margeff(random_effects="average").summary())

figure, panels = plt.subplots(1, 2, figsize=(10, 4.2), sharey=True, layout="constrained")
res.plot_predictions("age", by="urban", random_effects="average", ax=panels[0])
res.plot_predictions("age", by="children", random_effects="average", ax=panels[1])
figure.savefig(out / "probabilities.png", dpi=150)
print(f"\nThe figures are in {out}.")
