from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import workbench as wb


@pytest.fixture
def panel():
    x = np.column_stack([np.ones(5), [10, 20, 30, 40, 50]])
    return wb.Panel.from_arrays(list("babcb"), [1, 2, 3, 4, 5], x, time=[3, 1, 1, 1, 2])


def test_rows_are_sorted_by_subject_then_time(panel):
    assert list(panel.subjects) == ["b", "a", "c"]
    assert_array_equal(panel.y, [3, 5, 1, 2, 4])
    assert_array_equal(panel.x[:, 1], 10 * panel.y)
    assert_array_equal(panel.offsets, [0, 3, 4, 5])
    assert panel.x_names == ("Intercept", "x2") and panel.x.T.flags.c_contiguous


def test_a_subject_taken_twice_counts_twice(panel):
    taken = panel.take([2, 0, 0])
    assert_array_equal(taken.y, [4, 3, 5, 1, 3, 5, 1])
    assert_array_equal(taken.counts, [1, 3, 3])


def test_it_cannot_be_altered(panel):
    with pytest.raises(ValueError, match="read-only"):
        panel.x[0, 0] = 2


@pytest.mark.parametrize(
    ("subject", "y", "message"),
    [
        ([1, None], [1, 2], "subject is missing in row 2"),
        ([1, 2], [1, np.inf], "row 2"),
        ([1, 2], [1], "1 rows"),
    ],
)
def test_bad_arrays_are_refused(subject, y, message):
    with pytest.raises(wb.InputError, match=message):
        wb.Panel.from_arrays(subject, y, np.ones(2))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -2, 1], "subject a is -2"),
        ([1, 1, np.nan], "subject c is nan"),
        ([np.inf, 1, 1], "subject b is inf"),
        ([0, 0, 0], "All weights are zero"),
    ],
)
def test_bad_weights_are_refused(panel, weights, message):
    with pytest.raises(wb.InputError, match=message):
        replace(panel, weights=weights)


def test_subjects_of_weight_zero_can_be_taken_alone(panel):
    weighted = replace(panel, weights=[0, 2, 0])
    assert_array_equal(weighted.take([2, 0]).weights, [0, 0])
    assert_array_equal(weighted.take([1, 1]).weights, [2, 2])
