import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure

from crcmodels import PCIV, compare
from tests.support import panel

AWKWARD = r"a_b%c&d#e$f{g}h\i^j~k<l>m|n$o"


@pytest.fixture(scope="module")
def results():
    data = panel().rename(columns={"x": AWKWARD, "w": "=1+1", "v": "[*é β]"})
    data["unit"] = data.unit.map(lambda j: f"$\\nope{j}$")
    formula = f"y ~ `=1+1` + `[*é β]` + [`{AWKWARD}` ~ z] | unit"
    return PCIV.from_formula(formula, data).fit()


@pytest.fixture(scope="module")
def table(results):
    columns = {AWKWARD: {"_one": results, "[two]": results}}
    return compare(columns, caption=AWKWARD, label="tab:a", notes=AWKWARD)


def texts(html):
    found, parser = [], HTMLParser()
    parser.handle_data = lambda text: found.append(text.strip())
    parser.feed(html)
    return found


def test_html_and_markdown(results, table):
    assert texts(results.summary.as_html()).count(AWKWARD) == 4
    assert texts(table.to_html()).count(AWKWARD) == 3
    rendered = MarkdownIt().enable("table").render(table.to_markdown())
    assert {AWKWARD, "[*é β]", f"{AWKWARD}: _one"} <= set(texts(rendered))


def test_csv_labels_cannot_run_and_numbers_stay_numbers(results):
    rows = list(csv.reader(io.StringIO(results.summary.as_csv())))
    (row,) = (row for row in rows if row and row[0].endswith("=1+1"))
    assert row[0].startswith("'")
    assert [float(cell) for cell in row[1:3]] == pytest.approx(
        [results.params["=1+1"], results.std_errors["=1+1"]], abs=1e-4
    )


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex, pdftotext"
)
def test_latex_compiles_with_names_intact(results, table, tmp_path):
    preamble = r"\documentclass{article}\usepackage[T1]{fontenc}\usepackage{lmodern,booktabs}"
    body = results.summary.as_latex() + "\n\n" + table.to_latex()
    source = f"{preamble}\\begin{{document}}\n{body}\\end{{document}}"
    (tmp_path / "page.tex").write_text(source, encoding="utf-8")
    for command in (["pdflatex", "-halt-on-error", "page.tex"], ["pdftotext", "page.pdf"]):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=120)
    page = (tmp_path / "page.txt").read_text(encoding="utf-8")
    assert page.count(AWKWARD) == 9
    assert "[two]" in page


def test_plot_labels(results, table):
    ax = results.plot_unit_slopes(Figure().subplots())
    # Unescaped, the unknown command in the units' names would fail to draw.
    ax.figure.savefig(io.BytesIO())
    assert ax.get_ylabel().replace(r"\$", "$") == f"Slope of {AWKWARD}"
    legend = compare({"_one": results}).plot(Figure().subplots()).get_legend()
    assert [text.get_text().strip() for text in legend.get_texts()] == ["_one"]
