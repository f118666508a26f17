"""Test how streams get their band, sidebands and pairs where there is no schedule."""

import re
from fractions import Fraction

import numpy as np
import pytest

from qcorr_cli.job_request import ManualDelay, ReadingSettings, Request
from qcorr_cli.observation.header_frequencies import note_sidebands
from qcorr_cli.observation.input_opening import (
    open_inputs,
    open_named_recordings,
    open_single_recording,
)
from qcorr_cli.observation.observation_setup import observe
from qcorr_cli.options.declarations import ModelOptions as ModelOptions
from qcorr_cli.options.parsing import parse_model
from qcorr_cli.recording.recording_interface import StatedBand
from qcorr_cli.sampled_band import COMPLEX
from qcorr_cli.unit_formatting import hertz
from tests.schedule.schedules import SHARED, needs_shared, piped
from tests.support import Notes, make_vdif, noise, quantize

RATE = ReadingSettings(sample_rate=Fraction(400_000))
N = 24_000
FROM_ZERO = np.abs(np.fft.fftfreq(N))
GAINS = {
    "flat": np.ones(N),
    "edge": np.minimum(FROM_ZERO / 0.12, 1),
    "guarded edge": FROM_ZERO > 0.05,
    "centre": FROM_ZERO < 0.45,
    "notch": FROM_ZERO > 0.02,
    "DC block": FROM_ZERO / np.hypot(FROM_ZERO, 0.01),
    "notched centre": (FROM_ZERO > 0.02) & (FROM_ZERO < 0.45),
    "one side": np.fft.fftfreq(N) < -0.1,
}


def write_band(path, shape, seed=0):
    spectra = noise(np.random.default_rng(seed), (2, N), True) * GAINS[shape]
    values = np.fft.ifft(spectra)
    levels = quantize(values / values.real.std() + 0.1, 2)
    made = make_vdif(levels, threads=(0,), channels=2, is_complex=True, payload=2000)
    return str(made.write(path))


@pytest.mark.parametrize(
    ("shape", "zero"),
    [
        ("edge", "edge"),
        ("guarded edge", "edge"),
        ("centre", "centre"),
        ("notched centre", "centre"),
        ("flat", None),
        ("notch", None),
        ("DC block", None),
        ("one side", None),
    ],
)
def test_the_band_zero_is_measured_or_else_assumed_with_a_note(tmp_path, shape, zero):
    for seed in range(3):
        recording, streams = open_single_recording(
            Request((write_band(tmp_path / "a", shape, seed),), RATE)
        )
        assert streams[0].band == COMPLEX[zero or "centre"]
        assert ("band" in streams[0].assumed, "band" in streams[0].measured) == (
            not zero,
            bool(zero),
        )
        assert ("--band-zero edge" in "".join(recording.description.notes)) == (not zero)


def test_the_band_is_settled_only_when_it_matters_and_the_option_comes_first(tmp_path):
    names, notes = (write_band(tmp_path / "a", "flat"),), Notes()
    observe(Request(names, RATE), notes).provenance()
    assert not notes.text
    observe(Request(names, RATE, model=ManualDelay()), notes)
    assert notes.text.count("--band-zero") == 1
    reading = ReadingSettings(sample_rate=RATE.sample_rate, band_zero="centre")
    _, streams = open_single_recording(Request((write_band(tmp_path / "a", "edge"),), reading))
    assert streams[0].band == COMPLEX["centre"] and not streams[0].assumed | streams[0].measured


def test_measuring_a_pipe_loses_none_of_it(tmp_path):
    name = write_band(tmp_path / "a", "edge")
    with piped(tmp_path / "a") as pipe:
        recording, streams = open_single_recording(Request((pipe,), RATE))
    assert streams[0].band == COMPLEX["edge"]
    blocks = [
        each.cursor([0], 0, map).take(0, N).load(0, N)
        for each in (recording, *open_named_recordings(Request((name,), RATE)))
    ]
    assert blocks[0].decode([0, 1], 0, N)[1].all()
    assert np.array_equal(*(block.decode([0, 1], 0, N)[0] for block in blocks))


@needs_shared
@pytest.mark.parametrize("name", ["gs", "k2"])
def test_real_vgos_bands_begin_at_zero(name):
    _, streams = open_single_recording(Request((str(SHARED / "recordings" / f"vgos_{name}.vdif"),)))
    assert streams[0].band == COMPLEX["edge"] and not streams[0].assumed


@pytest.mark.parametrize("zero", ["edge", "centre"])
@pytest.mark.parametrize("x_is_lower", [False, True])
def test_opposite_sidebands_get_a_note_with_options_that_serve(tmp_path, zero, x_is_lower):
    names, notes = (write_band(tmp_path / "a", "flat"),), Notes()
    reading = ReadingSettings(sample_rate=RATE.sample_rate, band_zero=zero)
    inputs = open_inputs(Request(names, reading), notes)
    inputs.descriptions[0].bands = [StatedBand(None, x_is_lower), StatedBand(None, not x_is_lower)]
    note_sidebands(inputs, np.array([[0, 1]]), notes)
    model = parse_model(ModelOptions(sky_freq=re.findall(r"--sky-freq (\S+)", notes.text)))
    (polynomial,) = observe(Request(names, reading, model=model), Notes()).delay_model.polynomials(
        0, 1
    )
    assert (polynomial.conjugate, polynomial.fringe_rate, polynomial.sky_freq < 0) == (
        True,
        0,
        x_is_lower,
    )


@pytest.mark.parametrize(
    ("threads", "channels", "is_noted"), [(1, 8, True), (1, 2, False), (2, 4, False)]
)
def test_adjacent_is_called_a_guess_among_many_channels(tmp_path, threads, channels, is_noted):
    path, notes = (
        make_vdif(threads=range(threads), channels=channels).write(tmp_path / "a"),
        Notes(),
    )
    observe(Request((str(path),)), notes)
    assert ("adjacent (0:1, 2:3 …) is a guess" in notes.text) == is_noted


def test_rates_read_naturally():
    assert [hertz(each) for each in (250, 16e3, -8416e6)] == ["250Hz", "16kHz", "-8416MHz"]
