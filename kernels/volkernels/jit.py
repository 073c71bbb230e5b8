"""How kernels are compiled, and where the machine code is cached.

numba notices a change only in the file of the cached function, not in its callees. The cache
directory is therefore named after a hash of every kernel source.
"""

import functools
import hashlib
import os
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler
from numba.extending import overload_method

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)


class _SeparateHelpers(Compiler):  # type: ignore[misc]
    """numba compiles a helper, such as that of `x ** 2`, once for the process, with the arithmetic of its
    first caller. After a fast-math caller, an IEEE kernel would lose its tests for NaN.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.targetctx.cached_internal_func = _HELPERS[bool(self.state.flags.fastmath)]


_HELPERS: dict[bool, dict[Any, Any]] = {False: {}, True: {}}
_COMMON = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,  # without numba's runtime a kernel cannot allocate, and counts no references
    "no_cfunc_wrapper": True,
    "pipeline_class": _SeparateHelpers,
}
_INLINE = {**_COMMON, "fastmath": True, "forceinline": True, "no_cpython_wrapper": True}


@functools.cache
def cache_directory() -> Path | None:
    """The directory for compiled kernels, or None if it cannot be written."""
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("VOLSTREAM_CACHE_DIR") or Path(user_cache, "volstream"))
    directory = root / f"kernels-{digest.hexdigest()[:16]}"
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return None
    return directory


def _cached(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**{**_COMMON, **options})(function)
    if (directory := cache_directory()) is not None:
        # Restored at once, so that the user's own numba code keeps its cache where it was.
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(directory)
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = previous
        # numba numbers the files, so two processes that compile at once could store one model's code
        # under the other's entry.
        dispatcher._cache._cache_file._data_name = lambda _: f"{function.__name__}.{uuid.uuid4().hex}.nbc"
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile with IEEE arithmetic: NaN may be passed in and tested for."""
    return _cached(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile with reordered sums, so that loops vectorise. Every input must be finite.

    Call it from Python only. A kernel that called it would hold a second copy, optimised again, and the
    last bit would depend on whether a process had compiled that kernel or loaded it. Use `inline` there.

    The compiler chooses the order of the sums, so even a rewrite that looks equivalent can change last bits.
    """
    return _cached(function, fastmath=True)


def inline(function: Function) -> Function:
    """A piece of a kernel, merged into its caller. It cannot be called from Python."""
    return cast(Function, numba.njit(**_INLINE)(function))


def compiled_methods(cls: Class) -> Class:
    """Let kernels call the methods of a NamedTuple, resolved at compile time and inlined.

    This is how an algorithm is specialised for a model. Passing compiled functions as arguments
    would do the same, but misses numba's cache at every start.
    """
    for name, method in vars(cls).items():
        if callable(method) and not name.startswith("_"):
            _register_method(cls, name, method)
    return cls


def _register_method(cls: type, name: str, method: Callable[..., Any]) -> None:
    _METHODS.setdefault(name, {})[cls] = method
    if len(_METHODS[name]) > 1:
        return

    @functools.wraps(method)  # numba compares this signature with the implementation's
    def resolve(self: Any, *arguments: Any) -> Callable[..., Any] | None:
        return _METHODS[name].get(self.instance_class)

    options = {key: value for key, value in _INLINE.items() if key != "_nrt"}
    overload_method(numba.types.BaseNamedTuple, name, jit_options=options, strict=False)(resolve)


_METHODS: dict[str, dict[type, Callable[..., Any]]] = {}


class FixedTypes:
    """Calls a kernel whose arguments always have the types, and the array layouts, of its first call.

    Working those out costs numba many microseconds for each record array and named tuple, which is more
    than a tick takes. Nothing checks later calls, so use this only where one owner makes every argument.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self.call: Callable[..., Any] = self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        self.call = self._function.compile(tuple(map(self._function.typeof_pyval, arguments)))
        return self.call(*arguments)
