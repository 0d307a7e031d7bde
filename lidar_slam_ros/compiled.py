"""The decorator for Numba kernels, and the place where they are cached."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

Function = TypeVar('Function', bound=Callable[..., Any])

# All of fastmath but the promise of no NaN or infinity, which raw scans break.
_OPTIONS: dict[str, Any] = {'fastmath': {'contract', 'reassoc', 'arcp', 'nsz'},
                            'error_model': 'numpy', 'no_cfunc_wrapper': True}
_NO_ALLOCATION: dict[str, Any] = {'_nrt': False}
_KERNELS: list[Any] = []


@cache
def cache_folder() -> Path:
    """Return a writable folder for compiled kernels.

    Numba sees a change in a kernel's own file only. Kernels may also call those in geometry/,
    so the folder is named after that source.
    """
    digest = hashlib.sha256(f'{numba.__version__} {Path(__file__).resolve()}'.encode())
    for path in [Path(__file__), *sorted(Path(__file__).with_name('geometry').glob('*.py'))]:
        digest.update(path.read_bytes())
    root = (os.environ.get('NUMBA_CACHE_DIR') or os.environ.get('XDG_CACHE_HOME')
            or os.path.expanduser('~/.cache'))
    folder = Path(root, 'lidar_slam_ros', digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        # A shared, predictable name would let another user plant code.
        return Path(tempfile.mkdtemp(prefix='lidar_slam_ros_'))
    return folder


class _QuickCache(FunctionCache):
    """Loads machine code without first setting up the compiler, which is slow."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def signatures(self, codegen: Any) -> list[Any]:
        """Return those that have been compiled for this processor."""
        return [key[0] for key in self._cache_file._load_index()
                if key == self._index_key(key[0], codegen)]


def load_kernels(*packages: str) -> None:
    """Load from disk what the imported kernels of some subpackages were compiled to before."""
    import numpy.ma  # noqa: F401  Numba would import it in the first call.
    for compiled in _KERNELS:
        if compiled.py_func.__module__.split('.')[1] in packages and not compiled.signatures:
            for signature in compiled._cache.signatures(compiled.targetctx.codegen()):
                compiled.compile(signature)


def inner(function: Function) -> Function:
    """Compile a helper of kernels, which may not allocate, into each of its callers.

    Otherwise every call would count references to its arrays, with atomic operations.
    """
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS, **_NO_ALLOCATION)(function))


def kernel(function: Function, frees_lock: bool = True) -> Function:
    """Compile a function on first use and keep the result on disk."""
    previous = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(cache_folder())  # type: ignore[attr-defined]
    try:
        compiled = numba.njit(nogil=frees_lock, **_OPTIONS)(function)
        compiled._cache = _QuickCache(function)
        _KERNELS.append(compiled)
        return cast(Function, compiled)
    finally:
        numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]


def kernel_with_lock(function: Function) -> Function:
    """Make a kernel so brief that to get Python's lock back would take longer than it does."""
    return kernel(function, frees_lock=False)


def kernel_of(signature: str) -> Callable[[Function], Function]:
    """Make a kernel that is compiled for one signature alone, to which arguments are converted.

    A plain kernel is compiled anew for each mix of strided, contiguous and read-only arrays.
    """
    def decorate(function: Function) -> Function:
        compiled: Any = kernel(function)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            if compiled._can_compile:
                with global_compiler_lock:
                    if compiled._can_compile:
                        compiled.compile(signature)
                        compiled.disable_compile()
            return compiled(*arguments)

        return cast(Function, call)

    return decorate
