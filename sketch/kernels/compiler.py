"""How every kernel is compiled and cached."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Scalar = TypeVar("Scalar", bound=np.generic)

_PACKAGE = "sketch.kernels."


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk.

    Numba caches beside the source, or else in the user's cache folder. Where neither can be
    written, each process compiles for itself.
    """
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """A function that only kernels call. It is compiled into them, and cached with them."""
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(forceinline=True, **options)(function))


def frozen(array: NDArray[Scalar]) -> NDArray[Scalar]:
    """A contiguous read-only view, or copy, of an argument that a kernel only reads.

    Numba compiles once for each mix of layouts and write flags; this leaves one mix.
    """
    if (flags := array.flags).c_contiguous and not flags.writeable:
        return array
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, made to cost no more than a compilation when something is wrong with it."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # Numba notices edits to a kernel's own file, but not to the helpers compiled into it.
        imported = _digest_of_imports(self._py_func.__module__)
        return *super()._index_key(signature, codegen), imported

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba would first import its whole compiler, which machine code has no need of.
            rtsys.initialize(context)
            loaded = self._load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that save different signatures at once may pick the same file name.
        expected = getattr(signature, "args", signature)
        return loaded if loaded is not None and loaded.signature.args == tuple(expected) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


@cache
def _digest_of_imports(module: str) -> str:
    """Of the source of the kernel modules that `module` imports, or imports anything from."""
    values = vars(sys.modules[module]).values()
    homes = {home.__name__ for home in map(inspect.getmodule, values) if home}
    files = (
        inspect.getfile(sys.modules[name]) for name in sorted(homes) if name.startswith(_PACKAGE)
    )
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()
