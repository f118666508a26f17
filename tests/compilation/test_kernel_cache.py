"""Test that the kernel cache saves time when it can, and otherwise stays out of the way."""

import errno
import runpy

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from qcorr_cli.compilation import kernel_cache

SOURCE = """
from qcorr_cli.compilation.kernel_cache import kernel

@kernel(fastmath=True)
def triple(x):
    return 3 * x
"""


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Return a function that makes the kernel anew, as another process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernels.py").write_text(SOURCE)
    return lambda: runpy.run_path(str(tmp_path / "kernels.py"), run_name=__name__)["triple"]


def was_cached(function):
    assert function(14) == 42
    return bool(function.stats.cache_hits)


def flip_a_bit(data):
    middle = data.index(b"\x7fELF") + 100 if b"\x7fELF" in data else len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


def test_a_damaged_cache_is_replaced(fresh_kernel, tmp_path):
    assert fresh_kernel().targetoptions["fastmath"] and fresh_kernel().targetoptions["nogil"]
    assert not was_cached(fresh_kernel())
    for pattern, damage in [
        ("*.nbi", lambda data: data[:20]),
        ("*.nbc", lambda data: b""),
        ("*.nbc", flip_a_bit),
    ]:
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert not was_cached(fresh_kernel())
        assert was_cached(fresh_kernel())


def test_a_full_disk_only_costs_the_cache(fresh_kernel, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert not was_cached(fresh_kernel())


def test_kernels_run_where_no_cache_can_be_written(fresh_kernel, monkeypatch, tmp_path):
    # A file in each folder's place stops even root.
    for name in ("cache", "__pycache__", "home"):
        (tmp_path / name).touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    function = fresh_kernel()
    assert not was_cached(function) and function.stats.cache_path is None


def test_the_digest_follows_imports_within_the_package(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_PACKAGE", tmp_path)
    (tmp_path / "package").mkdir()
    (tmp_path / "kernels.py").write_text(
        "from qcorr_cli.package import (\n    other,\n    near,\n)"
    )
    (tmp_path / "package/near.py").write_text("from qcorr_cli.far import SIZE")
    digests = []
    for name, text in [("far.py", "SIZE = 1"), ("unused.py", ""), ("far.py", "SIZE = 2")]:
        (tmp_path / name).write_text(text)
        digests.append(kernel_cache._source_digest.__wrapped__(tmp_path / "kernels.py"))
    assert digests[0] == digests[1] != digests[2]
