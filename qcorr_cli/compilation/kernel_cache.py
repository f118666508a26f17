"""Compile kernels with numba, and cache their machine code safely on disk.

This is the one place where numba's options are set. The cache is stricter than numba's own: it
notices a change in any module that a kernel imports, and a damaged file never stops a run.
"""

import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.codegen import get_host_cpu_features
from numba.core.serialize import dumps

from qcorr_cli.compilation.waiting_notes import COMPILING, announce

_PACKAGE = Path(__file__).parent.parent
_PACKAGE_IMPORT = re.compile(rb"^from qcorr_cli([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
"""The pattern of a top-level import from this package. Its groups are the module and the names."""


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Decorate a function so that it compiles on first use and releases the GIL.

    The machine code is cached wherever a folder is writable. Use the decorator bare, or with
    numba's options: `@kernel(fastmath=True)`.
    """
    if function is None:
        return partial(kernel, **options)
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", **options}
    compiled: Any = numba.njit(**settings)(function)
    try:
        compiled._cache = _OptionalCache(function)
    except (RuntimeError, OSError):  # no cache directory is writable
        compiled._cache = _NoCache()
    return compiled


def cache_file(name: str, suffix: str) -> Path | None:
    """Return a path beside the kernels for data that suit only this processor, or None for none."""
    try:
        folder = Path(FunctionCache(cache_file).cache_path)
    except (RuntimeError, OSError):
        return None
    processor = hashlib.sha256((get_host_cpu_name() + get_host_cpu_features()).encode())
    return folder / f"{name}-{processor.hexdigest()[:12]}.{suffix}"


@cache
def _source_digest(module: Path) -> bytes:
    """Return a hash of a module and of all that it imports from this package.

    numba looks only at the module itself, and would miss a change to an imported constant.
    """
    sources: dict[Path, bytes] = {}
    unread = [module]
    while unread:
        path = unread.pop()
        if path in sources or not path.is_file():
            continue
        sources[path] = path.read_bytes()
        for dotted, names in _PACKAGE_IMPORT.findall(sources[path]):
            parent = _PACKAGE.joinpath(*dotted.decode().split("."))
            unread.append(parent.with_suffix(".py"))
            unread += [parent / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
    return hashlib.sha256(b"".join(sources.values())).digest()


class _ChecksummedCacheFile(IndexDataCacheFile):
    """A cache file with a checksum, since running damaged or stale code could do anything."""

    def __init__(self, folder: str, name: str, source_digest: bytes) -> None:
        super().__init__(folder, name, source_digest)
        self._source_digest = source_digest

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._source_digest + payload).digest()

    def save(self, key: Any, data: Any) -> None:
        """Store compiled code under numba's key, with a checksum of it and its source."""
        payload = dumps((key, data))
        super().save(key, (self._checksum(payload), payload))

    def load(self, key: Any) -> Any:
        """Return the code stored under numba's key, or None if it is absent, damaged or stale."""
        checksum, payload = super().load(key) or (None, b"")
        if checksum != self._checksum(payload):
            return None
        saved_key, data = pickle.loads(payload)
        return data if saved_key == key else None


class _NoCache(NullCache):
    """What stands in for a kernel's cache where no folder is writable."""

    def load_overload(self, sig: Any, target_context: Any) -> None:
        """Announce the compilation that must follow."""
        announce(COMPILING, is_kept=False)


class _OptionalCache(FunctionCache):
    """A kernel's cache that, if damaged or full, costs a compilation and never the run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        digest = _source_digest(Path(function.__code__.co_filename))
        self._cache_file = _ChecksummedCacheFile(self.cache_path, self._impl.filename_base, digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the cached code for a signature, or None. An unreadable cache is emptied."""
        try:
            if (code := super().load_overload(sig, target_context)) is not None:
                return code
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
        announce(COMPILING, is_kept=True)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Cache the code for a signature, if that is possible."""
        with suppress(Exception):
            super().save_overload(sig, data)
