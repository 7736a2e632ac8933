"""Products and factors of row-major matrices, for kernels whose matrices may be of any size.

Each is a call to BLAS or LAPACK, which takes far less time to compile than a loop or `numpy.dot` does. The
routines are linked by name and not by address, because machine code that holds an address cannot be cached.
They read by columns, and so see each matrix transposed.
"""

import math
from typing import Any

from llvmlite import ir
from llvmlite.binding import add_symbol
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from workbench.arrays import Floats
from workbench.kernels.eigen import diagonalise
from workbench.kernels.linking import helper, in_place, loop_body
from workbench.kernels.storage import empty, zeros

_AS_IS, _TRANSPOSED, _UPPER, _LOWER, _RIGHT = b"NTULR"
_LEFT = _LOWER
_INT = ir.IntType(32)


def _routine(library: str, name: str) -> Any:
    """A Fortran routine for kernels. An array stands for two arguments: its address and its stride.

    A call returns what the routine has left in its last argument, where LAPACK reports a failure.
    """
    symbol = f"workbench_{name}"
    add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = []
        for value, kind in zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True):
            addresses += _by_address(context, builder, value, kind)
        untyped = [builder.bitcast(address, cgutils.voidptr_t) for address in addresses]
        declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(untyped))
        builder.call(cgutils.get_or_insert_function(builder.module, declared, symbol), untyped)
        return builder.load(addresses[-1])

    return intrinsic(lambda typing, *kinds: (types.int32(types.StarArgTuple.from_types(kinds)), generate))


def _by_address(context: Any, builder: Any, value: Any, kind: Any) -> list[Any]:
    """The Fortran arguments for a float, an integer or a row-major array."""
    if isinstance(kind, types.Float):
        return [cgutils.alloca_once_value(builder, value)]
    if isinstance(kind, types.Integer):
        return [cgutils.alloca_once_value(builder, builder.trunc(value, _INT))]
    if kind.layout != "C":
        raise TypeError(f"BLAS needs a row-major array, not {kind}.")
    array = context.make_array(kind)(context, builder, value)
    stride = _INT(1)
    if kind.ndim == 2:  # even an empty matrix must have a positive stride
        width = builder.trunc(builder.extract_value(array.shape, 1), _INT)
        stride = builder.select(builder.icmp_signed(">", width, stride), width, stride)
    return [array.data, cgutils.alloca_once_value(builder, stride)]


_daxpy, _dgemm, _dgemv, _dger, _dsyrk, _dtrmm = (
    _routine("blas", name) for name in ("daxpy", "dgemm", "dgemv", "dger", "dsyrk", "dtrmm")
)
_dpotrf, _dtrtri = (_routine("lapack", name) for name in ("dpotrf", "dtrtri"))


@loop_body
def larger(first: float, second: float) -> float:
    """Python's `max`, of which Numba would build a copy for each kind of kernel."""
    return second if second > first else first


@in_place
def dot(first: Floats, second: Floats) -> float:
    """The inner product, over the length of the first vector."""
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@in_place
def add_multiple(out: Floats, factor: float, vector: Floats) -> None:
    """out += factor * vector."""
    _daxpy(len(vector), factor, vector, out)


@in_place
def add_outer(out: Floats, factor: float, vector: Floats) -> None:
    """out += factor * vv'."""
    _dger(len(vector), len(vector), factor, vector, vector, out)


@helper
def scaled(factor: float, vector: Floats) -> Floats:
    out = zeros(len(vector))
    add_multiple(out, factor, vector)
    return out


@helper
def apply(matrix: Floats, vector: Floats) -> Floats:
    """Av."""
    out = zeros(len(matrix))
    _dgemv(_TRANSPOSED, matrix.shape[1], len(matrix), 1.0, matrix, vector, 0.0, out)
    return out


@in_place
def add_combination(out: Floats, factor: float, vector: Floats, matrix: Floats) -> None:
    """out += factor * v'A, which is a combination of the rows."""
    _dgemv(_AS_IS, matrix.shape[1], len(matrix), factor, matrix, vector, 1.0, out)


@helper
def product(left: Floats, right: Floats) -> Floats:
    """AB."""
    out = zeros((len(left), right.shape[1]))
    _dgemm(_AS_IS, _AS_IS, right.shape[1], len(left), len(right), 1.0, right, left, 0.0, out)
    return out


@helper
def cross(left: Floats, right: Floats) -> Floats:
    """AB'."""
    out = zeros((len(left), len(right)))
    _dgemm(_TRANSPOSED, _AS_IS, len(right), len(left), left.shape[1], 1.0, right, left, 0.0, out)
    return out


@helper
def lower_gram(matrix: Floats) -> Floats:
    """The lower triangle of AA', with zeros above it. It is half the work of `cross`."""
    out = zeros((len(matrix), len(matrix)))
    _dsyrk(_UPPER, _TRANSPOSED, len(matrix), matrix.shape[1], 1.0, matrix, 0.0, out)
    return out


@in_place
def multiply_by_lower(lower: Floats, matrix: Floats) -> None:
    """Overwrite A with LA, for a lower triangular L."""
    _dtrmm(_RIGHT, _UPPER, _AS_IS, _AS_IS, matrix.shape[1], len(matrix), 1.0, lower, matrix)


@in_place
def multiply_by_upper(matrix: Floats, upper: Floats) -> None:
    """Overwrite A with AU, for an upper triangular U."""
    _dtrmm(_LEFT, _LOWER, _AS_IS, _AS_IS, matrix.shape[1], len(matrix), 1.0, upper, matrix)


@in_place
def add_column_products(out: Floats, factor: float, matrix: Floats) -> None:
    """out += factor * A'A, for a symmetric `out`."""
    _dsyrk(_UPPER, _AS_IS, len(out), len(matrix), factor, matrix, 1.0, out)
    for row in range(len(out)):
        for column in range(row):
            out[column, row] = out[row, column]


@helper
def transposed(matrix: Floats) -> Floats:
    """A row-major copy of A'."""
    out = empty((matrix.shape[1], len(matrix)))
    for row in range(len(out)):
        for column in range(len(matrix)):
            out[row, column] = matrix[column, row]
    return out


@helper
def inverse_factor(matrix: Floats) -> Floats:
    """L⁻¹, for the Cholesky factor of A = LL'. Its diagonal is NaN unless A is positive definite."""
    size = len(matrix)
    out = zeros((size, size))
    for row in range(size):
        add_multiple(out[row], 1.0, matrix[row, : row + 1])
    if _dpotrf(_UPPER, size, out, 0) or _dtrtri(_UPPER, _AS_IS, size, out, 0):
        for row in range(size):
            out[row, row] = math.nan
    return out


@helper
def spectrum(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of a small symmetric matrix, which is spoilt, and its eigenvectors as columns.

    They are not sorted, so those of a block-diagonal matrix stay in their blocks.
    """
    size = len(matrix)
    vectors = zeros((size, size))
    diagonalise(matrix, vectors)
    values = zeros(size)
    for a in range(size):
        values[a] = matrix[a, a]
    return values, vectors


@helper
def power(values: Floats, vectors: Floats, exponent: float, least: float) -> Floats:
    """A power of the matrix that has this `spectrum`, with no eigenvalue taken to be below `least`."""
    out = zeros((len(values), len(values)))
    for a in range(len(values)):
        value = (least if values[a] < least else values[a]) ** exponent
        for b in range(len(values)):
            for c in range(len(values)):
                out[b, c] += value * vectors[b, a] * vectors[c, a]
    return out
