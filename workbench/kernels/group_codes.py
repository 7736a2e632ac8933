"""The codes of grouping factors: for each row, the number of its level, from 0."""

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel


@kernel(no_cfunc_wrapper=True)
def number_by_appearance(keys: Ints, lowest: int, code_of: Ints, codes: Ints, distinct: Ints) -> int:
    """Number the distinct `keys` in order of first appearance, and return how many there are.

    `code_of` is zeros, with room for every whole number from the `lowest` key to the highest.
    This fills `codes` (N,), and the start of `distinct` with the key of each code.
    """
    n_distinct = 0
    for row in range(len(keys)):
        slot = keys[row] - lowest
        if code_of[slot] == 0:
            distinct[n_distinct] = keys[row]
            n_distinct += 1
            code_of[slot] = n_distinct  # from 1, since 0 marks a key that has not been met
        codes[row] = code_of[slot] - 1
    return n_distinct


@kernel(no_cfunc_wrapper=True)
def has_one_outer_code(inner: Ints, outer: Ints, outer_of: Ints) -> bool:
    """Whether rows with the same `inner` code have the same `outer` one.

    `outer_of` is zeros, one for each inner level.
    """
    for row in range(len(inner)):
        level = inner[row]
        code = outer[row] + 1  # from 1, since 0 marks a level that has not been met
        if outer_of[level] == 0:
            outer_of[level] = code
        elif outer_of[level] != code:
            return False
    return True


@kernel(no_cfunc_wrapper=True)
def count_sorted_rows(codes: Ints, time: Floats, offsets: Ints) -> bool:
    """Whether the rows are in order of code and then of `time`, which is empty if there is none.

    `offsets` is zeros, one for each level and one more. It gets the number of rows with a lower code.
    """
    is_sorted = True
    offsets[codes[0] + 1] = 1
    for row in range(1, len(codes)):
        offsets[codes[row] + 1] += 1
        if codes[row] != codes[row - 1]:
            is_sorted &= codes[row] > codes[row - 1]
        elif len(time):
            is_sorted &= time[row] >= time[row - 1]
    for level in range(1, len(offsets)):
        offsets[level] += offsets[level - 1]
    return is_sorted
