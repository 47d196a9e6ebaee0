"""In a notebook, each result shows once, as a table or a picture."""

import matplotlib
import matplotlib.pyplot as plt
import pytest
from IPython.core.formatters import DisplayFormatter

import semivc

EVIL = "<b>x"
SHOWN = {
    "results": lambda fit: fit,
    "summary": lambda fit: fit.summary(),
    "curve test": lambda fit: fit.test_constant(fit.curves().columns[-1]),
    "t test": lambda fit: fit.t_test("married"),
    "z test": lambda fit: fit.t_test("married", use_t=False),
    "F test": lambda fit: fit.f_test("married, Intercept"),
    "chi-squared test": lambda fit: fit.wald_test("married", use_f=False, scalar=True),
    "terms": lambda fit: fit.wald_test_terms(scalar=True),
    "pairs": lambda fit: fit.t_test_pairwise("race"),
    "prediction": lambda fit: fit.get_prediction(),
    "effects": lambda fit: fit.get_margeff(),
    "means": lambda fit: fit.marginal_means("race"),
    "influence": lambda fit: fit.get_influence(),
    "anova": lambda fit: fit.anova(),
    "table": lambda fit: semivc.table([fit]),
    "selection": lambda fit: fit.model.select(),
}


@pytest.fixture(scope="module")
def fit():
    data = semivc.datasets.load("wagepan").iloc[:800].rename(columns={"union": EVIL})
    data["race"] = data["nr"].mod(3).map({0: "a", 1: "b", 2: EVIL})
    return semivc.model(f"lwage ~ race + married + vc(`{EVIL}`, exper)", data, groups="nr").fit()


@pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")
@pytest.mark.parametrize("name", SHOWN)
def test_a_result_is_a_table_in_which_names_stay_text(fit, name):
    formats = DisplayFormatter().format(SHOWN[name](fit))[0]
    assert "<table" in formats["text/html"] and EVIL not in formats["text/html"]
    assert " at 0x" not in formats["text/plain"]


def test_a_figure_shown_as_a_value_is_not_left_open_to_be_shown_again(fit, monkeypatch, tmp_path):
    plt.close("all")
    monkeypatch.setattr(matplotlib, "get_backend", lambda: "inline")
    figure = fit.plot()
    assert plt.get_fignums() == [figure.number]
    DisplayFormatter().format(figure)
    assert not plt.get_fignums()
    figure.savefig(tmp_path / "still.png")
