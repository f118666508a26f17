"""Test what `simulate` writes, by reading it back with baseband."""

from pathlib import Path

import astropy.units as u
import baseband
import numpy as np
import pytest
from scipy import signal

from qcorr_cli.commands import simulate

RATE = 32e6


@pytest.mark.parametrize(
    ("layout", "pairs"),
    [("", (0, 1, 2, 3)), ("--threads 2", (0, 2, 1, 3)), ("--threads 4 --complex", (0, 1, 2, 3))],
)
def test_baseband_reads_what_was_simulated(qcorr, layout, pairs):
    qcorr("simulate a.vdif --bits 8 --rho 0.2,-0.7 --start 2021-02-03T04:05:06", layout)
    with baseband.open("a.vdif") as stream:
        assert (stream.start_time.isot[:23], stream.sample_rate) == (
            "2021-02-03T04:05:06.000",
            32 * u.MHz,
        )
        matrix = np.corrcoef(stream.read().reshape(320000, 4).T).real
    assert matrix[pairs[::2], pairs[1::2]] == pytest.approx([0.2, -0.7], abs=0.006)


def test_simulated_delay_rate_band_and_tone(qcorr):
    qcorr(
        "simulate a.vdif b.m5b --rho 0.9 --delay 1us --fringe-rate 2kHz",
        "--bandpass 2MHz:6MHz --tone 11MHz",
    )
    with (
        baseband.open("a.vdif") as a,
        baseband.open("b.m5b", nchan=1, kday=60000, sample_rate=32 * u.MHz) as b,
    ):
        assert a.start_time == b.start_time
        x, y = signal.hilbert(a.read()), signal.hilbert(b.read())
    products = x[:-32] * y[32:].conj() * np.exp(-2j * np.pi * 2e3 * np.arange(32, len(x)) / 32e6)
    assert products.mean() / np.mean(np.abs(x) ** 2) == pytest.approx(0.81, abs=0.03)
    frequency, power = signal.welch(x.real, 32e6, nperseg=1024)
    assert power[(frequency > 2.2e6) & (frequency < 5.8e6)].min() > 10 * np.median(power)
    assert frequency[frequency > 7e6][power[frequency > 7e6].argmax()] == 11e6


def test_the_seed_alone_decides_the_bytes(qcorr, monkeypatch):
    options = "--duration 2ms --delay 0.1us --delay-rate 1e-6 --pulse 1ms:0.3:1 --burst 7kHz:9us:4"
    qcorr("simulate a.vdif", options), qcorr("simulate c.vdif --seed 1", options)
    monkeypatch.setattr(simulate, "_MAX_VALUES_PER_CHUNK", 1)
    qcorr("simulate b.vdif", options)
    assert Path("a.vdif").read_bytes() == Path("b.vdif").read_bytes() != Path("c.vdif").read_bytes()
    qcorr("simulate a.vdif").refused(1, "--overwrite")
    for bad in (
        "--rho 1.5",
        "--rho 0.1,0.2,0.3",
        "--bits 3",
        "--bandpass 5MHz",
        "--tone 99MHz",
        "--tone 1MHz:-1",
        "--band-zero edge",
        "--complex --band-zero edge --tone -1MHz",
        "--comb 1Hz",
        "--comb 20MHz",
        "--pulse 1ms:0.1",
        "--pulse 1ms:5:1",
        "--pulse 1ms:0.1:nan",
        "--pulse 0:0.1:1",
        "--burst 1ms:3:10",
        "--burst 1ms:3us:10:17MHz",
        "--duration all",
        "--format VDIF_8000-512-8-2 --bits 4",
    ):
        qcorr("simulate d.vdif", bad).refused(2)
    assert not Path("d.vdif").exists()


def simulated(qcorr, *options):
    """Return x and y, simulated at 8 bits, in σ of the steady noise."""
    assert qcorr("simulate a.vdif --bits 8 --recorded-step 0.1 --duration 4ms", *options).code == 0
    with baseband.open("a.vdif") as stream:
        return stream.read().T * 3.55  # baseband's unit is 35.5 steps


def test_a_pulse_starts_at_phase_zero_and_follows_the_delay(qcorr):
    x, y = simulated(
        qcorr, "--rho 0 --pulse 0.7ms:0.25:3:0.8 --delay 50us --start 2021-02-03T01:00:00.5"
    )
    x, y = x[:-1600], y[1600:]
    on = (3600.5 + np.arange(len(x)) / RATE) / 0.7e-3 % 1 < 0.25
    assert np.cov(x[on], y[on]).ravel() == pytest.approx([4, 2.4, 2.4, 4], abs=0.12)
    assert np.cov(x[~on], y[~on]).ravel() == pytest.approx([1, 0, 0, 1], abs=0.02)


@pytest.mark.parametrize("carrier", ["", ":4MHz"])
def test_bursts_are_common_and_ignore_the_delay(qcorr, carrier):
    x, y = simulated(qcorr, f"--rho 0 --burst 10kHz:10us:6{carrier} --delay 3us")
    on = np.arange(len(x)) % 3200 < 320
    assert np.cov(x[on], y[on]).ravel() == pytest.approx([7, 6, 6, 7], abs=0.3)
    assert np.cov(x[~on], y[~on]).ravel() == pytest.approx([1, 0, 0, 1], abs=0.02)
    line = 2 * abs(np.mean(x[on] * np.exp(2j * np.pi * np.flatnonzero(on) / 8))) ** 2
    assert line == pytest.approx(6 if carrier else 0, abs=0.2)


@pytest.mark.parametrize(
    ("options", "megahertz"),
    [
        ("--comb 4MHz:0.5", [4, 8, 12]),
        ("--comb 10MHz:0.5:1MHz --complex", [1, 11, 23]),
        ("--comb 10MHz:0.5:1MHz --complex --band-zero edge", [1, 11, 21, 31]),
    ],
)
def test_a_comb_fills_the_band(qcorr, options, megahertz):
    x, y = simulated(qcorr, "--rho 0", options)
    cross = (np.fft.fft(x) * np.fft.fft(y).conj()).real / len(x) ** 2
    lines = np.flatnonzero(cross > 0.01)
    assert [f for f in lines / 4000 if f < 16 or np.iscomplexobj(x)] == megahertz
    assert cross[lines].sum() / (1 + np.iscomplexobj(x)) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(("zero", "lowest"), [("edge", 0), ("center", -0.5)])
def test_the_band_zero_decides_the_phase_of_a_delay(qcorr, zero, lowest):
    x, y = simulated(qcorr, f"--complex --band-zero {zero} --rho 1 --delay 10ns --delay-rate 1e-6")
    # Summed over the band, the phase of a delay of τ samples is that at the band's middle.
    delays = 0.32 + 1e-6 * np.arange(len(x))
    expected = np.sinc(delays) * np.exp(2j * np.pi * (lowest + 0.5) * delays)
    for part in np.split(np.arange(len(x)), 2):
        measured = np.mean(x[part] * y[part].conj()) / 2
        assert measured == pytest.approx(expected[part].mean(), abs=0.012)


def test_a_passband_above_half_the_rate(qcorr):
    x, _ = simulated(qcorr, "--complex --band-zero edge --bandpass 12MHz:28MHz")
    power = np.mean(np.abs(np.fft.fft(x).reshape(8, -1)) ** 2, axis=1) / len(x) / 2
    assert power == pytest.approx([0, 0, 0, 2, 2, 2, 2, 0], abs=0.08)
