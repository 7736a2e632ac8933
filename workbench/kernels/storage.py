"""New arrays, and new shapes for old ones, for kernels that must be quick to compile.

For `numpy.zeros`, `reshape` and their like, Numba builds a function of its own for each number of axes. These
are a few instructions instead. All arrays are row-major. Like an index, a shape is not checked.
"""

from functools import reduce
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

_ITEM_BYTES = 8


def _allocator(item: Any, is_zeroed: bool) -> Any:
    """A function for kernels that takes a shape, and returns a new array of `item`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = _lengths(builder, signature.args[0], values[0])
        n_bytes = reduce(builder.mul, shape, cgutils.intp_t(_ITEM_BYTES))
        alignment = context.get_preferred_array_alignment(item)
        owner = context.nrt.meminfo_alloc_aligned(builder, n_bytes, alignment)
        start = context.nrt.meminfo_data(builder, owner)
        if is_zeroed:
            cgutils.memset(builder, start, n_bytes, 0)
        return _array(context, builder, signature.return_type, start, shape, owner)

    def choose(typing: Any, shape: Any) -> Any:
        shape = _shape_type(shape)
        return types.Array(item, getattr(shape, "count", 1), "C")(shape), generate

    return intrinsic(choose)


zeros = _allocator(types.float64, is_zeroed=True)
empty = _allocator(types.float64, is_zeroed=False)
empty_integers = _allocator(types.int64, is_zeroed=False)


@intrinsic
def reshaped(typing: Any, array: Any, shape: Any) -> Any:
    """A view of an array's entries, in a shape that has as many."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        return _view(context, builder, signature.return_type, source, _lengths(builder, shape, values[1]))

    shape = _shape_type(shape)
    return _view_type(array, getattr(shape, "count", 1))(array, shape), generate


@intrinsic
def flat(typing: Any, array: Any) -> Any:
    """A view of an array's entries, as a vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        return _view(context, builder, signature.return_type, source, [source.nitems])

    return _view_type(array, 1)(array), generate


def _shape_type(given: Any) -> Any:
    return types.UniTuple(types.intp, len(given)) if isinstance(given, types.BaseTuple) else types.intp


def _view_type(array: Any, n_axes: int) -> Any:
    if array.layout != "C" or array.dtype.bitwidth != 8 * _ITEM_BYTES:
        raise TypeError(f"A view needs a row-major array of 64-bit numbers, not {array}.")
    return array.copy(ndim=n_axes)


def _lengths(builder: Any, kind: Any, shape: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, shape) if isinstance(kind, types.BaseTuple) else [shape]


def _view(context: Any, builder: Any, kind: Any, source: Any, shape: list[Any]) -> Any:
    view = _array(context, builder, kind, source.data, shape, source.meminfo)
    return impl_ret_borrowed(context, builder, kind, view)


def _array(context: Any, builder: Any, kind: Any, start: Any, shape: list[Any], owner: Any) -> Any:
    """The array whose entries begin at `start`, in memory that `owner` keeps alive."""
    strides = [cgutils.intp_t(_ITEM_BYTES)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    entries = builder.bitcast(start, array.data.type)
    populate_array(array, data=entries, shape=shape, strides=strides, itemsize=_ITEM_BYTES, meminfo=owner)
    return array._getvalue()
