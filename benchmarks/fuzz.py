"""Mutate small recordings at random, and run qcorr: python -m benchmarks.fuzz [N [FIRST]] [--quick]

Any outcome is fine but a traceback, a warning, a hang or more memory than the cap. With --quick,
one mutation in fifty goes through a whole command; the others are only opened, indexed and loaded.
"""

import pickle
import resource
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from baseband import data

from qcorr_cli.commands.correlate import correlate
from qcorr_cli.commands.fringe import Conclusion, fringe
from qcorr_cli.commands.info import info
from qcorr_cli.commands.spectrum import spectrum
from qcorr_cli.errors import QcorrError
from qcorr_cli.execution.task_runner import INLINE
from qcorr_cli.job_request import Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.input_opening import open_named_recordings
from qcorr_cli.options.declarations import (
    ESTIMATORS,
    EstimatingOptions,
    ModelOptions,
    QuantizingOptions,
    ReadingOptions,
    SelectionOptions,
    TimeRangeOptions,
    WorkerOptions,
    WritingOptions,
)
from qcorr_cli.options.parsing import make_request
from qcorr_cli.output.info_report import describe_recording
from qcorr_cli.output.writers import write_result
from qcorr_cli.recording.loss_statistics import summarize_losses
from tests.recording.block_files import fuzz_originals
from tests.recording.disk_files import cuts_of, mark6_files, random_disks, save
from tests.support import FILL, make_vdif

_SECONDS_EACH = 20
_MEMORY_BYTES = 3 << 30
_WHOLE_SHARE = 0.02
_TAKEN_SAMPLES = 1 << 16
_MOST_TAKES = 8


@dataclass(frozen=True)
class Original:
    """An undamaged recording, from which mutants are made."""

    files: dict[str, bytes]
    """The contents of its files, by their paths within its folder."""
    frame: int
    """The bytes from one header to the next."""
    reading: ReadingOptions = field(default_factory=ReadingOptions)
    first_header: int = 0


def originals() -> list[Original]:
    """Return undamaged recordings of every format and container."""
    masked = (4 << 24 | 2 << 16, 0xACABFEED, 3, 0)
    made = [
        make_vdif(),
        make_vdif(threads=(3,), channels=4, bits=4, is_complex=True, extended=None),
        make_vdif(threads=(0,), channels=2, bits=8, extended=masked),
        make_vdif(threads=range(4), bits=1, extended=(1 << 24 | 16, 0xACABFEED, 0, 0)),
    ]
    samples = [
        (data.SAMPLE_VDIF, 5032, ReadingOptions()),
        (data.SAMPLE_BPS1_VDIF, 8032, ReadingOptions()),
        (data.SAMPLE_MWA_VDIF, 544, ReadingOptions(signed=True)),
        (data.SAMPLE_MARK5B, 10016, ReadingOptions(format=["Mark5B-512-8-2"])),
        (data.SAMPLE_MARK4_16TRACK, 40000, ReadingOptions()),
        (data.SAMPLE_DADA, 70, ReadingOptions()),
        (data.SAMPLE_PUPPI, 80, ReadingOptions()),
    ]
    single = [
        *((b"".join(m.flat()), len(m.flat()[0]), ReadingOptions()) for m in made),
        *((Path(path).read_bytes(), size, reading) for path, size, reading in samples),
        *((content, size, ReadingOptions(**words)) for content, size, words in fuzz_originals()),
    ]
    return [Original({"a": content}, *rest) for content, *rest in single] + _on_many_disks()


def _on_many_disks() -> list[Original]:
    made, found = make_vdif(), []
    mark5b = Path(data.SAMPLE_MARK5B).read_bytes(), ReadingOptions(format=["Mark5B-512-8-2"])
    vdif = b"".join(made.flat()), ReadingOptions()
    for (content, reading), size, version in (vdif, 2320, 1), (vdif, 2320, 2), (mark5b, 5008, 2):
        cuts = cuts_of(len(content), size)
        disks = mark6_files(content, cuts, random_disks(len(cuts)), version)
        files = {f"{disk}/scan": own for disk, own in disks.items()}
        # One has its file headers mutated more often, and the other its block headers.
        found.append(Original(files, size + 4 * version, reading))
        found.append(Original(files, size + 4 * version, reading, first_header=20))
    for name, size in ("disk{disk}/s/s.{number:08}", 4640), ("part{number}", 5001):
        files = {
            name.format(disk=number % 3, number=number): vdif[0][start:stop]
            for number, (start, stop) in enumerate(cuts_of(len(vdif[0]), size))
        }
        found.append(Original(files, 232))
    for each, n_slots in (made, 60), (made, 25), (make_vdif(threads=(4, 4)), 35):
        files = {
            f"t{thread}_{slot}": b"".join(frames[thread] for frames in each.frames[slot:][:n_slots])
            for thread in range(2)
            for slot in range(0, 60, n_slots)
        }
        found.append(Original(files, 232))
    return found


