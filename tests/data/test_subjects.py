"""Subjects are found by their IDs, whatever the types, and an ID that matches nothing is reported."""

from datetime import date
from decimal import Decimal
from itertools import product

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from workbench.data.subjects import match_subjects

TYPES = {
    "integer": lambda ids: ids,
    "unsigned": lambda ids: ids.astype("uint16"),
    "float": lambda ids: ids.astype(float),
    "nullable": lambda ids: ids.astype("Int64"),
    "arrow": lambda ids: ids.astype("int32[pyarrow]"),
    "decimal": lambda ids: ids.map(Decimal),
    "text": lambda ids: ids.astype(str),
    "category": lambda ids: ids.astype("category"),
    "category of text": lambda ids: ids.astype(str).astype("category"),
    "mixed": lambda ids: ids.map(lambda number: str(number) if number % 2 else number),
}


def test_every_type_of_id_finds_every_other():
    for first, second in product(TYPES.values(), repeat=2):
        wanted = first(pd.Series([310, 7, 309, 308, 310]))
        known = second(pd.Series([308, 309, 310]))
        assert match_subjects(wanted, known).tolist() == [2, -1, 1, 0, 2]


@pytest.mark.parametrize(
    ("wanted", "known", "right"),
    [
        (["308.0", "007", " 5", "1e+05"], [5, 7, 308, 100_000], [2, 1, 0, 3]),
        ([1], [0.9, 1.0, 1.1], [1]),
        (np.array([0.1, 0.2], np.float32), [0.2, 0.1], [1, 0]),
        ([str(2**53 + 1)], [2**53, 2**53 + 1], [1]),
        ([2**53 + 1, 1], [2.0**53, 1.0], [-1, 1]),
        (["1.10", "1.1"], ["1.1", "1.10"], [1, 0]),
        (["2024-01-02", date(2024, 1, 1)], pd.to_datetime(["2024-01-01", "2024-01-02"]), [1, 0]),
        (np.array([b"a", b"b"]), ["b", "a"], [1, 0]),
        ([None, 1, np.nan], [np.nan, 1], [-1, 1, -1]),
        ([2], [1, 2, 2], [1]),
        ([], [1], []),
    ],
)
def test_ids_match_by_what_they_mean(wanted, known, right):
    assert match_subjects(wanted, known).tolist() == right


@pytest.mark.parametrize(("wanted", "known"), [([7], ["7", "007"]), (["7", "007"], [7])])
def test_a_number_with_two_spellings_is_refused(wanted, known):
    with pytest.raises(wb.InputError, match="7 could be '7' or '007'"):
        match_subjects(wanted, known)


@pytest.mark.parametrize(
    ("wanted", "known", "words"),
    [
        (["S1", "S2"], [1, 2], "No subject is among the fitted subjects.*'S1', 'S2'.*1, 2"),
        (["a", "B "], ["a", "b"], "Is 'B ' meant to be 'b'"),
        (["8", "007"], ["7", "8"], "Is '007' meant to be '7'"),
        ([0.1, 0.1 + 0.2], [0.1, 0.3], "Is 0.30000000000000004 meant to be 0.3"),
    ],
)
def test_new_subjects_that_may_be_fitted_ones_are_warned_of(wanted, known, words):
    with pytest.warns(UserWarning, match=words):
        assert match_subjects(wanted, known)[-1] == -1


def test_the_caller_says_what_an_absent_subject_means():
    with pytest.warns(UserWarning, match="1 of 2 subjects, such as 3, are not among the rows"):
        match_subjects([1, 3], [1, 2], "the rows", "missing")
    with pytest.raises(wb.InputError, match="No subject is among the rows"):
        match_subjects([3], [1, 2], "the rows", "missing")
    with pytest.raises(wb.InputError, match="such as 3"):
        match_subjects([1, 3], [1, 2], "the rows", "refuse")
    assert match_subjects([3], [1, 2], if_absent="ignore").tolist() == [-1]


@pytest.mark.parametrize(
    "fit_to",
    [
        lambda table: wb.grouped_gee("Reaction ~ Days", table, subject="Subject", groups=2),
        lambda table: wb.ngme("Reaction ~ Days + (1 | Subject)", table, time="Days"),
        lambda table: wb.wiser("Reaction ~ Days + (1 | Subject)", table),
    ],
)
def test_predictions_keep_their_subjects_and_their_rows(fit_to):
    def means(predicted):
        return predicted if predicted.ndim == 1 else predicted.get("estimate", predicted.get("mean"))

    table = wb.example("sleepstudy").sample(frac=1, random_state=1)
    fit = fit_to(table)
    right = means(fit.predict())
    assert right.index.equals(table.index)
    new = table.drop(columns="Reaction")[::-1]
    for as_type in TYPES.values():
        found = means(fit.predict(new.assign(Subject=as_type(new["Subject"].astype(int)))))
        np.testing.assert_allclose(found[right.index], right, rtol=1e-6)
