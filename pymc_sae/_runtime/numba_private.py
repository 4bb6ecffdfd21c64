"""numba compilation with a disk cache that can cost time but never correctness.

numba's own cache notices changes to one source file only, raises when a file is damaged, and
refuses to work without a writable folder. This one is checksummed, and keyed on a kernel's whole
folder and `_runtime`, so a kernel must call none that lies elsewhere.
"""

import functools
import hashlib
import pickle
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import Linkage
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler, CompileResult
from numba.core.serialize import dumps

from pymc_sae._runtime.caches import cache_folder
from pymc_sae._runtime.output import replacing

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and so vectorised; infinities and NaN keep their meaning.
VECTORISE = {"reassoc", "contract", "nsz"}

# numba tells functions of one name apart by counting them, from 1 in every process. PyTensor 2
# mixes code from many processes through its own cache, and would now and then call the wrong one.
FunctionIdentity._unique_ids = iter(lambda: secrets.randbits(64), None)


@functools.cache
def source_digest(*folders: str) -> str:
    """Identify the versions, and the package's folders, that compiled code comes from."""
    digest = hashlib.sha256(f"{sys.version} {numba.__version__}".encode())
    package = Path(__file__).parents[1]
    for folder in ("_runtime", *folders):
        for path in sorted((package / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class _SelfContained(Compiler):
    """Gives each compiled function private copies of those that it calls.

    Shared copies are optimised apart and round differently, and the linker takes the first that it
    has loaded. A seed's draws would then depend on whether the code came from the cache.
    """

    def compile_extra(self, func: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(func.__qualname__)
        library.enable_object_caching()
        optimise = library._optimize_final_module

        def hide_callees_and_optimise() -> None:
            for function in library._final_module.functions:
                if function.linkage == Linkage.linkonce_odr and function.name.startswith("_Z"):
                    # Not "internal": that keeps the name, under which the linker would hand other
                    # code this copy, although it may have lost arguments in being optimised.
                    function.linkage = Linkage.private
            optimise()

        library._optimize_final_module = hide_callees_and_optimise
        self.state.library = library
        return super().compile_extra(func)


class _DiskCache(NullCache):
    """Stands in for numba's cache of one function."""

    def __init__(self, key: str, folders: tuple[str, ...], *, for_python: bool = True) -> None:
        self._key, self._folders, self._for_python = key, folders, for_python

    def _path(self, signature: Any, codegen: Any) -> Path:
        sources = source_digest(*self._folders)
        identity = f"{sources} {self._key} {signature} {codegen.magic_tuple()}"
        return cache_folder() / hashlib.sha256(identity.encode()).hexdigest()[:40]

    @staticmethod
    def _checksum(path: Path, payload: bytes) -> bytes:
        return hashlib.sha256(path.name.encode() + payload).digest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            path = self._path(sig, target_context.codegen())
            stored = path.read_bytes()
            if stored[:32] == self._checksum(path, stored[32:]):
                target_context.refresh()
                return CompileResult._rebuild(target_context, *pickle.loads(stored[32:]))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if data.library.has_dynamic_globals:
            return  # it holds addresses that are valid in this process alone
        with suppress(Exception):
            path = self._path(sig, data.codegen)
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            *parts, environments = data._reduce()
            # Loading these imports every callee's module, and C callers never use them.
            payload = dumps((*parts, environments if self._for_python else ()))
            with replacing(path) as draft:
                draft.write_bytes(self._checksum(path, payload) + payload)


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile a function on first use, release the GIL in it, and keep it on disk."""
    # Left unset, fastmath would be inherited from whichever caller is compiled first.
    settings = {"nogil": True, "error_model": "numpy", "fastmath": False, **options}

    def decorate(function: Function) -> Function:
        dispatcher = numba.njit(pipeline_class=_SelfContained, **settings)(function)
        folder = "/".join(function.__module__.split(".")[1:-1])
        key = f"{function.__module__}.{function.__qualname__}"
        dispatcher._cache = _DiskCache(key, (folder,))
        return cast(Function, dispatcher)

    return decorate


class _NotCachedError(Exception):
    pass


def c_callback(
    key: str, folders: tuple[str, ...], signature: Any, build: Callable[[], Callable[..., int]]
) -> Any:
    """Load the C callback stored under ``key``; only if there is none, compile ``build()``."""

    def callback_of(function: Callable[..., int]) -> Any:
        function.__module__ = __name__  # loading imports this module, which must be a light one
        # Code from several processes meets in one linker, which tells it apart by name alone.
        function.__qualname__ = f"callback_{hashlib.sha256(key.encode()).hexdigest()[:16]}"
        callback = CFunc(function, (signature.args, signature.return_type), {}, {}, _SelfContained)
        callback._cache = _DiskCache(key, folders, for_python=False)
        return callback

    def refuse() -> None:
        raise _NotCachedError

    callback = callback_of(lambda: 0)
    callback._compile_uncached = refuse
    try:
        callback.compile()
    except _NotCachedError:
        callback = callback_of(build())
        callback.compile()
    return callback
