"""LAPACK's Cholesky routines, for kernels whose matrices may be large.

They are linked by name and not by address, because machine code that holds an address cannot be cached.
"""

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from workbench.arrays import Floats
from workbench.kernels.jit import kernel

_LOWER = ord("L")  # LAPACK reads by columns, so its lower triangle is our upper one


def _routine(name: str, n_arguments: int) -> types.ExternalFunction:
    add_symbol(f"workbench_{name}", get_cython_function_address("scipy.linalg.cython_lapack", name))
    return types.ExternalFunction(f"workbench_{name}", types.void(*[types.uintp] * n_arguments))


_dpotrf = _routine("dpotrf", 5)
_dpotrs = _routine("dpotrs", 8)
_dpotri = _routine("dpotri", 5)


@kernel
def solve_and_invert(matrix: Floats, vectors: Floats, pivots: Floats) -> bool:
    """Overwrite the upper triangle of a symmetric A with that of A⁻¹, and each row v of `vectors` with A⁻¹v.

    `matrix` may be a block of a larger row-major one. `pivots` gets the numbers whose product is det A.
    Returns whether A is positive definite.
    """
    # Fortran takes every argument by its address.
    integers = np.empty(5, dtype=np.int32)
    integers[0] = len(matrix)
    integers[1] = matrix.strides[0] // 8
    integers[2] = len(vectors)
    letter = integers[4:].view(np.uint8)
    letter[0] = _LOWER
    triangle = letter.ctypes.data
    size = integers.ctypes.data
    stride = integers[1:].ctypes.data
    n_vectors = integers[2:].ctypes.data
    failure = integers[3:].ctypes.data

    _dpotrf(triangle, size, matrix.ctypes.data, stride, failure)
    if integers[3] != 0:
        return False
    for j in range(len(matrix)):
        pivots[j] = matrix[j, j] * matrix[j, j]
    _dpotrs(triangle, size, n_vectors, matrix.ctypes.data, stride, vectors.ctypes.data, size, failure)
    _dpotri(triangle, size, matrix.ctypes.data, stride, failure)
    return integers[3] == 0
