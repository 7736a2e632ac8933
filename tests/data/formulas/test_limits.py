"""A formula that would expand without end is refused, and a long plain one is read."""

import pytest

import workbench as wb
from workbench.data.formulas.model_formula import parse_model

NAMES = [f"x{k}" for k in range(50)]


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("*".join(NAMES), "limit of 10,000 terms"),
        (f"({'+'.join(NAMES)})^50", "limit of 10,000 terms"),
        (f"({'*'.join(NAMES[:12])}):({'*'.join(NAMES[:12])})", "500,000 products"),
        (f"({'*'.join(NAMES)} | id)", "limit of 10,000 terms"),
        ("(" * 5000 + "x" + ")" * 5000, "limit of 150 levels"),
        ("-" * 5000 + "x", "limit of 150 levels"),
        (":".join(NAMES * 100), "too many operators"),
        (f"I({'+'.join(NAMES * 100)})", "too many operators"),
    ],
    ids=range(8),
)
def test_a_formula_beyond_a_limit_is_refused(terms, words):
    with pytest.raises(wb.InputError, match=words):
        parse_model(f"y ~ {terms}", list, subject="id")


def test_a_sum_of_thousands_of_terms_is_read():
    terms = " + ".join(f"x{k}" for k in range(2000))
    assert len(parse_model(f"y ~ -1 + {terms} - x7", list, subject="id").mean) == 1999
