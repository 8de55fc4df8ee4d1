"""Kernel calls on arrays that are made once, for work that is repeated on the cold caches of a live frame.

There, finding each call's arguments and their types costs more than a small area's arithmetic.
"""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding as llvm
from llvmlite import ir

from tieline.arrays import Floats

_WORD, _STATUS, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_COUNTS = {numba.boolean: ir.IntType(8), numba.int64: _WORD}
_FAILED = -1


def _compiled_for(kernel: Any, arguments: Sequence[object]) -> Any:
    types = tuple(map(kernel.typeof_pyval, arguments))
    kernel.compile(types)
    return kernel.overloads[types]


def bound(kernel: Callable[..., Any], *arguments: Any, later: tuple[float, ...] = ()) -> Callable[..., Any]:
    """A kernel on these very arrays. Each call gives the remaining arguments: numbers of the types of `later`."""
    return partial(_compiled_for(kernel, arguments + later).entry_point, *arguments)


class Call(NamedTuple):
    """One call of a kernel that returns a number or nothing. A float is added to the first of `total`, if given."""

    kernel: Callable[..., Any]
    arguments: tuple[Any, ...]  # arrays, ints, floats and bools
    total: Floats | None = None


def call(kernel: Callable[..., Any], *arguments: Any, total: Floats | None = None) -> Call:
    """A `Call`, written as one."""
    return Call(kernel, arguments, total)


class Joined:
    """Some calls as one kernel, which adds up the ints and bools that they return.

    Its code has nothing but their addresses and those of their arrays, so it takes milliseconds to make. The kernels
    themselves are not compiled again, and give the same bits as when they are called one by one.
    """

    def __init__(self, calls: Sequence[Call]) -> None:
        self._calls = calls  # which keeps their arrays alive
        module = ir.Module()
        builder = ir.IRBuilder(ir.Function(module, ir.FunctionType(_WORD, ()), "joined").append_basic_block())
        result, exception, count = builder.alloca(_WORD), builder.alloca(_WORD), _WORD(0)
        for one in calls:
            compiled = _compiled_for(one.kernel, one.arguments)
            with builder.if_then(_has_failed(builder, compiled, [result, exception, *_flattened(one.arguments)])):
                builder.ret(_WORD(_FAILED))
            returned = compiled.signature.return_type
            if returned in _COUNTS:
                number = builder.load(builder.bitcast(result, _COUNTS[returned].as_pointer()))
                count = builder.add(count, builder.zext(number, _WORD))
            elif returned == numba.float64 and one.total is not None:
                total = _WORD(one.total.ctypes.data).inttoptr(_DOUBLE.as_pointer())
                number = builder.load(builder.bitcast(result, _DOUBLE.as_pointer()))
                builder.store(builder.fadd(builder.load(total), number), total)
            elif returned not in (numba.float64, numba.none):
                raise TypeError(f"{one.kernel.__name__} returns {returned}, and so cannot be joined.")
        builder.ret(count)
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(opt=0, jit=True)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module)), machine)
        self._engine.finalize_object()
        self._run = ctypes.CFUNCTYPE(ctypes.c_int64)(self._engine.get_function_address("joined"))

    def __call__(self) -> int:
        count: int = self._run()
        if count == _FAILED:
            raise RuntimeError("A kernel has failed.")
        return count


def _has_failed(builder: ir.IRBuilder, compiled: Any, arguments: list[ir.Value]) -> ir.Value:
    """Call a kernel as Numba's own do. Its status is positive after an exception."""
    signature = ir.FunctionType(_STATUS, [argument.type for argument in arguments])
    address = _WORD(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    status = builder.call(builder.inttoptr(address, signature.as_pointer()), arguments)
    return builder.icmp_signed(">", status, _STATUS(0))


def _flattened(arguments: Sequence[object]) -> Iterator[ir.Value]:
    """Numba passes an array field by field. Without the first two, an owner, it counts no references."""
    for value in arguments:
        if isinstance(value, np.ndarray):
            yield from map(_WORD, (0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides))
        elif isinstance(value, bool):
            yield _COUNTS[numba.boolean](int(value))
        elif isinstance(value, int | float):
            yield _WORD(value) if isinstance(value, int) else _DOUBLE(value)
        else:
            raise TypeError(f"A joined kernel cannot be given a {type(value).__name__}.")
