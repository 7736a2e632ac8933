import math

import numpy as np
import pytest

import workbench as wb


def step_at(first):
    return lambda size, replicates: replicates if size >= first else 0


def test_the_answer_is_one_of_the_sizes():
    found = wb.search_size(step_at(42), range(10, 100, 5))
    assert found.lower <= found.estimate == 45 <= found.upper


def test_a_power_out_of_reach_gives_an_infinite_size():
    assert wb.search_size(step_at(500), range(10, 100)).estimate == math.inf


@pytest.mark.parametrize("sizes", [[], [5], [5, 4], [1.5, 2.5], [-1, 3]])
def test_bad_sizes_are_refused(sizes):
    with pytest.raises(wb.InputError, match="sizes must be"):
        wb.search_size(step_at(3), sizes)


def test_a_percentage_for_the_power_is_refused():
    with pytest.raises(wb.InputError, match="power must"):
        wb.search_size(step_at(3), range(10), power=80)


@pytest.mark.parametrize("count", [0.8, -1, 10**6, np.ones(3)])
def test_anything_but_a_count_of_rejections_is_refused(count):
    with pytest.raises(wb.InputError, match="must return a whole number"):
        wb.search_size(lambda size, replicates: count, range(10))
