"""Time a network and unequal bands, against their simpler jobs: python -m benchmarks.network

The word `narrow` or `eight` chooses one of the two, and REPEATS=N sets the number of turns.
"""

import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.speed import MB, QCORR, measure, vdif
from tests.network_sky import SCAN_START, Station, write_schedule

_REPEATS = int(os.environ.get("REPEATS", 3))
_NARROW = tuple((8400e6 + 16e6 * (number // 2), "RL"[number % 2]) for number in range(8))
_NAMES = [letter + letter.lower() for letter in "ABCDEFGH"]


def best_of(commands: dict[str, list]) -> dict[str, np.ndarray]:
    """Run some commands in turn on one worker, and return each one's least CPU time and memory."""
    runs = [
        [measure([*QCORR, *words, "--quiet", "--workers", "1"])[1:] for words in commands.values()]
        for _ in range(_REPEATS)
    ]
    return dict(zip(commands, np.min(runs, axis=0), strict=True))


def schedule(folder: Path, *stations: Station, apart: float = 0) -> list:
    """Write a schedule for the time of the benchmarks' recordings, and return its option."""
    path = write_schedule(folder, *stations, apart=apart)
    path.write_text(path.read_text().replace(SCAN_START[:-3], "2024y001d00h00m"))
    return ["--vex", path]


def eight_stations(folder: Path) -> None:
    x, y = data.write(vdif(8, n_stations=2), folder, 64 << 20)
    vex = schedule(folder, *(Station(name, _NARROW, 16e6) for name in _NAMES))
    (one, one_memory), (eight, memory) = best_of(
        {
            "one": ["fringe", x, y, *vex, "--stations", "Aa,Bb"],
            "eight": ["fringe", x, *[y] * 7, *vex, "--stations", ",".join(_NAMES)],
        }
    ).values()
    print(
        f"Eight stations take {eight / (7 * one):.2f} of the time of seven single baselines "
        f"({eight:.1f} and {7 * one:.1f} s), in {memory / MB:.0f} MB against {one_memory / MB:.0f}."
    )


def narrow_within_wide(folder: Path) -> None:
    narrow = Station("Aa", _NARROW, 16e6)
    stations = narrow, replace(narrow, name="Bb"), Station("Cc", _NARROW[:2], 64e6)
    vex, n_bytes = schedule(folder, *stations, apart=-100_000), 128 << 20
    x, y = data.write(vdif(8, n_stations=2), folder, 2 * n_bytes)
    (wide,) = data.write(vdif(2, sample_rate=128 * 10**6), folder, n_bytes)
    jobs = {
        "spectrum of equal bands": ["spectrum", x, y, "--stations", "Aa,Bb"],
        "correlate, narrow within wide": ["correlate", wide, y, "--stations", "Cc,Bb"],
        "spectrum, narrow within wide": ["spectrum", wide, y, "--stations", "Cc,Bb"],
    }
    # A rate is from the difference of two lengths, which leaves out the start.
    short, long = (
        best_of({name: [*words, *vex, "--duration", length] for name, words in jobs.items()})
        for length in ("0.3s", "2s")
    )
    rates = {name: 1.7 * 128 / (long[name][0] - short[name][0]) for name in jobs}
    for name, rate in rates.items():
        share = rate / rates["spectrum of equal bands"]
        print(f"{name}: {rate:.0f} MB/s, {share:.2f} of the first, in {long[name][1] / MB:.0f} MB")


if __name__ == "__main__":
    for benchmark in narrow_within_wide, eight_stations:
        if not benchmark.__name__.startswith(tuple(sys.argv[1:]) or ""):
            continue
        with tempfile.TemporaryDirectory() as name:
            benchmark(Path(name))
