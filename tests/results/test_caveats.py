"""A fit's warnings go wherever its numbers do."""

import io
import pickle

import matplotlib.pyplot as plt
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


def footnotes(figure):
    return figure.findobj(lambda artist: artist.get_gid() == "warnings")


@pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")
def test_every_figure_names_the_warnings_clear_of_all_else(doubtful):
    model = semivc.model("y ~ s(u) + x + lone + (s(u)|g)", doubtful[1])
    res = model.fit()
    figures = [res.plot(), res.plot_predictions("u"), res.plot_predictions("u", by="g")]
    figures += [res.plot_bandwidth(), res.plot_diagnostics(), res.plot_random_curves()]
    figures += [res.get_margeff().plot(), model.select().plot()]
    for figure in figures:
        (note,) = footnotes(figure)
        assert note.get_text().startswith("Warning: There are only 6 clusters of g.")
    figure = figures[0]
    figure.draw_without_rendering()
    box = footnotes(figure)[0].get_window_extent()
    assert figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1)
    assert not any(box.overlaps(a.get_tightbbox()) for a in (*figure.axes, *figure.legends))
    assert not figure.axes[0].get_tightbbox().overlaps(figure.legends[0].get_tightbbox())


def test_a_users_figure_keeps_its_layout_and_notes_draw_nothing(doubtful):
    figure, axes = plt.subplots(1, 2)
    before = [*figure.get_size_inches(), *axes[1].get_position().bounds]
    for _ in range(2):
        doubtful[0].plot(ax=axes[1])
    (note,) = footnotes(figure)
    assert before == [*figure.get_size_inches(), *axes[1].get_position().bounds]
    assert all(axes[1].bbox.contains(*p) for p in note.get_window_extent().get_points())
    noted = semivc.model("y ~ s(u) + x", doubtful[1].assign(x=lambda d: d.x + 50)).fit()
    assert "outside the data" in noted.summary().notes[-1] and not footnotes(noted.plot())
