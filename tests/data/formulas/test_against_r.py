"""A random formula gives R's model matrix, or is refused."""

import json
import shutil

import numpy as np
import pytest

import workbench as wb
from tests.data.formulas.random_formulas import SAMPLE, from_r, table

TABLE = table()


def outcome(terms, theirs):
    try:
        panel = wb.make_panel(f"y ~ {terms}", TABLE, subject="id")
    except wb.InputError:
        return "refused" if theirs and theirs[0] == len(theirs) - 2 else "singular or undefined in R too"
    if not theirs:
        return "wrong"
    rank, fitted, *products = theirs
    if rank < len(products):  # R keeps a redundant column, which its fitting functions then drop
        ours = [panel.x.shape[1], np.sum((np.linalg.qr(panel.x).Q.T @ panel.y) ** 2)]
        return "equal" if np.allclose(ours, [rank, fitted], rtol=1e-6) else "wrong"
    ours = panel.y @ panel.x
    return "equal" if len(ours) == len(products) and np.allclose(ours, products, 1e-8, 1e-8) else "wrong"


def check(answers):
    outcomes = {terms: outcome(terms, theirs) for terms, theirs in answers.items()}
    assert not [terms for terms, each in outcomes.items() if each == "wrong"]
    found = list(outcomes.values())
    assert found.count("equal") > max(len(found) / 2, 10 * found.count("refused"))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_stored_sample():
    check(json.loads(SAMPLE.read_text()))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_three_thousand_more():
    check(from_r(range(500, 3500)))
