"""Print qcorr's speed and memory as Markdown: python -m benchmarks.speed [WORD ...]

Words choose cases by name, and REPEATS=N sets the number of turns.
It needs 3 GB of temporary space.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from baseband.data import SAMPLE_VDIF

from benchmarks import data, other_tools
from benchmarks.data import Layout
from qcorr_cli.recording.formats.format_strings import FrameLayout

MB = 10**6
QCORR = [sys.executable, "-m", "qcorr_cli"]
_REPEATS = int(os.environ.get("REPEATS", 5))
"""The tools take turns this often, and each keeps its best: a shared machine's speed drifts."""
# A child's peak memory starts from its parent's, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024)
"""


@dataclass(frozen=True)
class Case:
    name: str
    layout: Layout
    command: str = "correlate"
    large: int = 2560 << 20
    piped: bool = False


def vdif(n_channels: int, bits: int = 2, **more) -> Layout:
    return Layout(FrameLayout("VDIF", 8000, n_channels, bits), **more)


CHIME = Layout(FrameLayout("VDIF", 5120, 1024, 4, True), n_threads=2, sample_rate=390625)
SKY = vdif(8, n_stations=2, fringe_turns=275)
COMPLEX_SKY = Layout(FrameLayout("VDIF", 8000, 8, 2, True), n_stations=2, fringe_turns=137)
DRIFTING = "--band-zero centre --delay 3.3us --delay-rate 1us/s --sky-freq 8.4GHz"
"""The recordings do not drift, so this model finds only noise, as on a faint source."""
SMALL = 400 << 20


def along(layout: Layout) -> str:
    """Return the options of a delay model that follows the fringe, of 8.4 kHz."""
    return f"--band-zero centre --fringe-rate {layout.fringe_rate}"


CASES = [
    Case("2-bit VDIF, 8 channels", vdif(8)),
    Case("2-bit VDIF, 16 channels", vdif(16)),
    Case("Mark5B, 8 channels", Layout(FrameLayout("Mark5B", 10000, 8, 2))),
    Case("8 one-channel threads", vdif(1, n_threads=8)),
    Case("two stations, 8 channels each", vdif(8, n_stations=2)),
    Case("1-bit, 8 channels", vdif(8, 1)),
    Case("1% of frames lost or out of order", vdif(8, damaged=True)),
    Case("standard input", vdif(8), piped=True),
    Case("4-bit complex, 1,024 channels", CHIME, large=1280 << 20),
    Case("8-bit, two polarizations", vdif(1, 8, n_threads=2), large=1280 << 20),
    Case("1 ms integrations", vdif(8), "correlate --integration 1ms", 1280 << 20),
    Case("folded into 32 bins", vdif(8), "correlate --fold 33.7ms"),
    Case("along a model that finds ρ = 0.3", SKY, f"correlate {along(SKY)}", 2 * SMALL),
    Case("along a drifting model, real", SKY, f"correlate {DRIFTING}", 2 * SMALL),
    Case("along a drifting model, complex", COMPLEX_SKY, f"correlate {DRIFTING}", SMALL),
    Case("spectrum, 1,024 points", vdif(8), "spectrum --points 1024", SMALL // 2),
    Case("spectrum along a model", SKY, f"spectrum --points 128 {DRIFTING}", SMALL // 2),
    Case("fringe, 1 s rows", SKY, f"fringe --fringe-rate {SKY.fringe_rate - 100}", SMALL // 2),
]


def measure(command: list[str], piped: Path | None = None) -> np.ndarray:
    """Run a command, and return its wall seconds, CPU seconds and peak bytes."""
    feeder = piped and subprocess.Popen(["cat", piped], stdout=subprocess.PIPE)
    done = subprocess.run(
        [sys.executable, "-S", "-c", _MEASURE, *map(str, command)],
        stdin=feeder.stdout if feeder else None,
        stdout=subprocess.PIPE,
        check=True,
    )
    if feeder:
        feeder.stdout.close()
        feeder.wait()
    return np.array([float(word) for word in done.stdout.split()])


def measure_sizes(case: Case, sizes: list[list[Path]], workers: int) -> list[np.ndarray]:
    command, *options = case.command.split()
    if case.layout.shape.family == "Mark5B":
        options += ["--format", case.layout.shape.format_string(case.layout.sample_rate)]
    options += ["--quiet", "--workers", str(workers)]
    return [
        measure(
            [*QCORR, command, *(["-"] if case.piped else paths), *options], case.piped and paths[0]
        )
        for paths in sizes
    ]


def difference(runs: list, sizes: list[list[Path]]) -> tuple[np.ndarray, ...]:
    """Return wall and CPU seconds per byte, start-up wall seconds, and each size's peak memory."""
    small, large = np.min(runs, axis=0)
    n_small, n_large = (sum(path.stat().st_size for path in paths) for paths in sizes)
    per_byte = (large - small)[:2] / (n_large - n_small)
    return per_byte, small[0] - per_byte[0] * n_small, np.median(runs, axis=0)[:, 2]


