"""`Lanes`: a Numba type that holds one number for each of several subjects.

A loop over one short series is too short to vectorise. Code written for one subject, with `Lanes`
in place of floats, instead works on `WIDTH` subjects at once, as SIMD instructions on any CPU.
`Lanes` support + - * / among themselves and with floats, and can be the items of an array.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from workbench.kernels.jit import kernel
from workbench.kernels.linking import loop_body

WIDTH = 16
Lanes = Any  # to mypy; only kernels ever hold one
LaneArray = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)
_LOG_2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13))
_ATANH_SERIES = tuple(1 / k for k in range(1, 22, 2))

# For kernels that only other kernels call, and that allocate nothing: their slices are then free of
# reference counts, and they compile faster.
inner = kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
inlined = kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """`value` as an LLVM vector: a plain number is repeated in every lane."""
    if numba_type == _LANES:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    """Emit a call of one of LLVM's own functions on vectors, such as `sqrt`."""
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments)


def _unary(emit: Callable[..., Any], returns: Any = _LANES) -> Any:
    """A function for kernels, from one that emits its LLVM instructions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, _vector(context, builder, values[0], signature.args[0]))

    return intrinsic(lambda typing, x: (returns(x), generate))


def _binary(emit: Callable[..., Any]) -> Any:
    """As `_unary`, for two arguments. Either may be a plain number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))

    return intrinsic(lambda typing, x, y: (_LANES(x, y), generate))


def _define_operator(name: str, instruction: str) -> None:
    """Make an operator of Python, and its form in place, work on `Lanes`, with no function to compile."""

    def result_type(x: Any, y: Any) -> Any:
        return _LANES if _LANES in (x, y) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y = (_vector(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        return getattr(builder, instruction)(x, y, flags=("contract",))

    for symbol in (getattr(operator, name), getattr(operator, f"i{name}")):
        type_callable(symbol)(lambda context: result_type)
        for operands in ((_LanesType, _LanesType), (_LanesType, types.Any), (types.Any, _LanesType)):
            lower_builtin(symbol, *operands)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(_name, _instruction)


def _emit_power_of_two(builder: Any, k: Any) -> Any:
    """2^k for a whole k, by writing it into the exponent's bits."""
    biased = builder.add(builder.sext(builder.fptosi(k, _INTS), _BITS), _BITS(1023))
    return builder.bitcast(builder.shl(biased, _BITS(52)), _DOUBLES)


def _emit_exponent(builder: Any, x: Any) -> Any:
    biased = builder.trunc(builder.lshr(builder.bitcast(x, _BITS), _BITS(52)), _INTS)
    return builder.sitofp(builder.sub(biased, _INTS(1023)), _DOUBLES)


def _emit_total(builder: Any, x: Any) -> Any:
    return _call(builder, "vector.reduce.fadd", ir.DoubleType(), ir.DoubleType()(0), x)


repeat = _unary(lambda builder, x: x)  # a number, in every lane
total = _unary(_emit_total, types.float64)  # the sum over the lanes
at_least = _binary(lambda builder, x, low: builder.select(builder.fcmp_ordered("<", x, low), low, x))
at_most = _binary(lambda builder, x, high: builder.select(builder.fcmp_ordered(">", x, high), high, x))
sqrt = _unary(lambda builder, x: _call(builder, "sqrt", _DOUBLES, x))
_round = _unary(lambda builder, x: _call(builder, "rint", _DOUBLES, x))
_power_of_two = _unary(_emit_power_of_two)
_exponent = _unary(_emit_exponent)  # floor(log2(x)), for positive x


@intrinsic
def as_lanes(typing: Any, array: Any) -> Any:
    """A C-contiguous array of shape (..., WIDTH), seen as an array (...) of `Lanes`."""
    if array.layout != "C" or array.dtype != types.float64:
        return None
    viewed = types.Array(_LANES, array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        view = context.make_array(viewed)(context, builder)
        populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=8 * WIDTH,
            meminfo=source.meminfo,
        )
        return impl_ret_borrowed(context, builder, viewed, view._getvalue())

    return viewed(array), generate


@intrinsic
def four_rows(typing: Any, values: Any, firsts: Any, skip: Any) -> Any:
    """`values[firsts + skip + j]` for j from 0 to 3, by one load a lane. Bounds are not checked."""
    if values.layout != "C" or firsts.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values_array = context.make_array(signature.args[0])(context, builder, arguments[0])
        firsts_array = context.make_array(signature.args[1])(context, builder, arguments[1])
        source = builder.gep(values_array.data, [arguments[2]])
        four_doubles = ir.VectorType(ir.DoubleType(), 4).as_pointer()
        rows = [_DOUBLES(ir.Undefined)] * 4
        for lane in map(ir.IntType(32), range(WIDTH)):
            first = builder.load(builder.gep(firsts_array.data, [lane]))
            loaded = builder.load(builder.bitcast(builder.gep(source, [first]), four_doubles), align=8)
            for j in range(4):
                entry = builder.extract_element(loaded, ir.IntType(32)(j))
                rows[j] = builder.insert_element(rows[j], entry, lane)
        return context.make_tuple(builder, signature.return_type, rows)

    return types.UniTuple(_LANES, 4)(values, firsts, types.int64), generate


@kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def zeros(shape: tuple[int, ...]) -> LaneArray:
    """An array of `Lanes` that are zero."""
    return as_lanes(np.zeros(shape + (WIDTH,)))


@intrinsic
def polynomial(typing: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule, written out in full, for a tuple of coefficients from the constant up."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = reversed(cgutils.unpack_tuple(builder, values[0]))
        result, *others = (_vector(context, builder, number, types.float64) for number in numbers)
        for coefficient in others:
            result = _call(builder, "fmuladd", _DOUBLES, result, values[1], coefficient)
        return result

    return _LANES(coefficients, x), generate


@inlined
def exp(x: Lanes) -> Lanes:
    """2^k e^r with |r| <= log(2) / 2. It saturates at e^±700, and so never overflows."""
    x = at_most(at_least(x, -700.0), 700.0)
    k = _round(x * (1 / _LOG_2))
    return polynomial(_EXP_SERIES, x - k * _LOG_2) * _power_of_two(k)


@loop_body
def log(x: Lanes) -> Lanes:
    """k log(2) + 2 atanh((f - 1) / (f + 1)), for positive x = 2^k f with f near 1."""
    k = _exponent(x * math.sqrt(2))
    f = x * _power_of_two(0.0 - k)
    s = (f - 1.0) / (f + 1.0)
    return k * _LOG_2 + 2.0 * s * polynomial(_ATANH_SERIES, s * s)
