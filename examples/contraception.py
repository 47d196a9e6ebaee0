"""Which influences on contraceptive use change with a woman's age? Bangladesh, 1988.

Prints the analysis and writes its figures to output/contraception.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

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

print("\n4. Log odds are hard to read. For a typical district, the probability over age runs:")
figure, panels = plt.subplots(1, 2, figsize=(8.4, 3.4), sharey=True, layout="constrained")
for panel, children in zip(panels, ["none", "some"]):
    # Stay within the ages at which such women were seen.
    ages = np.linspace(*women.query("children == @children")["age"].quantile([0.01, 0.99]), 60)
    for urban, label in [("Y", "Urban"), ("N", "Rural")]:
        new = pd.DataFrame({"age": ages, "urban": urban, "children": children})
        use = res.get_prediction(new).summary_frame()
        panel.plot(ages, use["mean"], label=label)
        panel.fill_between(ages, use["mean_ci_lower"], use["mean_ci_upper"], alpha=0.2)
        print(
            f"   {label}, children: {children}: {use['mean'].min():.0%} to {use['mean'].max():.0%}"
        )
    panel.set(title=f"Living children: {children}", xlabel="Age, years from the mean", ylim=(0, 1))
panels[0].set_ylabel("Probability of use")
panels[0].legend(frameon=False)
figure.savefig(out / "probabilities.png", dpi=150)
print(f"\nThe figures are in {out}.")
