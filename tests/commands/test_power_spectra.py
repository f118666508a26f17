"""Test `spectrum --pairs self`, against the spectra of the samples before quantization."""

import numpy as np
import pytest
from scipy import signal

from tests.network_sky import Sky, Station
from tests.support import write_pair


@pytest.fixture
def voltages():
    """Two streams: a band that falls, and a flat one with a tone at 5 MHz."""
    noise = np.random.default_rng(0).standard_normal((2, 400_000))
    tone = 0.4 * np.cos(2 * np.pi * 5 / 32 * np.arange(noise.shape[1]))
    values = np.array([signal.lfilter([1], [1, -0.5], noise[0]), noise[1] + tone])
    return values / values.std(axis=1, keepdims=True)


def test_each_stream_has_its_analogue_power_and_no_coherence(qcorr, tmp_path, voltages):
    path, _ = write_pair(tmp_path, voltages, voltages)
    rows = qcorr("spectrum", path, "--pairs self --points 32").rows
    assert rows.x.tolist() == rows.y.tolist() == [0] * 32 + [1] * 32
    assert rows[["rho", "rho_err", "rho_imag", "rho_imag_err", "amp", "phase"]].isna().all().all()
    falling, with_tone = rows[:32], rows[32:]
    expected = 0.75 / (1.25 - np.cos(2 * np.pi * falling.freq / 32e6))
    np.testing.assert_allclose(falling.power_x, expected, rtol=0.07)
    assert (falling["flags"] == "").all()
    is_near = np.abs(with_tone.freq - 5e6) < 0.6e6
    assert (with_tone.power_x[is_near] - 1 / 1.08).sum() / 32 == pytest.approx(0.08 / 1.08, rel=0.1)
    assert (with_tone["flags"] == np.where(is_near, "tone", "")).all()


def test_some_streams_can_be_chosen(qcorr, tmp_path, voltages):
    path, _ = write_pair(tmp_path, voltages, voltages)
    both = qcorr("spectrum", path, "--pairs self --points 32").rows
    second = qcorr("spectrum", path, "--pairs self:1 --points 32").rows
    assert (second.x == 1).all() and second.rho.isna().all()
    np.testing.assert_allclose(second.power_x, both.power_x[32:])
    qcorr("spectrum", path, "--pairs self:0-2").refused(2, "stream 2")


def test_it_is_the_default_for_one_stream(qcorr, tmp_path, voltages):
    path, other = write_pair(tmp_path, *voltages)
    lines = qcorr("spectrum", path, "--points 16 --to table").out.splitlines()
    assert lines[1].split() == ["time", "stream", "freq/MHz", "power", "dB", "flags"]
    power, decibels = map(float, lines[2].split()[3:])
    assert decibels == pytest.approx(10 * np.log10(power), abs=0.06) and 2.6 < power < 3.2
    qcorr("correlate", path).refused(2, "only one stream", "qcorr spectrum")
    qcorr("fringe", path, "--pairs self").refused(2, "qcorr spectrum")
    qcorr("spectrum", path, other, "--pairs self").refused(2, "one recording")
    qcorr("spectrum", path, "--delay 1us").refused(2, "no delay model")


def test_a_schedule_labels_the_streams(qcorr, tmp_path):
    station = Station("Aa", ((1000e6, "R"), (-1010e6, "R")))
    arguments = Sky(0.02).observe(tmp_path, station)
    rows = qcorr("spectrum", arguments, "--pairs self --points 16 --band 250kHz:750kHz").rows
    assert rows.sky_freq.unique().tolist() == [1000.25e6, -1009.75e6]
    assert rows.groupby("x").power_x.mean().tolist() == pytest.approx([1, 1])
