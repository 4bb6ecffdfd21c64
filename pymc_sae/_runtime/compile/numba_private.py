"""A disk cache for numba that can cost time but never correctness, made from its private parts.

numba's own cache notices changes to one source file only, raises when a file is damaged, and
refuses to work without a writable folder. This one is checksummed, and keyed on a kernel's whole
layer, `_runtime`, `constants` and the families, so a kernel must use nothing from elsewhere.
"""

import hashlib
import pickle
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler, CompileResult
from numba.core.serialize import dumps

from pymc_sae._runtime.compile.caches import cache_folder, source_digest
from pymc_sae._runtime.compile.fallback_notice import notice_public_path
from pymc_sae._runtime.output import replacing
from pymc_sae.errors import DataError

_CHECKSUM_BYTES = 32  # of SHA-256, at the start of each stored file

# numba tells functions of one name apart by counting them, from 1 in every process. PyTensor 2
# mixes code from many processes through its own cache, and would now and then call the wrong one.
FunctionIdentity._unique_ids = iter(lambda: secrets.randbits(64), None)


class _SelfContained(Compiler):
    """Gives each compiled function private copies of those that it calls.

    Shared copies are optimised apart and round differently, and the linker takes the first that it
    has loaded. A seed's draws would then depend on whether the code came from the cache.
    """

    def compile_extra(self, func: Any) -> Any:
        try:
            self.state.library = self._library_for(func)
        except (AttributeError, TypeError) as error:  # the probe, if it was loaded, never got here
            notice_public_path("numba", error)
        return super().compile_extra(func)

    def _library_for(self, func: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(func.__qualname__)
        library.enable_object_caching()
        optimise = library._optimize_final_module
        module = library._final_module

        def hide_callees_and_optimise() -> None:
            for function in module.functions:
                if function.linkage == Linkage.linkonce_odr and function.name.startswith("_Z"):
                    # Not "internal": that keeps the name, under which the linker would hand other
                    # code this copy, although it may have lost arguments in being optimised.
                    function.linkage = Linkage.private
            optimise()

        library._optimize_final_module = hide_callees_and_optimise
        return library


class _DiskCache(NullCache):
    """Stands in for numba's cache of one function."""

    def __init__(self, key: str, folders: tuple[str, ...], *, for_python: bool = True) -> None:
        self._key = key
        self._folders = folders
        self._for_python = for_python
        self.consulted = False
        self.fault: Exception | None = None  # in numba's parts, and not on the disk

    def _path(self, signature: Any, codegen: Any) -> Path:
        sources = source_digest(*self._folders)
        identity = f"{sources} {self._key} {signature} {codegen.magic_tuple()}"
        return cache_folder() / hashlib.sha256(identity.encode()).hexdigest()[:40]

    @staticmethod
    def _checksum(path: Path, payload: bytes) -> bytes:
        return hashlib.sha256(path.name.encode() + payload).digest()

    @contextmanager
    def _suppressing_errors(self) -> Iterator[None]:
        """Treat a failure as a cache miss, and note one that is not the disk's."""
        try:
            yield
        except (OSError, DataError):
            pass
        except Exception as error:
            self.fault = error

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        self.consulted = True
        with self._suppressing_errors():
            path = self._path(sig, target_context.codegen())
            stored = path.read_bytes()
            checksum = stored[:_CHECKSUM_BYTES]
            payload = stored[_CHECKSUM_BYTES:]
            if checksum == self._checksum(path, payload):
                target_context.refresh()
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with self._suppressing_errors():
            if data.library.has_dynamic_globals:
                return  # it holds addresses that are valid in this process alone
            path = self._path(sig, data.codegen)
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            *parts, environments = data._reduce()
            # Loading these imports every callee's module, and C callers never use them.
            payload = dumps((*parts, environments if self._for_python else ()))
            with replacing(path) as draft:
                draft.write_bytes(self._checksum(path, payload) + payload)


def cached_kernel(function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    """Do as ``numba.njit``, with this cache and compiler."""
    dispatcher = numba.njit(pipeline_class=_SelfContained, **settings)(function)
    layer = function.__module__.partition(".")[2].partition(".")[0]
    dispatcher._cache = _DiskCache(f"{function.__module__}.{function.__qualname__}", (layer,))
    return dispatcher


def _successor(x: int) -> int:
    return x + 1


def probe_cache() -> None:
    """Raise unless a kernel can be compiled or loaded, stored and run."""
    dispatcher = cached_kernel(_successor, {})
    cache = dispatcher._cache
    if dispatcher(1) != 2 or not cache.consulted:
        raise RuntimeError("numba did not use the package's cache")
    if cache.fault is not None:
        raise cache.fault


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
    if not hasattr(callback, "_compile_uncached"):  # or the stand-in would be compiled and stored
        raise AttributeError("numba's CFunc has no _compile_uncached")
    callback._compile_uncached = refuse
    try:
        callback.compile()
    except _NotCachedError:
        callback = callback_of(build())
        callback.compile()
    return callback
