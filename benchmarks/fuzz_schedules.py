"""Mutate small schedules at random: python -m benchmarks.fuzz_schedules [N [FIRST]]

A file that is only saved another way must give the same pairs and model. A damaged one may be
read or refused, but gives no traceback, warning, hang, or model that is not finite.
"""

import random
import re
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.time import Time
from astropy.utils import iers
from baseband import mark5b, vdif

from qcorr_cli.errors import QcorrError
from qcorr_cli.job_request import Geometry, Request, Selection
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.observation_setup import observe

ROOT = Path(__file__).parent.parent
_SECONDS_EACH = 20
_TOKEN = re.compile(r"[^\s;:=]+|[;:=]")
_ODD_TEXT = """
0 -1 1e99 1e-99 nan inf 99999999999999999999 0.0 1e309 ٣ ² & $ * " ; : = def enddef
scan endscan ref start_literal(a); 9999y999d 1972y001d 2199y365d 99999 0000y000d
sec usec m km m/yr MHz Hz Ms/sec complex complexDSB Mark4 VDIFC earth_orbit
"""
_ODD_WORDS = [*_ODD_TEXT.split(), "", "x" * 5000, "9" * 5000]


def originals(folder: Path) -> list[tuple[str, tuple[str, ...]]]:
    """Return two schedules: VEX 2 with two VDIF files, and VEX 1.5 with VDIF and Mark5B."""

    def write(name: str, module, rate: float, time: str, n_samples: int, **options) -> str:
        options |= {"sample_rate": rate * u.Hz, "time": Time(time), "nchan": 4, "bps": 2}
        with module.open(folder / name, "ws", **options) as out:
            out.write(np.random.default_rng(0).standard_normal((n_samples, 4)) * 2)
        return str(folder / name)

    iers.conf.auto_download = False
    frames, new_year, spring = (
        {"samples_per_frame": 8000, "edv": 0},
        "2024-01-01",
        "2023-03-19 21:00",
    )
    return [
        (
            (ROOT / "sample_data" / "fringe_test.vex").read_text(),
            tuple(write(name, vdif, 8e6, new_year, 32000, **frames) for name in ("ea", "we")),
        ),
        (
            (ROOT / "tests" / "schedule" / "small.vex").read_text(),
            (
                write("fd", vdif, 8e4, spring, 32000, **frames),
                write("hn", mark5b, 8e4, spring, 30000),
            ),
        ),
    ]


def resave(text: str, chance: random.Random) -> bytes:
    """Return the same schedule in other bytes."""

    def shuffled(text: str) -> str:
        head, *blocks = re.split(r"(?m)^(?=\$)", text)
        return head + "".join(chance.sample(blocks, len(blocks)))

    def recased(text: str) -> str:
        return _TOKEN.sub(lambda word: chance.choice([str.upper, str.lower, str])(word[0]), text)

    def spaced(text: str) -> str:
        fill = ["", " ", "\t", "\n", "\u00a0", ' * a comment; def é " \0\n']
        text = re.sub(r"(?m)^\*.*", "", text)
        return re.sub(r" *([:;=]) *", lambda mark: mark[1].join(chance.choices(fill, k=2)), text)

    for change in (shuffled, recased, spaced):
        text = change(text) if chance.random() < 0.5 else text
    text = text.replace("\n", chance.choice(["\n", "\r\n", "\r"]))
    return text.encode(chance.choice(["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-32"]))


def damage(text: str, chance: random.Random) -> bytes:
    """Return the schedule with one to three faults."""
    for _ in range(chance.choice([1, 1, 2, 3])):
        words, lines = list(_TOKEN.finditer(text)), text.splitlines(keepends=True)
        kind = chance.randrange(8)
        if not words:
            break
        if kind < 3:
            word = chance.choice(words)
            new = chance.choice(_ODD_WORDS) if kind else chance.choice(words)[0]
            text = text[: word.start()] + new + text[word.end() :]
        elif kind < 5 and (numbers := list(re.finditer(r"(?<=[ -])\d[\d.]*", text))):
            word = chance.choice(numbers)
            new = chance.choice(
                ["0", str(chance.randrange(70)), f"{word[0]}e{chance.randint(-9, 9)}"]
            )
            text = text[: word.start()] + new + text[word.end() :]
        elif kind < 7:
            at = chance.randrange(len(lines))
            lines[at : at + 1] = [] if kind == 5 else [lines[at], chance.choice(lines)]
            text = "".join(lines)
        else:
            at = chance.randrange(len(text))
            text = text[:at] + chr(chance.randrange(256)) + text[at + chance.choice([0, 1, 9999]) :]
    return text.encode()


def pairs_and_model(data: bytes, names: tuple[str, ...], rule: str, folder: Path) -> object:
    """Return the pairs and the delay model, at the start and in a later scan."""
    (path := folder / "mutated.vex").write_bytes(data)
    request = Request(names, selection=Selection(pairs=rule), geometry=Geometry(path))
    found = observe(request, Reporter())
    polynomials = found.delay_model.polynomials(0, 1)
    shifts = [
        found.delay_model.shift_at(round(at * found.delay_model.sample_rate)) for at in (0, 5)
    ]
    assert np.isfinite([*shifts, *(polynomial.turns_at(1) for polynomial in polynomials)]).all()
    found.provenance()
    found.clock_statement(1e-6, 1e-12, found.grid.start_time)
    labels = {name: own.tolist() for name, own in found.grid.pair_labels.items()}
    return found.grid.pairs.tolist(), labels, polynomials, shifts


def attempt(seed: int, sources: list, folder: Path) -> str:
    chance = random.Random(seed)
    text, names = chance.choice(sources)
    options = chance.choice([names, names, names[:1], names[1:]]), chance.choice(["auto", "cross"])
    if seed % 8 == 0:
        same = pairs_and_model(text.encode(), *options, folder) == pairs_and_model(
            resave(text, chance), *options, folder
        )
        assert same, "misread"
        return "same"
    try:
        pairs_and_model(damage(text, chance), *options, folder)
    except QcorrError as error:
        assert str(error).isprintable() and len(str(error)) < 600, "unwieldy message"
        return "refused"
    return "read"


def main(n_mutations: int = 4000, first: int = 0) -> int:
    def hang(*_):
        raise TimeoutError(f"no result within {_SECONDS_EACH} s")

    signal.signal(signal.SIGALRM, hang)
    outcomes: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        sources = originals(Path(folder))
        warnings.simplefilter("error")
        for seed in range(first, first + n_mutations):
            signal.alarm(_SECONDS_EACH)
            try:
                outcomes[attempt(seed, sources, Path(folder))] += 1
            except Exception as error:
                outcomes["failed"] += 1
                where = traceback.extract_tb(error.__traceback__)[-1]
                print(f"seed {seed}: {Path(where.filename).name}:{where.lineno} {error!r}"[:200])
    signal.alarm(0)
    print(dict(outcomes))
    return outcomes["failed"]


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
