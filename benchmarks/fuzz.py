"""Mutate small recordings at random, and run qcorr on each: python -m benchmarks.fuzz [N [FIRST]]

Any outcome is fine but a traceback, a warning, a hang or more memory than the cap.
"""

import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from baseband import data

from qcorr_cli.commands.correlate import correlate
from qcorr_cli.commands.fringe import Findings, fringe
from qcorr_cli.commands.info import info
from qcorr_cli.commands.spectrum import spectrum
from qcorr_cli.errors import QcorrError
from qcorr_cli.output.report import describe_recording
from qcorr_cli.output.writers import write_result
from qcorr_cli.parsing.options import (
    ESTIMATORS,
    Estimating,
    Model,
    Quantizing,
    Reading,
    Running,
    Selection,
    Stretch,
    Writing,
)
from qcorr_cli.parsing.requests import make_request
from qcorr_cli.reporter import Reporter
from tests.support import FILL, make_vdif

_SECONDS_EACH = 20
_MEMORY_BYTES = 3 << 30


def originals() -> list[tuple[bytes, int, Reading]]:
    """Each with its frame size and the options that it needs."""
    masked = (4 << 24 | 2 << 16, 0xACABFEED, 3, 0)
    made = [
        make_vdif(),
        make_vdif(threads=(3,), channels=4, bits=4, is_complex=True, extended=None),
        make_vdif(threads=(0,), channels=2, bits=8, extended=masked),
        make_vdif(threads=range(4), bits=1, extended=(1 << 24 | 16, 0xACABFEED, 0, 0)),
    ]
    samples = [
        (data.SAMPLE_VDIF, 5032, Reading()),
        (data.SAMPLE_BPS1_VDIF, 8032, Reading()),
        (data.SAMPLE_MWA_VDIF, 544, Reading(signed=True)),
        (data.SAMPLE_MARK5B, 10016, Reading(format=["Mark5B-512-8-2"])),
        (data.SAMPLE_MARK4_16TRACK, 40000, Reading()),
        (data.SAMPLE_DADA, 70, Reading()),
        (data.SAMPLE_PUPPI, 80, Reading()),
    ]
    return [(b"".join(m.flat()), len(m.flat()[0]), Reading()) for m in made] + [
        (Path(path).read_bytes(), size, reading) for path, size, reading in samples
    ]


def mutated(original: bytes, frame: int, random: np.random.Generator) -> bytes:
    content = bytearray(original)
    for _ in range(random.integers(1, 5)):
        if len(content) < 2:
            break
        at, size = int(random.integers(len(content))), int(2 ** random.uniform(0, 14))
        header = at // frame % int(random.choice([2, 64, 10**6])) * frame
        place, bit = int(random.integers(32)), 1 << int(random.integers(8))
        match random.integers(9):
            case 0 | 1:
                content[(header + place) % len(content)] ^= bit
            case 2:  # the same bit of every header
                for each in range(place, len(content), frame):
                    content[each] ^= bit
            case 3:
                del content[at : at + size]
            case 4:
                content[at:at] = random.bytes(size)
            case 5:
                content[at : at + size] = (FILL, b"\0", b"\xff")[random.integers(3)] * size
            case 6:
                content = content[:at] if random.random() < 0.5 else content[at:]
            case 7:
                content[at:at] = content[header : header + size]
            case _:
                content[header + place : header + place + 4] = random.bytes(4)
    return bytes(content)


def attempt(seed: int, sources: list[tuple[bytes, int, Reading]], folder: Path) -> str:
    """`done` or `refused`; anything else is raised."""
    random = np.random.default_rng(seed)
    original, frame, reading = sources[random.integers(len(sources))]
    path = folder / "mutant"
    path.write_bytes(mutated(original, frame, random))
    start, duration = (
        f"{int(2 ** random.uniform(0, 16))}samples" if random.random() < 0.25 else None
        for _ in range(2)
    )
    selection = Selection(start, duration, str(random.choice(["1s", "all", "4000samples"])))
    names = [str(path)]
    if random.random() < 0.2:
        names.append(str(folder / "second"))
        Path(names[1]).write_bytes(mutated(original, frame, random))
    estimating = Estimating(
        estimator=str(random.choice(ESTIMATORS)), sigma=str(random.choice(["fit", "known"]))
    )
    command, reporter = random.integers(12), Reporter()
    try:
        if command < 2:
            describe_recording(
                info(make_request([str(path)], reading, Stretch(start, duration)), reporter)
            )
            return "done"
        model = Model(delay="3.3us", fringe_rate="50") if command == 4 else Model()
        method = Quantizing() if command < 4 else estimating
        request = make_request(names, reading, selection, method, model, Running(workers=1))
        if command == 2:
            result = spectrum(request, reporter, 16)
        elif command == 3:
            result = fringe(request, reporter, Findings())
        else:
            result = correlate(request, reporter)
        kind = str(random.choice(["csv", "fits", "table"]))
        write_result(result, Writing(str(folder / "rows"), kind, overwrite=True))
    except QcorrError:
        return "refused"
    return "done"


def main(n_mutations: int = 10000, first: int = 0) -> int:
    def hang(*_):
        raise KeyboardInterrupt(f"no result within {_SECONDS_EACH} s")

    resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    signal.signal(signal.SIGALRM, hang)
    warnings.simplefilter("error")
    sources, outcomes = originals(), Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + n_mutations):
            signal.alarm(_SECONDS_EACH)
            try:
                outcomes[attempt(seed, sources, Path(folder))] += 1
            except (Exception, KeyboardInterrupt) as error:
                outcomes["failed"] += 1
                where = traceback.extract_tb(error.__traceback__)
                own = [frame for frame in where if "qcorr_cli" in frame.filename][-1]
                print(
                    f"seed {seed}: {Path(own.filename).name}:{own.lineno} {error!r}"[:200],
                    flush=True,
                )
    signal.alarm(0)
    print(dict(outcomes))
    return outcomes["failed"]


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
