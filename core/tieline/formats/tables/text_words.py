"""Eight bytes of text at a time, inside kernels. The first byte is the lowest, and the array must have all eight."""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_WORD = ir.IntType(64)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _WORD.as_pointer())


def _in_order(builder: Any, word: Any) -> Any:
    return word if sys.byteorder == "little" else builder.bswap(word)


def _word_at(_: Any, text: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _in_order(builder, builder.load(_address(context, builder, signature, arguments), align=1))

    return types.int64(text, types.intp), emit


def _put_word(_: Any, text: Any, at: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(_in_order(builder, arguments[2]), _address(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()

    return types.void(text, types.intp, types.int64), emit


def _bytes_used(_: Any, word: Any) -> Any:
    """How many bytes a word has, up to its last that is not zero."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.lshr(builder.sub(_WORD(71), builder.ctlz(arguments[0], ir.IntType(1)(0))), _WORD(3))

    return types.int64(types.int64), emit


word_at, put_word, bytes_used = intrinsic(_word_at), intrinsic(_put_word), intrinsic(_bytes_used)
