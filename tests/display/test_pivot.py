"""The cells, marks and words of a study's tables."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, norm

from workbench.display.pivot import decimals, out_of_line, pivot
from workbench.display.words import header


def summary(**columns):
    usual = {"method": "a", "parameter": "x", "measure": "coverage", "n_used": 200, "n_failed": 0}
    return pd.DataFrame({**usual, "n_attempted": 200, "unused": "", "nominal": 0.95, **columns})


def laid_out(rows, **options):
    return pivot(rows, "m", "measure", factors=["m"], replicates=200, **options)


def test_a_column_has_one_number_of_decimals():
    rows = summary(m=[1, 2, 3], value=[0.98, 1.0, 0.08], mcse=[0.0099, 0, 0.019])
    assert list(laid_out(rows)["coverage"]) == ["0.980 (0.010)", "1.000 (0.000)", "0.080 (0.019)"]
    assert list(laid_out(rows, scale=100, marks=True)["coverage"]) == [
        "98.0 (1.0)",
        "100.0 (0.0)*",
        "8.0 (1.9)*",
    ]


@pytest.mark.parametrize(
    "values, errors, places",
    [
        ([1], [0.007], 3),
        ([1], [0.0031], 4),
        ([1], [120], 0),
        ([1], [20, 30, 0.002], 0),
        ([1], [2, 3, 0.002], 3),
        ([1], [0.01, 0.02, 1e12], 3),
        ([12.345], [np.nan], 1),
        ([1e-17], [1e-17], 0),
        ([np.inf, np.nan], [], 0),
    ],
)
def test_decimals_follow_the_errors(values, errors, places):
    assert decimals(values, errors) == places


@pytest.mark.parametrize("n, nominal", [(20, 0.95), (200, 0.05), (1000, 0.9)])
def test_marks_are_an_exact_test(n, nominal):
    hits = np.arange(n + 1)
    marked = out_of_line(summary(value=hits / n, n_used=n, nominal=nominal))
    tail = np.minimum(binom.cdf(hits, n, nominal), binom.sf(hits - 1, n, nominal))
    assert (marked == (tail < norm.sf(3))).all() and 0 < binom.pmf(hits, n, nominal) @ marked < 0.0027
    assert not out_of_line(
        summary(value=[0.5, -3, np.nan], n_used=[9, 9, 0], nominal=[np.nan, np.nan, 0.95])
    ).any()


def test_a_smaller_denominator_is_shown_with_its_reason():
    rows = summary(m=[1, 2], value=0.95, mcse=0.02, n_used=[200, 120], unused=["", "80 had no interval"])
    assert laid_out(rows).values.tolist() == [
        [1, "0.950 (0.020)", "200 of 200", ""],
        [2, "0.950 (0.020)", "120 of 200", "80 had no interval"],
    ]
    assert laid_out(rows, marks=True).iloc[1].tolist() == [2, "0.950 (0.020)†", "120 of 200"]


@pytest.mark.parametrize(
    "name, text",
    [
        ("empirical_se", "Empirical SE"),
        ("my_own_measure", "My own measure"),
        ("tau2", "τ₂"),
        ("x2", "x2"),
        ("within.w2", "within.w2"),
        ("arm:t", "arm:t"),
        ("n_i = 10", "nᵢ = 10"),
        ("m", "Subjects"),
        ("lmm, m = 40", "mixed model, Subjects = 40"),
        ("Already in Words", "Already in Words"),
    ],
)
def test_headers_are_words_and_symbols(name, text):
    assert header(name, {"m": "Subjects", "lmm": "mixed model"}) == text