def write_sizes(case: Case, folder: str) -> list[list[Path]]:
    sizes = [data.write(case.layout, Path(folder), n) for n in (case.large // 10, case.large)]
    os.sync()  # or the writing would go on beside the first runs
    return sizes


def run_case(case: Case) -> None:
    with tempfile.TemporaryDirectory() as folder:
        clean = data.write(replace(case.layout, damaged=False), Path(folder), 32 << 20)
        sizes, runs, baseline = write_sizes(case, folder), [], 0.0
        for _ in range(_REPEATS):
            baseline = max(baseline, other_tools.baseline_rate(case.layout, clean))
            runs.append(measure_sizes(case, sizes, workers=1))
        (_, cpu), start_up, memory = difference(runs, sizes)
        rate = 1 / cpu
        print(
            f"| {case.name} | {rate / MB:,.0f} "
            f"| {baseline / MB:.0f} | {rate / baseline:.1f}× "
            f"| {rate / other_tools.page_cache_rate(sizes[1]):.1%} | {start_up:.1f} "
            f"| {memory[0] / MB:.0f}, {memory[1] / MB:.0f} |",
            flush=True,
        )


def scaling(case: Case) -> str:
    with tempfile.TemporaryDirectory() as folder:
        sizes = write_sizes(case, folder)
        runs = [[measure_sizes(case, sizes, n) for n in (1, 2)] for _ in range(_REPEATS)]
        one, two = (difference(own, sizes)[0][0] for own in zip(*runs, strict=True))
    return (
        f"{one / two:.2f}× | 1.7× | {1 / one / MB:,.0f} and {1 / two / MB:,.0f} MB/s of wall time"
    )


def solves() -> str:
    from qcorr_cli.stats.cell_probabilities import cell_probabilities
    from qcorr_cli.stats.ideal_quantizer import uniform_thresholds
    from qcorr_cli.stats.level_choice_and_faults import EstimationMethod
    from qcorr_cli.stats.table_fits import fit_tables

    random, n_tables = np.random.default_rng(0), 50000
    cuts = np.repeat(uniform_thresholds(4)[:, None], n_tables, axis=1)
    shares = cell_probabilities(cuts, cuts, random.uniform(0, 0.99, n_tables)).reshape(16, -1)
    tables = random.multinomial(32000, (shares / shares.sum(axis=0)).T).T.reshape(4, 4, -1)
    own = other_rate = 0.0
    for _ in range(_REPEATS):
        started = time.process_time()
        fit_tables(tables, EstimationMethod(), compiled=True)
        own = max(own, n_tables / (time.process_time() - started))
        other_rate = max(other_rate, other_tools.polychoric_rate(tables))
    return f"{own / other_rate:.0f}× | 500× | {own:,.0f} and {other_rate:.0f} a second"


def start_up() -> str:
    commands = (
        [*QCORR, "correlate", SAMPLE_VDIF, "--bits", "2", "--estimator", "mle"],
        [sys.executable, "-c", "import baseband.vdif, scipy.special"],
    )
    runs = [[measure(command)[0] for command in commands] for _ in range(2 * _REPEATS)]
    own, imports = np.min(runs, axis=0)
    return f"{own / imports:.2f}× | at most 1.5× | {own:.2f} and {imports:.2f} s"


OTHERS = {
    "two workers, zero lag": lambda: scaling(CASES[0]),
    "two workers, along a model": lambda: scaling(CASES[-5]),
    "two workers, `spectrum`": lambda: scaling(CASES[-3]),
    "two workers, `fringe`": lambda: scaling(CASES[-1]),
    "2-bit MLE solves against `polychoric`": solves,
    "`SAMPLE_VDIF` against importing baseband and scipy": start_up,
}


def main(words: list[str]) -> None:
    def chosen(name: str) -> bool:
        return not words or any(word in name for word in words)

    print(
        "| Case | MB/s | Baseline MB/s | Ratio | Of page cache | Start-up s | Peak MB at 1×, 10× |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    for case in CASES:
        if chosen(case.name):
            run_case(case)
    print("\n| Case | Ratio | Target | Figures |\n|---|--:|--:|---|")
    for name, function in OTHERS.items():
        if chosen(name):
            print(f"| {name} | {function()} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
