"""LaTeX tables lose no cell, and fit the page of a plain article."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from tests.support import ROOT
from workbench.display.latex import to_latex
from workbench.display.tables import from_markdown
from workbench.display.tex_text import escape_latex

needs_tex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
NOTE = "† " + "A long note, with a_very_long_name_of_a_method. " * 8


def numbered(rows, columns):
    """Every cell differs from the others."""
    cells = {
        f"A heading of method {k}": [f"{k}.{row:04d} (0.01){'*' * (row % 7 == 0)}" for row in range(rows)]
        for k in range(columns)
    }
    return pd.DataFrame(
        {"m": np.arange(rows) // 5, "Method": [f"method_{k % 5}" for k in range(rows)], **cells}
    )


def random_text(seed):
    rng = np.random.default_rng(seed)
    letters = list("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZWMmm0123456789 _%&#<>=-+βτ₁±×é")
    rows, lengths = rng.integers(1, 25), rng.choice([2, 8, 30, 150], rng.integers(1, 9))
    text = [["".join(rng.choice(letters, rng.integers(1, n + 1))) for n in lengths] for _ in range(rows + 1)]
    return pd.DataFrame(text[1:], columns=text[0])


def complaints(tables, folder, size=10):
    body = "\\clearpage\n".join(tables)
    preamble = rf"\documentclass[{size}pt]{{article}}\usepackage{{booktabs}}"
    (folder / "all.tex").write_text(f"{preamble}\\begin{{document}}\n{body}\\end{{document}}\n", "utf-8")
    subprocess.run(
        ["pdflatex", "-interaction=batchmode", "-draftmode", "all.tex"], cwd=folder, capture_output=True
    )
    log = (folder / "all.log").read_text("latin-1")
    assert "[1" in log  # a page was made
    return re.findall(r"^!.*|.*(?:Overfull|too large).*", log, re.MULTILINE)


@pytest.mark.parametrize("rows, columns", [(3, 2), (3, 30), (200, 2), (120, 9)])
def test_each_cell_is_there_once_and_each_part_names_its_rows(rows, columns):
    table = numbered(rows, columns)
    latex = to_latex(table, "Caption.", label="tab:x")
    assert sorted(re.findall(r"\d+\.\d{4}", latex)) == sorted(
        cell.split()[0] for cell in table.values[:, 2:].flat
    )
    starts = re.findall(r"\\midrule\n(.*)", latex)
    assert all(re.match(r"\d+ & method\\_\d &", line) for line in starts)
    assert (len(starts) == 1) == (rows * columns < 10) and latex.count(r"\label") == 1


def test_accents_on_symbols():
    assert escape_latex("β̂ x̄") == r"$\hat{\beta}$ $\bar{x}$"


@needs_tex
def test_a_table_that_is_too_wide_would_be_noticed(tmp_path):
    assert "Overfull" in complaints([to_latex(numbered(2, 9))], tmp_path)[0]


@needs_tex
@pytest.mark.parametrize("size", [10, 11])
def test_wide_long_and_wordy_tables_fit(tmp_path, size):
    tables = [numbered(3, 40), numbered(120, 7), *map(random_text, range(12))]
    assert not complaints(
        [to_latex(each, "A long caption. " * 20, [NOTE]) for each in tables], tmp_path, size
    )


@needs_tex
def test_more_parts_than_latex_can_hold_back(tmp_path):
    assert not complaints([to_latex(numbered(2400, 1), "Caption.")], tmp_path)


@needs_tex
@pytest.mark.skipif(not (ROOT / "results").exists(), reason="there are no regenerated results")
def test_the_tables_of_the_experiments_fit(tmp_path):
    texts = [path.read_text("utf-8") for path in sorted(ROOT.glob("results/*/paper/tables/*.md"))]
    tables = [to_latex(from_markdown(text), text.partition("\n")[0], [NOTE]) for text in texts]
    assert len(tables) >= 40 and not complaints(tables, tmp_path)
