"""Run the other tools against which the benchmarks measure qcorr's speed."""

import time
from contextlib import ExitStack
from pathlib import Path

import astropy.units as u
import baseband
import numpy as np
from astropy.utils import iers

from benchmarks.data import Layout

iers.conf.auto_download = False
_BASELINE_BYTES = 64 << 20
_CACHED_VALUES = 1 << 17


def baseline_rate(layout: Layout, paths: list[Path]) -> float:
    """Return the bytes per CPU second of baseband's `read(200000)`, then `d.T @ d`.

    Above 16 streams it multiplies only the wanted pairs, in blocks that fit the cache.
    """
    shape, n_streams = layout.shape, layout.n_streams * layout.n_stations
    options = {"format": shape.family.lower(), "sample_rate": layout.sample_rate * u.Hz}
    if shape.family == "Mark5B":
        options |= {"nchan": shape.n_channels, "bps": shape.bits, "kday": 60000}
    block = 200000 if n_streams <= 16 else _CACHED_VALUES // n_streams
    block_bytes = block * shape.sample_bits * layout.n_threads * layout.n_stations // 8
    x, y = layout.pairs()
    with ExitStack() as stack:
        streams = [stack.enter_context(baseband.open(path, "rs", **options)) for path in paths]
        n_blocks = min(_BASELINE_BYTES // block_bytes // 3, streams[0].shape[0] // block)
        started = time.process_time()
        for _ in range(n_blocks):
            parts = [stream.read(block).reshape(block, -1) for stream in streams]
            d = parts[0] if len(parts) == 1 else np.hstack(parts)
            if n_streams <= 16:
                d.T @ (d.conj() if shape.is_complex else d)
            else:
                np.einsum("ts,ts->s", d[:, x], d[:, y].conj())
        return n_blocks * block_bytes / (time.process_time() - started)


def page_cache_rate(paths: list[Path]) -> float:
    buffer = bytearray(2 << 20)
    started = time.perf_counter()
    for path in paths:
        with path.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass
    return sum(path.stat().st_size for path in paths) / (time.perf_counter() - started)


def polychoric_rate(tables: np.ndarray) -> float:
    """Return the solves per CPU second, on the samples behind some (4, 4, n_tables) tables."""
    from ordinalcorr import polychoric

    series = [np.divmod(np.repeat(np.arange(16), t.ravel()), 4) for t in tables[..., :50].T]
    order = np.random.default_rng(0).permutation(len(series[0][0]))
    series = [(x[order], y[order]) for x, y in series]
    started = time.process_time()
    for x, y in series:
        polychoric(x, y)
    return len(series) / (time.process_time() - started)
