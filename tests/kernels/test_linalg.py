import numpy as np
import pytest
from numpy.testing import assert_allclose

from workbench.kernels import linalg


def after(operation, *arrays):
    """What an in-place operation leaves in its last argument."""
    result = arrays[-1].copy()
    operation(*arrays[:-1], result)
    return result


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_every_operation_matches_numpy(size):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size + 2))
    matrix, vector = root @ root.T, rng.normal(size=size)
    factor = np.tril(matrix) + np.triu(np.full((size, size), np.nan), 1)

    assert linalg.cholesky(factor)
    assert_allclose(factor, np.linalg.cholesky(matrix))
    assert_allclose(factor @ after(linalg.solve_lower, factor, vector), vector)
    assert_allclose(factor.T @ after(linalg.solve_lower_transposed, factor, vector), vector)
    assert_allclose(matrix @ after(linalg.cholesky_solve, factor, vector), vector)
    assert_allclose(after(linalg.invert_lower, factor), np.linalg.inv(factor), atol=1e-12)
    assert_allclose(after(linalg.cholesky_inverse, factor), np.linalg.inv(matrix))
    assert_allclose(linalg.log_determinant(factor), np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("corner", [1.0, 0.5, np.nan, np.inf])
def test_cholesky_reports_a_matrix_that_is_not_positive_definite(corner):
    assert not linalg.cholesky(np.array([[1.0, 1.0], [1.0, corner]]))
