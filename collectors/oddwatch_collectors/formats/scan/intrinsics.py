"""This module gives Numba three machine instructions that it lacks. With them a scanner reads eight bytes at a time."""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_WORD = ir.IntType(64)
_DOUBLE_WORD = ir.IntType(128)


def _word_at(_: Any, data: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        word = builder.load(builder.bitcast(builder.gep(start, [arguments[1]]), _WORD.as_pointer()), align=1)
        return word if sys.byteorder == "little" else builder.bswap(word)

    return types.uint64(data, types.int64), build


def _lowest_bit(_: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), build


def _folded_product(_: Any, one: Any, other: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.mul(*(builder.zext(factor, _DOUBLE_WORD) for factor in arguments))
        return builder.trunc(builder.xor(product, builder.lshr(product, _DOUBLE_WORD(64))), _WORD)

    return types.uint64(types.uint64, types.uint64), build


word_at: Any = intrinsic(_word_at)
"""`word_at(data, at)` returns eight bytes as a little-endian integer. Nothing checks that the array has those bytes."""
lowest_bit: Any = intrinsic(_lowest_bit)
"""`lowest_bit(word)` returns the position of the lowest bit that is set."""
folded_product: Any = intrinsic(_folded_product)
"""`folded_product(a, b)` returns the XOR of the halves of a 128-bit product.

Each bit depends on every bit of a factor.
"""
