"""Time DADA, GUPPI and Mark4 against the same VDIF: python -m benchmarks.formats [WORD ...]

Words choose cases by name. It needs about 600 MB of temporary space.
"""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import qcorr_cli
from benchmarks import data
from benchmarks.speed import MB
from qcorr_cli.errors import QcorrWarning
from qcorr_cli.recording.containers.byte_sources import allow_mapping
from qcorr_cli.recording.formats.format_strings import FrameLayout
from tests.recording import block_files

_FILE_BYTES = 256 << 20
_POOL_BYTES = 4 << 20
_GUPPI_BLOCK_BYTES = 32 << 20
_REPEATS = 3
_RATE = 32 * 10**6


def _pool(n_channels: int, n_parts: int) -> np.ndarray:
    n = _POOL_BYTES // (2 * n_channels * n_parts)
    levels = block_files.sky([data.RHO] * n_channels, n, parts=n_parts, sigma=34)
    return block_files.signed(levels).astype(np.uint8)


def dada(n_channels: int, n_parts: int, n_bytes: int, **options) -> Iterator[bytes]:
    """Yield a DADA file: one header, and a pool of samples again and again."""
    part = block_files.dada(_pool(n_channels, n_parts), FILE_SIZE=0, TSAMP=1e6 / _RATE, **options)
    yield part[:-_POOL_BYTES]
    yield from [part[-_POOL_BYTES:]] * (n_bytes // _POOL_BYTES)


def guppi(n_channels: int, n_parts: int, n_bytes: int) -> Iterator[bytes]:
    """Yield a GUPPI file that repeats one block under running headers."""
    codes = np.tile(_pool(n_channels, n_parts), _GUPPI_BLOCK_BYTES // _POOL_BYTES)
    (block,) = block_files.guppi(codes, 1, TBIN=1 / _RATE, PKTIDX="########")
    for index in range(n_bytes // _GUPPI_BLOCK_BYTES):
        yield block.replace(b"########", b"%8d" % (4 * index), 1)


def mark4(n_channels: int, n_parts: int, n_bytes: int) -> Iterator[bytes]:
    """Yield a Mark4 file of 64 tracks that repeats one frame under running time codes."""
    levels, _ = block_files.mark4_noise(64, 2, 4, 1)
    (frame,) = block_files.mark4(levels, 2, 4)
    for index in range(n_bytes // len(frame)):
        code = np.repeat(block_files.mark4_header_bits(index * 2.5)[96:] * 255, 8)
        yield frame[: 96 * 8] + code.tobytes() + frame[160 * 8 :]


@dataclass(frozen=True)
class Case:
    name: str
    write: Callable[[int, int, int], Iterator[bytes]]
    n_channels: int = 1
    """The number of channels in each of two polarizations."""
    n_parts: int = 2
    bits: int = 8

    @property
    def vdif(self) -> data.Layout:
        shape = FrameLayout("VDIF", 8192, self.n_channels, self.bits, self.n_parts == 2)
        return data.Layout(shape, n_threads=2, sample_rate=_RATE * 128 // 125)


CASES = [
    Case("DADA, complex", dada),
    Case("DADA, real", dada, n_parts=1),
    Case("DADA from CASPSR", partial(dada, order="FPTD", heap=4, INSTRUMENT="CASPSR"), n_parts=1),
    Case("DADA in the order TFP, 4 channels", partial(dada, order="TFPD", ORDER="TFP"), 4),
    Case("GUPPI, 4 channels", guppi, 4),
    Case("GUPPI, 32 channels", guppi, 32),
    Case(
        "DADA from MeerKAT, 32 channels",
        partial(dada, order="PFTD", heap=256, INSTRUMENT="MKBF"),
        32,
    ),
    Case("Mark4, 8 channels of 2 bits", mark4, 4, n_parts=1, bits=2),
]


def cpu_seconds(path: Path, sample_rate: int) -> float:
    """Time `correlate` on one worker, in this process, which spares each run the start-up."""
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=QcorrWarning):
        qcorr_cli.correlate(path, workers=1, pairs="halves", sample_rate=f"{sample_rate}Hz")
    return time.process_time() - started


def run_case(case: Case) -> None:
    """Time both formats in turn, and keep the best of each. The first turn loads the kernels."""
    with tempfile.TemporaryDirectory() as folder:
        (vdif,), own = data.write(case.vdif, Path(folder), _FILE_BYTES), Path(folder) / "own"
        with own.open("wb") as file:
            file.writelines(case.write(case.n_channels, case.n_parts, _FILE_BYTES))
        os.sync()
        files = (own, _RATE), (vdif, case.vdif.sample_rate)
        runs = [[cpu_seconds(*file) for file in files] for _ in range(_REPEATS)]
        rate, vdif_rate = [path.stat().st_size for path, _ in files] / np.min(runs, axis=0)
    print(
        f"| {case.name} | {rate / MB:,.0f} | {vdif_rate / MB:,.0f} | {rate / vdif_rate:.2f} "
        f"| {'0.5' if case.bits == 8 else ''} |",
        flush=True,
    )


def main(words: list[str]) -> None:
    """Print a Markdown table."""
    allow_mapping()  # as the command line does
    print("| Case | MB/s | VDIF MB/s | Ratio | Target |\n|---|--:|--:|--:|--:|")
    for case in CASES:
        if not words or any(word in case.name for word in words):
            run_case(case)


if __name__ == "__main__":
    main(sys.argv[1:])
