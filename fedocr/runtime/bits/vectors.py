"""Operations on 32 channels at once, as LLVM vectors that each CPU maps to its own instructions.

Numba would not vectorize these loops by itself: it widens every integer to 64 bits.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from fedocr.runtime.bits.plan import WORD

intrinsic: Any = extending.intrinsic  # Its hints keep the first argument, which Numba supplies.
_WORDS, _FLOATS = ir.VectorType(ir.IntType(32), WORD), ir.VectorType(ir.FloatType(), WORD)
_BYTES = ir.VectorType(ir.IntType(8), 4 * WORD)


class _Lanes(types.Type):
    def __init__(self, name: str, vector: ir.VectorType) -> None:
        self.vector = vector
        super().__init__(f"fedocr.{name}")

    def __reduce__(self) -> tuple[Any, ...]:
        return _lanes_for, (self.vector == _FLOATS,)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


INTEGERS, REALS = _Lanes("integers", _WORDS), _Lanes("reals", _FLOATS)


def _lanes_for(is_real: bool) -> _Lanes:
    return REALS if is_real else INTEGERS


def _every(vector: ir.VectorType, value: float) -> ir.Constant:
    return ir.Constant(vector, [value] * vector.count)


def _broadcast(builder: Any, vector: ir.VectorType, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _every(_WORDS, 0))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """From a contiguous array of 32-bit values, at a flat index."""
    kind = _lanes_for(array.dtype == types.float32)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments, kind.vector), align=4)

    return kind(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _pointer(context, builder, signature, arguments, lanes.vector)
        builder.store(arguments[2], place, align=4)

    return types.void(array, types.intp, lanes), build


@intrinsic
def zeros(_: Any) -> Any:
    return INTEGERS(), lambda *_: _every(_WORDS, 0)


@intrinsic
def real_zeros(_: Any) -> Any:
    return REALS(), lambda *_: _every(_FLOATS, 0.0)


@intrinsic
def multiply_add(_: Any, total: Any, weights: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, weights, value = arguments
        product = builder.fmul(weights, _broadcast(builder, _FLOATS, value), flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    return REALS(REALS, REALS, types.float32), build


@intrinsic
def count_by_byte(_: Any, counts: Any, filters: Any, word: Any) -> Any:
    """Add the bits in which a word differs from each filter's. Each byte counts for itself, as
    that is the popcount that AVX2 and NEON are quick at, so 31 calls fill it.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts, filters, word = arguments
        differing = builder.xor(filters, _broadcast(builder, _WORDS, word))
        popcount = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_BYTES, [_BYTES]), f"llvm.ctpop.v{_BYTES.count}i8"
        )
        found = builder.call(popcount, [builder.bitcast(differing, _BYTES)])
        return builder.bitcast(builder.add(builder.bitcast(counts, _BYTES), found), _WORDS)

    return INTEGERS(INTEGERS, INTEGERS, types.uint32), build


@intrinsic
def add_bytes(_: Any, total: Any, counts: Any) -> Any:
    """Add each lane's four bytes to the total."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, counts = arguments
        for shift, mask in ((8, 0x00FF00FF), (16, 0x0000FFFF)):
            halves = counts, builder.lshr(counts, _every(_WORDS, shift))
            counts = builder.add(*(builder.and_(half, _every(_WORDS, mask)) for half in halves))
        return builder.add(total, counts)

    return INTEGERS(INTEGERS, INTEGERS), build


@intrinsic
def below(_: Any, left: Any, right: Any) -> Any:
    """A word with a bit for each lane in which the left is less."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        compare = builder.fcmp_ordered if left == REALS else builder.icmp_signed
        return builder.bitcast(compare("<", *arguments), ir.IntType(WORD))

    return types.uint32(left, right), build


@intrinsic
def least(_: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.icmp_signed("<", *arguments), *arguments)

    return INTEGERS(INTEGERS, INTEGERS), build
