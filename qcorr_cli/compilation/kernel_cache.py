"""The one place where numba's options are set, and where compiled kernels are cached."""

import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import get_host_cpu_features
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parent.parent
_OWN_IMPORT = re.compile(rb"^from qcorr_cli([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def has_wide_vectors() -> bool:
    """Whether numba compiles for AVX-512. Its cache is keyed by the same list of features."""
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return "+avx512bw" in (get_host_cpu_features() if features is None else features)


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile on first use, release the GIL, and cache wherever there is room to write.

    Use it bare, or with numba's options: `@kernel(fastmath=True)`.
    """
    if function is None:
        return partial(kernel, **options)
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", **options}
    compiled: Any = numba.njit(**settings)(function)
    with suppress(RuntimeError, OSError):  # no cache directory is writable
        compiled._cache = _OptionalCache(function)
    return compiled


@cache
def _source_digest(module: Path) -> bytes:
    """Of a module and all that it imports from this package; numba looks only at the first."""
    sources: dict[Path, bytes] = {}
    waiting = [module]
    while waiting:
        path = waiting.pop()
        if path in sources or not path.is_file():
            continue
        sources[path] = path.read_bytes()
        for dotted, names in _OWN_IMPORT.findall(sources[path]):
            parent = _PACKAGE.joinpath(*dotted.decode().split("."))
            waiting.append(parent.with_suffix(".py"))
            waiting += [parent / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
    return hashlib.sha256(b"".join(sources.values())).digest()


class _CheckedFiles(IndexDataCacheFile):
    """Machine code with a checksum, since running a damaged or stale copy could do anything."""

    def __init__(self, folder: str, name: str, source_digest: bytes) -> None:
        super().__init__(folder, name, source_digest)
        self._source_digest = source_digest

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._source_digest + payload).digest()

    def save(self, key: Any, data: Any) -> None:
        payload = dumps((key, data))
        super().save(key, (self._checksum(payload), payload))

    def load(self, key: Any) -> Any:
        checksum, payload = super().load(key) or (None, b"")
        if checksum != self._checksum(payload):
            return None
        saved_key, data = pickle.loads(payload)
        return data if saved_key == key else None


class _OptionalCache(FunctionCache):
    """A cache that is damaged or full costs a compilation, and never the run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        digest = _source_digest(Path(function.__code__.co_filename))
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
