"""How CD4 percentage falls after HIV infection, and whether a high starting level keeps helping."""

from pathlib import Path

import semivc

cd4 = semivc.datasets.load("cd4")
formula = "cd4 ~ vc(1 + center(precd4), visit) + smoke + center(age) + (visit|id)"
res = semivc.model(formula, cd4).fit()
print(res.summary())

picture = Path("output/cd4.png")
picture.parent.mkdir(exist_ok=True)
res.plot().savefig(picture, dpi=150)
print(f"\nThe curves and their bands are in {picture}.")
