"""Write variants of small.vex and recordings that go with them, for the tests of schedules."""

import os
from contextlib import contextmanager
from pathlib import Path

import pytest

from qcorr_cli import timescale
from qcorr_cli.job_request import Geometry, Request
from qcorr_cli.observation.observation_setup import observe
from tests.support import ROOT, Notes, make_mark5b, make_vdif

SMALL = Path(__file__).with_name("small.vex").read_text()
START = timescale.parse_utc("2023-03-19T21:00:00")
RATE = 80_000
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")

ALL_VDIF = ("mark5b : Hn", "vdif : Hn")


def write_vex(folder, *changes, text=SMALL):
    """Write a schedule with each (old, new) text replaced, and return its path."""
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (path := folder / "small.vex").write_text(text)
    return path


def write_vdif(path, levels=None, late=0, slots=8, **options):
    """Write frames of 1000 samples in four channels, from `late` s after the first scan's start."""
    second = 77 * 86400 + 21 * 3600 + late
    options = {"threads": (0,), "channels": 4, "payload": 1000, "per_second": 80} | options
    return make_vdif(levels, slots=slots, second=second, epoch=46, **options).write(path)


def write_mark5b(path):
    make_mark5b(path, slots=1, channels=4, per_second=8, time="2023-03-19T21:00:00")
    return path


@contextmanager
def piped(path):
    """Yield the name of a pipe that holds a file of under 64 kB."""
    reader, writer = os.pipe()
    os.write(writer, path.read_bytes())
    os.close(writer)
    try:
        yield f"/dev/fd/{reader}"
    finally:
        os.close(reader)


def observed(vex, *paths, stations=(), orders=(), **fields):
    """Return the observation of some recordings under a schedule, and its notes."""
    notes = Notes()
    request = Request(tuple(map(str, paths)), geometry=Geometry(vex, stations, orders), **fields)
    return observe(request, notes), notes
