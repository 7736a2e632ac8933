import numpy as np
import pytest

from workbench.kernels.jit import kernel
from workbench.kernels.storage import flat, reshaped, zeros


@kernel
def _counted(n):
    """Two views of an array that nothing else keeps alive."""
    block = zeros((2, n, 3))
    entries = flat(block)
    for k in range(1, len(entries)):
        entries[k] += k
    return reshaped(block, (n, 3, 2)), entries


@kernel
def _flat(matrix):
    return flat(matrix)


@pytest.mark.parametrize("n", [0, 5])
def test_views_are_numpys_and_keep_their_memory(n):
    view, entries = _counted(n)
    _counted(n)[1].fill(-1)
    np.testing.assert_array_equal(view, np.arange(6.0 * n).reshape(n, 3, 2), strict=True)
    assert n == 0 or np.shares_memory(view, entries)


def test_an_array_that_is_not_row_major_has_no_view():
    with pytest.raises(TypeError, match="row-major"):
        _flat(np.zeros((2, 3)).T)
