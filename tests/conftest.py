import json
from pathlib import Path

import matplotlib
import pytest

import semivc
from tests.helpers import CD4

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def frozen():
    """R's output; tests/reference/frozen.R writes it."""
    return json.loads((Path(__file__).parent / "reference" / "frozen.json").read_text())


@pytest.fixture
def cd4():
    return semivc.datasets.load("cd4")


@pytest.fixture(scope="session")
def cd4_fit():
    return semivc.model(CD4, semivc.datasets.load("cd4")).fit()
