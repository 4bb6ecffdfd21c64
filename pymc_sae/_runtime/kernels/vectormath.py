"""An exponential and a log that LLVM can vectorise, which the C library's are not."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from pymc_sae._runtime.compile.jit import kernel

_ROOT_2 = 1.4142135623730951
_LOG2_E = 1.4426950408889634
_LN2_HIGH = 0.6931471803691238  # its trailing bits are zero, so multiples of it are exact
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds to a whole number, and leaves it in the low bits with the exponent's bias.
_ROUNDER = 1.5 * 2.0**52 + 1023


@intrinsic
def _power_of_two(_typing_context: Any, _rounded: Any) -> Any:
    """Move the low bits of a float into the exponent of another."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], context.get_value_type(types.int64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), arguments[0].type)

    return types.float64(types.float64), generate


@intrinsic
def _split(_typing_context: Any, _x: Any) -> Any:
    """Return a positive float's mantissa in [1, 2), and its biased exponent plus 2**52."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], context.get_value_type(types.int64))
        mantissa = builder.or_(builder.and_(bits, bits.type(2**52 - 1)), bits.type(1023 << 52))
        exponent = builder.or_(builder.lshr(bits, bits.type(52)), bits.type((1023 + 52) << 52))
        parts = [builder.bitcast(part, arguments[0].type) for part in (mantissa, exponent)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float64, 2)(types.float64), generate


@intrinsic
def whole_as_float(_typing_context: Any, _whole: Any) -> Any:
    """Convert an unsigned number below 2**52. Most processors have no vector form of ``float``."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        double = context.get_value_type(types.float64)
        bits = builder.or_(arguments[0], arguments[0].type((1023 + 52) << 52))
        return builder.fsub(builder.bitcast(bits, double), double(2.0**52))

    return types.float64(types.uint64), generate


@kernel(fastmath={"contract"}, forceinline=True)
def vector_exp(x: float) -> float:
    """exp(x) to a relative 1e-15, with x held within +-700."""
    x = -700.0 if x < -700.0 else x
    x = 700.0 if x > 700.0 else x
    # With x = k log(2) + r for a whole k, exp(x) = 2**k exp(r).
    rounded = x * _LOG2_E + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    # Taylor's series, grouped so that its parts can be computed side by side.
    r2 = r * r
    r4 = r2 * r2
    low = (1.0 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    series = low + r4 * (middle + r4 * (high + r4 * (1 / 479001600)))
    return float(series * _power_of_two(rounded))


@kernel(fastmath={"contract"}, forceinline=True)
def vector_log1p(x: float) -> float:
    """log(1 + x) for x in [0, 1], to an absolute 2e-16."""
    t = (x + (1 - _ROOT_2)) / (x + (1 + _ROOT_2))  # the log is log(2) / 2 + 2 atanh(t)
    s = t * t
    s2 = s * s
    s4 = s2 * s2
    low = (2 + s * (2 / 3)) + s2 * (2 / 5 + s * (2 / 7))
    high = (2 / 9 + s * (2 / 11)) + s2 * (2 / 13 + s * (2 / 15))
    return 0.5 * (_LN2_HIGH + _LN2_LOW) + t * (low + s4 * (high + s4 * (2 / 17 + s * (2 / 19))))


@kernel(fastmath={"contract"}, forceinline=True)
def vector_log(x: float) -> float:
    """log(x) for a finite x above 1e-307, to an absolute 3e-16 or a relative 2e-16."""
    mantissa, exponent = _split(x)
    return (exponent - (2.0**52 + 1023)) * (_LN2_HIGH + _LN2_LOW) + vector_log1p(mantissa - 1)
