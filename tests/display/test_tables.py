import io

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from workbench.display.latex import to_latex
from workbench.display.tables import from_markdown, to_csv, to_html, to_markdown, to_text
from workbench.display.tex_text import escape_latex

TABLE = pd.DataFrame({"term": ["β₁", "n_i"], "value": [-1.23456789, np.nan], "n": [10, 20000]}, index=[7, 8])
HOSTILE = ["<script>x</script>", "a|b", "*a* _b_ `c` ~~d~~", "[a](b) ![c](d)", "&lt; & \\", "$x$", "a\\|b"]


def test_markdown():
    assert to_markdown(TABLE, "Caption").splitlines() == [
        "Caption",
        "",
        "| term |  value |     n |",
        "| ---- | -----: | ----: |",
        "| β₁   | -1.235 |    10 |",
        "| n_i  |        | 20000 |",
    ]


@pytest.mark.parametrize("text", HOSTILE)
def test_text_survives_a_markdown_renderer_as_text(text):
    renderer = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    tokens = renderer.parse(to_markdown(pd.DataFrame({text: [text]}), text))
    cells = [token.children for token in tokens if token.type == "inline"]
    assert [[(part.type, part.content) for part in cell] for cell in cells] == [[("text", text)]] * 3


def test_latex_is_booktabs_in_ascii():
    latex = to_latex(TABLE, "95% of τ")
    assert latex.isascii()
    for part in (r"\caption{95\% of $\tau$}", "lrr", r"\midrule", r"n\_i", r"$\beta$$_{1}$", "$-$1.235"):
        assert part in latex
    assert (
        escape_latex(r"\input{x} #&~^")
        == r"\textbackslash{}input\{x\} \#\&\textasciitilde{}\textasciicircum{}"
    )


def test_a_small_p_value_is_written_plainly_and_nothing_else_opens_a_tag():
    text = to_markdown(pd.DataFrame({"p": ["<0.001", "<1e-23", "<1@a.org>", "<1<b>"]}))
    assert "<0.001" in text and "<1e-23" in text and text.count("<") == 2


def test_html_escapes_cells_headers_and_captions():
    page = to_html(pd.DataFrame({"<i>": ["<i>"]}), "<i>")
    assert "<i>" not in page and page.count("&lt;i&gt;") == 3


def test_csv_keeps_every_digit_and_disarms_formulas():
    texts = ["=1+1", "+a", "-a", "@a", "\ta", "\ra", "a\r=1"]
    table = pd.DataFrame({"=name": texts, "value": -np.pi})
    back = pd.read_csv(io.StringIO(to_csv(table), newline=""))
    assert back["'=name"].tolist() == ["'=1+1", "'+a", "'-a", "'@a", "'\ta", "'\na", "a\n=1"]
    assert (back["value"] == -np.pi).all()


def test_markdown_reads_back():
    table = pd.DataFrame({"a | b": [*HOSTILE, "", "a | b"], "": "1.0 (0.1)* [2]"})
    assert from_markdown(to_markdown(table, "| Caption", ["| Note"])).values.tolist() == table.values.tolist()


def test_values_line_up_whatever_follows_them():
    lines = to_text(pd.DataFrame({"x": ["0.95 (0.01)", "10.50 (0.12)*", "0.10 (0.01) [0.2]"]})).splitlines()
    assert len({line.index(".") for line in lines[1:]}) == 1
