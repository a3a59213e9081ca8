"""Names and levels stay text in every export of a summary and of its parts."""

import csv
import functools
import html
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from variants import PLAIN, fitted, mixture

AWKWARD = [
    "<b>a & b</b>",
    '=SUM(1,"2")',
    r"\input{x}_50%$#",
    "+1",
    "-1+1",
    "@A1",
    " =1",
    "\t=2",
    "a\r=1",
    "*[x]~^",
]
SIZE = len(AWKWARD)


@functools.cache
def exports(xname):
    """Summaries and tables in which the awkward texts are the names of rows, or else levels."""
    data = PLAIN.assign(g=np.array(["", *AWKWARD])[np.arange(len(PLAIN)) % (SIZE + 1)])
    data["g"] = data.g.replace("", "\tfirst").astype("category").cat.reorder_categories(["\tfirst", *AWKWARD])
    fit = mixture("Surv(time, event) ~ g", data, cure=False).fit()
    names = {"xname": AWKWARD} if xname else {}
    summary = fit.summary(title=AWKWARD[0], yname=AWKWARD[1], **names)
    summary.add_extra_txt(AWKWARD)
    contrasts = fit.t_test(np.eye(SIZE)).summary(xname=AWKWARD, title=AWKWARD[0])
    return [summary, summary.tables[1], contrasts, fit.summary2(title=AWKWARD[0], yname=AWKWARD[1], **names)]


BOTH = pytest.mark.parametrize("xname", [True, False])


@BOTH
def test_html(xname):
    for each in exports(xname):
        assert each._repr_html_() == each.as_html()
        page = ElementTree.fromstring(f"<div>{each.as_html()}</div>")
        assert {node.tag for node in page.iter()} <= {"div", "table", "caption", "tr", "th", "td", "p"}
        assert all(text in html.unescape(each.as_html()) for text in AWKWARD)


@BOTH
def test_latex(xname):
    layout = "begin end toprule midrule bottomrule textbf par smallskip caption label"
    letters = "textbackslash textasciitilde textasciicircum textless textgreater textbar"
    for each in exports(xname):
        text = each._repr_latex_()
        assert set(re.findall(r"\\([a-z]+)", text)) <= set(f"{layout} {letters}".split())
        assert r"\textbackslash{}input\{x\}\_50\%\$\#" in text and r"a \& b" in text
        assert not re.search(r"(?<!\\)[_$#^~<>]|\\\\\s*[*[]", text)


@BOTH
def test_csv(xname):
    for each in exports(xname)[:3]:
        rows = list(csv.reader(io.StringIO(each.as_csv(), newline="")))
        start = next(at for at, row in enumerate(rows) if "coef" in row) + 1
        for row, text in zip(rows[start : start + SIZE], AWKWARD, strict=True):
            assert len(row) == 7 and row[0].removeprefix("'") in (text, f"g[T.{text}]")
            assert np.isfinite([float(cell) for cell in row[1:]]).all()
        starts = [cell for row in rows for cell in row if re.match(r"\s*[=+@-]|[\t\r]", cell)]
        assert starts and all(float(cell) < 0 for cell in starts)


@pytest.mark.parametrize("name", ["mixture tail", "bayes mixture"])
def test_a_summary_shows_its_tables_and_text_as_they_stand(name):
    summary = fitted(name).summary()
    before = summary.extra_txt
    summary.add_extra_txt(["My note"])
    assert summary.extra_txt == f"{before}\nMy note"
    del summary.tables[1]
    for export in (summary.as_text, summary.as_html, summary.as_latex, summary.as_csv):
        assert "My note" in export() and "Incidence" not in export() and "Latency" in export()


@pytest.mark.parametrize("name", ["mixture cox", "bayes mixture"])
def test_keywords_of_the_summaries(name):
    fit = fitted(name)
    names = [f"name{at}" for at in range(len(fit.params))]
    for summary in (fit.summary, fit.summary2):
        text = summary(yname="Relapse", xname=names, title="Trial", alpha=0.2).as_text()
        assert "Relapse" in text and "Trial" in text and "Surv(" not in text
        for own, value, lower in zip(names, fit.params, fit.conf_int(0.2)[0]):
            assert re.search(rf"{own} +{value:.4f} .* {lower:.4f} ", text)
        with pytest.raises(ValueError, match="one name for each"):
            summary(xname=names[1:])
