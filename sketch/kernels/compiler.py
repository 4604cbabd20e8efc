"""How every kernel is compiled and cached.

Compiling takes seconds, so the logger `topsketch.compiler` says when a process begins to.
"""

import hashlib
import inspect
import logging
import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Scalar = TypeVar("Scalar", bound=np.generic)

NO_CACHE = (
    "compiled code cannot be saved, so every run compiles it again; set NUMBA_CACHE_DIR to a "
    "folder that this user can write to, with 16 MiB free."
)
_PACKAGE = "sketch.kernels."
_ROOM_BYTES = 16 * 2**20  # Several times what all kernels take.
_INLINED = {
    "forceinline": True,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

log = logging.getLogger("topsketch.compiler")
log.addHandler(logging.NullHandler())  # A program that set up no logging prints nothing.
# Every kernel, and whether its machine code is kept on disk.
_is_cached: dict[object, bool] = {}


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk if possible."""
    folder = _cache_folder(function.__module__)
    compile_ = numba.njit(
        cache=bool(folder), nogil=True, error_model="numpy", no_cfunc_wrapper=True
    )
    # Numba reads this setting as it decorates, so the program's own functions keep their folder.
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        compiled = compile_(function)
    finally:
        numba.config.CACHE_DIR = usual
    _is_cached[compiled] = bool(folder)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """A function that only kernels call. It is compiled into them, and cached with them."""
    return cast(Function, numba.njit(**_INLINED)(function))


def scanner(function: Function) -> Function:
    """A helper that makes no array, and so need not count references to those that it is given.

    Numba leaves that counting in a function with loops, where it costs more than a short scan.
    """
    return cast(Function, numba.njit(_nrt=False, **_INLINED)(function))


def frozen(array: NDArray[Scalar]) -> NDArray[Scalar]:
    """A contiguous read-only view, or copy, of an argument that a kernel only reads.

    Numba compiles once for each mix of layouts and write flags; this leaves one mix.
    """
    if (flags := array.flags).c_contiguous and not flags.writeable:
        return array
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def can_cache() -> bool:
    """Whether there is a folder in which to keep machine code."""
    return bool(_cache_folder(__name__))


class _CompileListener(event.Listener):  # type: ignore[misc]
    """Numba calls this for any function that it compiles, but not for one that it loads."""

    def on_start(self, started: event.Event) -> None:
        if (function := started.data["dispatcher"]) in _is_cached:
            _log_once(cached=_is_cached[function])

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileListener())


@cache
def _log_once(*, cached: bool) -> None:
    if cached:
        log.info("compiling for this CPU, which takes a while; later runs reuse the result.")
    else:
        log.warning(NO_CACHE)


@cache
def _cache_folder(module: str) -> str:
    """Where the kernels of a module are kept, or "" if each process must compile for itself.

    Numba notices edits to a kernel's own file, but not to the helpers compiled into it, so the
    folder is named for their source. Nor does it tell code with bounds checks from code without.
    """
    checked = "-checked" if numba.config.BOUNDSCHECK else ""
    user = os.environ.get("XDG_CACHE_HOME") or Path(os.environ.get("HOME", "/"), ".cache")
    roots = numba.config.CACHE_DIR, Path(__file__).parent / "__pycache__", Path(user, "numba")
    for root in filter(None, roots):
        folder = Path(root, f"topsketch-{_digest_of_imports(module)}{checked}")
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            # Numba fails the call if it cannot save a file, or finds one that a crash cut short.
            if shutil.disk_usage(folder).free >= _ROOM_BYTES:
                for path in filter(_is_cut_short, folder.glob(f"*/{module.split('.')[-1]}.*.nb?")):
                    path.unlink(missing_ok=True)
                return str(folder)
    return ""


def _digest_of_imports(module: str) -> str:
    """Of the source of the other kernel modules that `module` imports, or imports anything from."""
    values = vars(sys.modules[module]).values()
    homes = {home.__name__ for home in map(inspect.getmodule, values) if home} - {module}
    files = (
        inspect.getfile(sys.modules[name]) for name in sorted(homes) if name.startswith(_PACKAGE)
    )
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()[:16]


def _is_cut_short(path: Path) -> bool:
    return not path.read_bytes().endswith(pickle.STOP)
