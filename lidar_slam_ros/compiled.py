"""The decorator for Numba kernels, and the place where they are cached."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar('Function', bound=Callable[..., Any])

# All of fastmath but the promise of no NaN or infinity, which raw scans break.
_OPTIONS: dict[str, Any] = {'fastmath': {'contract', 'reassoc', 'arcp', 'nsz'},
                            'error_model': 'numpy'}
_NO_ALLOCATION: dict[str, Any] = {'_nrt': False}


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


def inner(function: Function) -> Function:
    """Compile a helper of kernels, which may not allocate, into each of its callers.

    Otherwise every call would count references to its arrays, with atomic operations.
    """
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS, **_NO_ALLOCATION)(function))


def kernel(function: Function) -> Function:
    """Compile a function on first use and keep the result on disk."""
    previous = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(cache_folder())  # type: ignore[attr-defined]
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]
