"""float32 operations written as LLVM instructions, because numba's own do not vectorise."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from volkernels.arrays import Singles

LANES = 8

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
# exp(r) on |r| <= log(2) / 2, highest power first. The relative error is about 1e-7.
_EXP_POLYNOMIAL = (
    np.polynomial.Chebyshev.interpolate(np.exp, 5, domain=[-math.log(2) / 2, math.log(2) / 2])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
)


def _typed(definition: Callable[..., Any]) -> Any:
    return intrinsic(definition)


def _emit_exp(builder: Any, x: Any) -> Any:
    """exp(x) = 2^n exp(x - n log 2), for a scalar or a vector. Saturates outside [-87, 87]."""
    is_vector = isinstance(x.type, ir.VectorType)
    integers = ir.VectorType(_INT, LANES) if is_vector else _INT

    def constant(kind: Any, value: float) -> Any:
        return ir.Constant(kind, [value] * LANES if is_vector else value)

    def real(value: float) -> Any:
        return constant(x.type, float(value))

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    x = builder.select(builder.fcmp_ordered(">", x, real(-87)), x, real(-87))
    x = builder.select(builder.fcmp_ordered("<", x, real(87)), x, real(87))
    # Adding the exponent's bias first makes the value positive, so truncation rounds it.
    biased = builder.fptosi(multiply_add(x, real(1 / math.log(2)), real(127.5)), integers)
    n = builder.sitofp(builder.sub(biased, constant(integers, 127)), x.type)
    remainder = multiply_add(n, real(-math.log(2)), x)
    value = real(_EXP_POLYNOMIAL[0])
    for coefficient in _EXP_POLYNOMIAL[1:]:
        value = multiply_add(value, remainder, real(coefficient))
    return builder.fmul(value, builder.bitcast(builder.shl(biased, constant(integers, 23)), x.type))


def _exp(typing_context: Any, x: Any) -> Any:
    return types.float32(types.float32), lambda context, builder, signature, args: _emit_exp(builder, *args)


def _selector(comparison: str) -> Callable[[float, float], float]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, *args), *args, flags=["fast"])

    def select(typing_context: Any, a: Any, b: Any) -> Any:
        return types.float32(types.float32, types.float32), emit

    return cast(Callable[[float, float], float], _typed(select))


def _split_exponent(typing_context: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], _INT)
        root_half = _INT(int(np.float32(math.sqrt(0.5)).view(np.int32)))
        exponent = builder.ashr(builder.sub(bits, root_half), _INT(23))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _INT(23))), _FLOAT)
        parts = [mantissa, builder.sitofp(exponent, _FLOAT)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 2)(types.float32), emit


def _spread(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, LANES), None))


def _lanes_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _write_bell(typing_context: Any, out: Any, start: Any, peak: Any, distance: Any, curvature: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        peak, distance, curvature = (_spread(builder, scalar) for scalar in args[2:])
        gaps = builder.fadd(distance, ir.Constant(_VECTOR, [float(k) for k in range(LANES)]))
        bell = _emit_exp(builder, builder.fsub(peak, builder.fmul(builder.fmul(gaps, gaps), curvature)))
        builder.store(bell, _lanes_at(context, builder, out, *args[:2]), align=4)
        return context.get_dummy_value()

    return types.none(out, types.int64, types.float32, types.float32, types.float32), emit


def _add_scaled(typing_context: Any, out: Any, start: Any, source: Any, first: Any, factor: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = _lanes_at(context, builder, out, *args[:2])
        terms = builder.load(_lanes_at(context, builder, source, *args[2:4]), align=4)
        scaled = builder.fmul(terms, _spread(builder, args[4]), flags=["contract"])
        builder.store(
            builder.fadd(builder.load(target, align=4), scaled, flags=["contract"]), target, align=4
        )
        return context.get_dummy_value()

    return types.none(out, types.int64, source, types.int64, types.float32), emit


def _add_product(typing_context: Any, out: Any, start: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = _lanes_at(context, builder, out, *args[:2])
        first = builder.load(_lanes_at(context, builder, left, *args[2:4]), align=4)
        second = builder.load(_lanes_at(context, builder, right, *args[4:]), align=4)
        product = builder.fmul(first, second, flags=["contract"])
        total = builder.fadd(builder.load(target, align=4), product, flags=["contract"])
        builder.store(total, target, align=4)
        return context.get_dummy_value()

    return types.none(out, types.int64, left, types.int64, right, types.int64), emit


def _copy_lanes(typing_context: Any, out: Any, start: Any, source: Any, first: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.load(_lanes_at(context, builder, source, *args[2:]), align=4)
        builder.store(values, _lanes_at(context, builder, out, *args[:2]), align=4)
        return context.get_dummy_value()

    return types.none(out, types.int64, source, types.int64), emit


exp: Callable[[float], float] = _typed(_exp)
maximum = _selector(">")
minimum = _selector("<")
# (m, e) with x = m 2^e and sqrt(1/2) <= m < sqrt(2), for a positive normal x.
split_exponent: Callable[[float], tuple[float, float]] = _typed(_split_exponent)
# Each of these does every k < LANES at once, on contiguous arrays.
# out[start + k] = exp(peak - curvature (distance + k)^2)
write_bell: Callable[[Singles, int, float, float, float], None] = _typed(_write_bell)
# out[start + k] += factor source[first + k]
add_scaled: Callable[[Singles, int, Singles, int, float], None] = _typed(_add_scaled)
# out[start + k] += left[i + k] right[j + k]
add_product: Callable[[Singles, int, Singles, int, Singles, int], None] = _typed(_add_product)
# out[start + k] = source[first + k]
copy_lanes: Callable[[Singles, int, Singles, int], None] = _typed(_copy_lanes)
