"""A fit's warnings go wherever its numbers do."""

import io
import pickle

import pytest

import semivc
from tests.helpers import sample


@pytest.fixture(scope="module")
def doubtful():
    d = sample().assign(g=lambda d: d.g % 6, lone=lambda d: 1 * (d.g == 0))
    with pytest.warns(semivc.SemivcWarning) as caught:
        res = semivc.model("y ~ s(u) + x + lone", d, groups="g").fit()
    assert len(caught) > 1
    res.remove_data()
    return pickle.loads(pickle.dumps(res)), d, [str(one.message) for one in caught]


def test_every_warning_is_in_every_table_once(doubtful):
    res, d, warnings = doubtful
    shown = [res.summary(), res.summary2(), semivc.table([res, res]), res.curve_table()]
    shown += [res.get_margeff(data=d), res.wald_test_terms(), semivc.compare([res]).to_csv()]
    for report in shown:
        text = "".join(str(report).split())
        assert [text.count("".join(words.split())) for words in warnings] == [1] * len(warnings)


def test_every_form_names_the_model_that_warned(doubtful):
    sound = semivc.model("y ~ x", doubtful[1]).fit()
    report = semivc.table({"A": sound, "B": doubtful[0]})
    for text in (report.as_text(), report.as_html(), report.as_latex(), report.as_csv()):
        assert "Warning for B: There are only 6" in text
    assert "Warning" not in str(semivc.table(sound)) and "warnings" not in semivc.compare([sound])
    document = pytest.importorskip("docx").Document(io.BytesIO(report.as_docx()))
    assert "Warning for B: There are only 6" in document.paragraphs[-1].text
