"""The one way in which a function becomes a compiled kernel."""

import logging
import pickle
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from time import perf_counter, sleep
from typing import Any, NamedTuple, TypeVar, cast

import numba
from llvmlite import binding as llvm
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile, _cache_log
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])
_LOCATORS = CompileResultCacheImpl._locator_classes
_InTree: Any = next(locator for locator in _LOCATORS if locator.__name__.endswith("InTreeCacheLocator"))
_PART = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_PART |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# It has a record at level INFO for each kernel that has to be compiled.
COMPILING = logging.getLogger("tieline.compiling")
_LONGEST_TURN = 20  # seconds
_CHECKED = b"#"  # ends a file that has a checksum, as no pickle does


class _ReadOnlyInTree(_InTree):  # type: ignore[misc]
    """The last resort, where no folder can be written: what was compiled when we were installed, if anything."""

    def ensure_cache_path(self) -> None:
        pass


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """A damaged file counts as absent, and is written anew. Damaged machine code must never be run."""

    def _dump(self, content: Any) -> bytes:
        data: bytes = super()._dump(content)
        return data + zlib.crc32(data).to_bytes(4) + _CHECKED

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # a damaged pickle can raise anything
            return {}

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        if data.endswith(_CHECKED) and zlib.crc32(data[:-5]).to_bytes(4) != data[-5:-1]:
            return None
        try:
            loaded = pickle.loads(data)
        except Exception:
            return None
        _cache_log("[cache] data loaded from %r", self._data_path(name))
        return loaded


class _Deferred(NamedTuple):
    library: Any  # as Numba saves it, but with empty bitcode
    symbols: set[str]
    bitcode: bytes


class _Slim(CompileResultCacheImpl):  # type: ignore[misc]
    """Leaves out what takes long to load, and is seldom needed.

    The Python environments of the Numba functions that a kernel calls would import the compiler and SciPy, and only
    code that handles Python objects reads them. Its bitcode is parsed only when a kernel that calls it is compiled.
    """

    _locator_classes = (*_LOCATORS, _ReadOnlyInTree)

    def reduce(self, result: Any) -> Any:
        library, *saved, last = super().reduce(result)
        are_environments = isinstance(last, tuple) and all(isinstance(item, Environment) for item in last)
        with suppress(Exception):  # these are Numba's internals, so any surprise goes the usual way
            name, kind, (machine_code, bitcode) = library
            module, engine = result.library._get_module_for_linking(), result.library.codegen._engine
            symbols = {one.name for one in (*module.functions, *module.global_variables) if not one.is_declaration}
            if isinstance(engine._defined_symbols, set):
                library = _Deferred(
                    (name, kind, (machine_code, llvm.parse_assembly("").as_bitcode())), symbols, bitcode
                )
        return (library, *saved, () if are_environments else last)

    def rebuild(self, context: Any, saved: Any) -> Any:
        if not isinstance(deferred := saved[0], _Deferred):
            return super().rebuild(context, saved)
        context.codegen()._engine._defined_symbols |= deferred.symbols
        result = super().rebuild(context, (deferred.library, *saved[1:]))
        result.library._get_module_for_linking = cache(partial(llvm.parse_bitcode, deferred.bitcode))
        return result


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads machine code without first importing all of Numba's compiler, which is half of a node's start."""

    _impl_class = _Slim

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)
        self._turns: list[ExitStack] = []

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except OSError:
            _warn_of_no_cache()

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (result := self._loaded(signature, context)) is None:
            COMPILING.info("Compiling %s", self._py_func.__name__)
            self._turns[-1].enter_context(_turn(Path(self._cache_path, f"{self._impl.filename_base}.lock")))
            result = self._loaded(signature, context)
        return result

    def in_turn(self, prepare: Callable[[Any], Any], signature: Any) -> Any:
        """Load or compile. Meanwhile another process that needs this kernel waits for it, and leaves its core free."""
        with global_compiler_lock, ExitStack() as stack:
            self._turns.append(stack)
            stack.callback(self._turns.pop)
            return prepare(signature)

    def _loaded(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            result = self._load_overload(signature, context)
        except Exception:  # these are Numba's internals, so any surprise goes the usual way
            result = super().load_overload(signature, context)
        return result


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Hold a file's lock. That only saves work, so we go on without one that cannot be had, or that takes too long."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):
            import fcntl

            path.parent.mkdir(parents=True, exist_ok=True)
            file, deadline = stack.enter_context(path.open("ab")), perf_counter() + _LONGEST_TURN
            while perf_counter() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                sleep(0.01)
        yield


@cache
def _warn_of_no_cache() -> None:
    logging.getLogger("tieline").warning(
        "Compiled code cannot be saved, so every run compiles it again. Set NUMBA_CACHE_DIR to a writable folder."
    )


class _Waited(threading.local):
    seconds = 0.0


_waited = _Waited()


def _timed(prepare: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    began, before = perf_counter(), _waited.seconds
    try:
        return prepare(*arguments, **named)
    finally:
        _waited.seconds = before + perf_counter() - began


def working_clock() -> float:
    """`perf_counter`, less the time that this thread has spent on loading and compiling kernels."""
    return perf_counter() - _waited.seconds


def kernel(function: Function) -> Function:
    """Compile on first use and keep the machine code on disk.

    Sums keep their written order, so that two areas that do the same arithmetic get the same bits.
    Numba's cache notices a change only in the kernel's own file, so kernels call kernels of that file alone.
    """
    return _compiled(function, {"contract"})


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array. Its arguments' references are not counted, which halves the cost of a call."""
    return _compiled(function, {"contract"}, allocates=False)


def inlined(function: Function) -> Function:
    """A part of other kernels, which LLVM writes out in each of them. It makes no array."""
    return cast("Function", _for_any_value(numba.njit(forceinline=True, **_PART)(function)))


def kernel_part(function: Function) -> Function:
    """What only kernels call, and what makes no array. It compiles in half the time of a kernel."""
    return cast("Function", _for_any_value(numba.njit(**_PART)(function)))


def exact_kernel(function: Function) -> Function:
    """A kernel in which every operation is rounded as it is written, with no fused multiply-add."""
    return _compiled(function, set())


def exact_lean_kernel(function: Function) -> Function:
    """An `exact_kernel` that makes no array."""
    return _compiled(function, set(), allocates=False)


def _compiled(function: Function, liberties: set[str], *, allocates: bool = True) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=liberties, _nrt=allocates, no_cfunc_wrapper=True)(
        function
    )
    compiled._cache = _QuickCache(function)
    compiled.compile = partial(compiled._cache.in_turn, compiled.compile)
    compiled._compile_for_args = partial(_timed, compiled._compile_for_args)
    return cast("Function", _for_any_value(compiled))


def _for_any_value(compiled: Any) -> Any:
    """Numba would compile it once more for each constant that another kernel calls it with."""
    template = compiled.get_call_template
    compiled.get_call_template = lambda given, named: template(tuple(map(numba.types.unliteral, given)), named)
    return compiled
