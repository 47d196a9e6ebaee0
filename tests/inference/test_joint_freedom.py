"""A joint test of curves has no more degrees of freedom than its clusters can give."""

import numpy as np
import pandas as pd
import pytest

import semivc


@pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")
@pytest.mark.parametrize(("levels", "each"), [(2, 8), (3, 6), (5, 4)])
def test_a_balanced_factor_leaves_the_clusters_less_its_levels(levels, each):
    g = np.repeat(np.arange(levels * each), 11)
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": g, "f": g % levels, "u": np.arange(len(g)) % 11})
    d["y"] = rng.normal(size=len(g)) + 20 * rng.normal(size=levels * each)[g]
    test = semivc.model("y ~ vc(1 + C(f), u) + (1|g)", d).fit().test_constant("f")
    # As in an analysis of variance, for each component of the curves' shape.
    assert test.df_denom / test.df_num * (levels - 1) == pytest.approx(
        levels * (each - 1), rel=0.02
    )