def write_mutant(original: Original, folder: Path, random: np.random.Generator) -> str:
    """Change one file or a few, and perhaps lose, copy or swap some. Return the name to read."""
    files, names = dict(original.files), list(original.files)
    for name in random.choice(names, min(random.geometric(0.6), len(names)), replace=False):
        kept, rest = files[name][: original.first_header], files[name][original.first_header :]
        files[name] = kept + mutated(rest, original.frame, random)
    if len(names) > 1:
        first, second = random.choice(names, 2, replace=False)
        match random.integers(12):
            case 0:
                del files[first]
            case 1:
                files[first] = files[second]
            case 2:
                files[first], files[second] = files[second], files[first]
            case 3:
                files[first] = b""
    shutil.rmtree(folder, ignore_errors=True)
    for name, content in files.items():
        save(folder / name, content)
    return str(folder if len(names) > 1 else folder / names[0])


def open_and_load(request: Request, random: np.random.Generator) -> None:
    """Go through a recording as the commands do, but count nothing."""
    (recording,) = open_named_recordings(request)
    found = recording.description
    position = min(found.starts) + int(2 ** random.uniform(0, 16)) * (random.random() < 0.25)
    cursor = recording.cursor(list(range(len(found.thread_ids))), position, INLINE.map)
    for _ in range(_MOST_TAKES):
        if (start := cursor.next_sample(position)) is None:
            break
        position = start + _TAKEN_SAMPLES // int(random.integers(1, 5))
        extent = cursor.take(start, position)
        if random.random() < 0.2:
            extent = pickle.loads(pickle.dumps(extent))
        block, last_stream = extent.load(start, position), [found.n_streams - 1]
        block.decode(last_stream, start, position)
    summarize_losses(cursor.losses())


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


def attempt(seed: int, sources: list[Original], folder: Path, whole_share: float = 1) -> str:
    """Try one mutant, and return `done` or `refused`. Anything else is raised."""
    random = np.random.default_rng(seed)
    original = sources[random.integers(len(sources))]
    names = [write_mutant(original, folder / "mutant", random)]
    try:
        if random.random() >= whole_share:
            open_and_load(make_request(names, original.reading), random)
        else:
            if random.random() < 0.2:
                names.append(write_mutant(original, folder / "second", random))
            run_command(names, original.reading, folder, random)
    except QcorrError:
        return "refused"
    return "done"


def run_command(
    names: list[str], reading: ReadingOptions, folder: Path, random: np.random.Generator
):
    """Run a command chosen at random, with any of the commoner options."""
    start, duration = (
        f"{int(2 ** random.uniform(0, 16))}samples" if random.random() < 0.25 else None
        for _ in range(2)
    )
    selection = SelectionOptions(start, duration, str(random.choice(["1s", "all", "4000samples"])))
    estimating = EstimatingOptions(
        estimator=str(random.choice(ESTIMATORS)), sigma=str(random.choice(["fit", "known"]))
    )
    command, reporter = random.integers(12), Reporter()
    if command in (2, 5) and random.random() < 0.3:
        selection = replace(selection, pairs="self" if command == 2 else "auto", band="1kHz:9MHz")
    if command < 2:
        request = make_request(names[:1], reading, TimeRangeOptions(start, duration))
        describe_recording(info(request, reporter))
        return
    model = ModelOptions(delay="3.3us", fringe_rate="50") if command == 4 else ModelOptions()
    method = QuantizingOptions() if command < 4 else estimating
    request = make_request(names, reading, selection, method, model, WorkerOptions(workers=1))
    if command == 2:
        result = spectrum(request, reporter, 16)
    elif command == 3:
        result = fringe(request, reporter, Conclusion())
    else:
        result = correlate(request, reporter)
    kind = str(random.choice(["csv", "fits", "table"]))
    write_result(result, WritingOptions(str(folder / "rows"), kind, overwrite=True))


def main(n_mutations: int = 10000, first: int = 0, whole_share: float = 1) -> int:
    def hang(*_):
        raise KeyboardInterrupt(f"no result within {_SECONDS_EACH} s")

    resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    signal.signal(signal.SIGALRM, hang)
    warnings.simplefilter("error")
    sources, outcomes = originals(), Counter()
    in_memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
    with tempfile.TemporaryDirectory(dir=in_memory) as folder:
        for seed in range(first, first + n_mutations):
            signal.alarm(_SECONDS_EACH)
            try:
                outcomes[attempt(seed, sources, Path(folder), whole_share)] += 1
            except (Exception, KeyboardInterrupt) as error:
                outcomes["failed"] += 1
                where = traceback.extract_tb(error.__traceback__)
                own = [where[-1], *(frame for frame in where if "qcorr_cli" in frame.filename)][-1]
                print(
                    f"seed {seed}: {Path(own.filename).name}:{own.lineno} {error!r}"[:200],
                    flush=True,
                )
    signal.alarm(0)
    print(dict(outcomes))
    return outcomes["failed"]


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word != "--quick"]
    sys.exit(main(*numbers, whole_share=_WHOLE_SHARE if "--quick" in sys.argv else 1) > 0)
