"""Print the speed of many disks against one file: python -m benchmarks.disks [GB [WORD ...]]

Each set holds the same frames as its one file: 3 GB by default. It needs twice that of temporary
space, and of page cache. Words choose cases by name.
"""

import os
import shutil
import struct
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.data import Layout
from benchmarks.speed import MB, QCORR, measure
from qcorr_cli.recording.formats.format_strings import FrameLayout

_FRAME_BYTES = 8032
_BLOCK_FRAMES = 1245
"""The frames that fit in the 10 MB of a Mark6 block."""
_N_DISKS = 8
_REPEATS = 5


def mark6(whole: Path, folder: Path, version: int = 2) -> str:
    """Write a Mark6 set in blocks of 10 MB, each on a disk chosen at random."""
    random, header_bytes = np.random.default_rng(0), 4 * version
    size = _BLOCK_FRAMES * _FRAME_BYTES
    with whole.open("rb") as source, ExitStack() as stack:
        disks = [stack.enter_context(_new(folder / f"{i}/scan.vdif")) for i in range(_N_DISKS)]
        for disk in disks:
            disk.write(
                struct.pack("<5I", 0xFEED6666, version, size + header_bytes, 0, _FRAME_BYTES)
            )
        for number, block in enumerate(iter(partial(source.read, size), b"")):
            header = struct.pack("<2I", number, len(block) + header_bytes)[:header_bytes]
            disks[random.integers(_N_DISKS)].write(header + block)
    return f"{folder}/*/scan.vdif"


def flexbuff(whole: Path, folder: Path, n_frames: int) -> str:
    """Write a FlexBuff set in chunks of `n_frames` frames."""
    with whole.open("rb") as source:
        for number, chunk in enumerate(iter(partial(source.read, n_frames * _FRAME_BYTES), b"")):
            with _new(folder / f"disk{number % _N_DISKS}/scan/scan.{number:08}") as file:
                file.write(chunk)
    return f"{folder}/disk*/scan"


def by_thread(whole: Path, folder: Path, n_threads: int) -> str:
    """Write one file for each VDIF thread."""
    size = _BLOCK_FRAMES * n_threads * _FRAME_BYTES
    with whole.open("rb") as source, ExitStack() as stack:
        files = [stack.enter_context(_new(folder / f"thread{i}.vdif")) for i in range(n_threads)]
        for block in iter(partial(source.read, size), b""):
            frames = np.frombuffer(block, np.uint8).reshape(-1, n_threads, _FRAME_BYTES)
            for thread, file in enumerate(files):
                file.write(frames[:, thread].tobytes())
    return str(folder)


def _new(path: Path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.open("wb")


@dataclass(frozen=True)
class Case:
    name: str
    n_threads: int
    scatter: Callable[[Path, Path], str]


CASES = [
    Case("Mark6 version 2, 8 disks", 1, mark6),
    Case("Mark6 version 1, 8 disks", 1, partial(mark6, version=1)),
    Case("FlexBuff, 128 MB chunks", 1, partial(flexbuff, n_frames=16000)),
    Case("FlexBuff, 1 MB chunks", 1, partial(flexbuff, n_frames=125)),
    Case("a file for each of 2 threads", 2, partial(by_thread, n_threads=2)),
    Case("a file for each of 8 threads", 8, partial(by_thread, n_threads=8)),
]


def run_case(case: Case, folder: Path, n_bytes: int) -> None:
    """Print a case's rates per CPU second with one worker, less that of a run of 64 MB."""
    layout = Layout(FrameLayout("VDIF", 8000, 8 // case.n_threads, 2), n_threads=case.n_threads)
    (small,), (whole,) = (data.write(layout, folder, n) for n in (64 * MB, n_bytes))
    names = [small, whole, case.scatter(whole, folder / "set")]
    os.sync()
    command = [*QCORR, "correlate", "--quiet", "--workers"]
    runs = [[measure([*command, 1, name]) for name in names] for _ in range(_REPEATS)]
    seconds = np.array(runs)[..., 1]
    net = seconds[:, 1:] - np.median(seconds[:, 0])
    one, many = (whole.stat().st_size - small.stat().st_size) / np.median(net, axis=0)
    ratio = np.median(net[:, 0] / net[:, 1])  # within each turn, as the machine's speed drifts
    peaks = np.max(runs, axis=0)[2, 2], measure([*command, 2, names[2]])[2]
    print(
        f"| {case.name} | {many / MB:,.0f} | {one / MB:,.0f} | {ratio:.2f} "
        f"| {peaks[0] / MB:.0f}, {peaks[1] / MB:.0f} |",
        flush=True,
    )
    shutil.rmtree(folder / "set")


def main(gigabytes: str = "3", *words: str) -> None:
    print("| Case | MB/s | One file, MB/s | Ratio (target 0.8) | Peak MB with 1, 2 workers |")
    print("|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            if not words or any(word in case.name for word in words):
                run_case(case, Path(folder), int(float(gigabytes) * 1000 * MB))


if __name__ == "__main__":
    main(*sys.argv[1:])
