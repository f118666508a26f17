"""Test the correlation of the band that two channels share, and of --band, against a known sky."""

from dataclasses import replace

import numpy as np
import pytest

import qcorr_cli
from qcorr_cli.compilation import when_to_compile
from qcorr_cli.correlator.decoded_stream import round_into
from tests.network_sky import Sky, Station
from tests.schedule.schedules import SHARED, needs_shared
from tests.support import correlated, write_pair

WIDE = Station("Aa", ((1000e6, "R"),), 4e6)
NARROW = Station("Bb", ((1001e6, "R"),), 1e6, clock=3.3e-6)
# x, y, and the sky frequency and width of their common band, in MHz.
BASELINES = {
    "narrow within wide": (WIDE, NARROW, 1001, 1),
    "wide as y": (replace(NARROW, clock=0), replace(WIDE, clock=3.3e-6), 1001, 1),
    "opposite sidebands": (WIDE, replace(NARROW, channels=((-1002.51e6, "R"),)), 1001.51, 1),
    "wide lower sideband": (replace(WIDE, channels=((-1004e6, "R"),)), NARROW, -1002, 1),
    "over the wide edge": (WIDE, replace(NARROW, channels=((1003.4e6, "R"),)), 1003.4, 0.6),
    "complex wide": (replace(WIDE, is_complex=True), NARROW, 1001, 1),
    "complex narrow": (WIDE, replace(NARROW, is_complex=True, channels=((-1002e6, "R"),)), 1001, 1),
    "complex, opposite": (
        replace(NARROW, is_complex=True, clock=0),
        replace(WIDE, is_complex=True, channels=((-1004e6, "R"),), clock=3.3e-6),
        1001,
        1,
    ),
    "real and complex": (
        replace(WIDE, width=1e6),
        replace(NARROW, channels=WIDE.channels, is_complex=True),
        1000,
        1,
    ),
    "125 to 128": (
        replace(WIDE, width=2.048e6),
        replace(NARROW, width=2e6, channels=((1000.02e6, "R"),)),
        1000.02,
        2,
    ),
    "partial overlap": (
        replace(WIDE, width=2e6),
        replace(NARROW, width=2e6, channels=((1001.3e6, "R"),)),
        1001.3,
        0.7,
    ),
    "partial, opposite": (
        replace(WIDE, width=2e6),
        replace(NARROW, width=2e6, channels=((-1000.9e6, "R"),)),
        1000,
        0.9,
    ),
    "partial, complex": (
        replace(WIDE, width=2e6, is_complex=True),
        replace(NARROW, width=2e6, is_complex=True, channels=((999.2e6, "R"),)),
        1000,
        1.2,
    ),
}


@pytest.mark.parametrize("name", BASELINES)
def test_the_common_band_has_the_skys_rho_delay_and_phase(qcorr, tmp_path, name):
    x, y, zero, width = BASELINES[name]
    arguments = Sky(0.2, seed=len(name)).observe(tmp_path, x, y)
    (row,) = qcorr("correlate", arguments, "--delay 3.3us").rows.itertuples()
    assert (row.sky_freq, row.bandwidth, row.flags) == (
        pytest.approx(zero * 1e6, abs=200),
        width * 1e6,
        "",
    )
    assert row.n == pytest.approx(0.2 * width * 1e6 * (2 - x.is_complex), rel=1e-3)
    expected_error = 1.08 / np.sqrt(0.4 * width * 1e6)
    assert row.rho_err == pytest.approx(expected_error, rel=0.12)
    assert abs(row.rho + 1j * row.rho_imag - 0.3) < 4.5 * expected_error
    assert row.threshold_x == pytest.approx(0.98, abs=0.03) and row.bits == 2

    (found,) = qcorr("fringe", arguments).rows.itertuples()
    assert found.flags == "" and abs(found.residual_delay - 3.3e-6) < 4 * found.delay_err
    assert found.delay_err == pytest.approx(3**0.5 / (np.pi * width * 1e6 * found.snr), rel=0.15)
    assert abs(found.amp - 0.3) < 4.5 * expected_error
    assert abs((found.phase - 360 * found.sky_freq * 3.3e-6 + 180) % 360 - 180) < 4


@pytest.mark.parametrize(
    "name", ["opposite sidebands", "over the wide edge", "complex wide", "partial overlap"]
)
def test_a_spectrum_spans_the_common_band(qcorr, tmp_path, name):
    x, y, zero, width = BASELINES[name]
    sky = Sky(0.2, shape=lambda f: 1 + (f > (zero + width / 2) * 1e6))
    rows = qcorr("spectrum", sky.observe(tmp_path, x, y), "--delay 3.3us --points 16").rows
    assert (
        len(rows) == 16 and 0 <= rows.freq.min() < width * 1e6 / 16 < rows.freq.max() < width * 1e6
    )
    for points, power in (rows[2:6], 1), (rows[11:15], 4):
        expected = 0.3 * power / (0.3 * power + 0.7)
        assert (np.abs(points.rho - expected) < 4 * points.rho_err + 0.01).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["narrow within wide", "complex narrow", "125 to 128", "partial overlap"]
)
def test_errors_match_the_scatter_and_amplitudes_the_truth(qcorr, tmp_path, name):
    x, y, _, _ = BASELINES[name]
    arguments = Sky(2.0, seed=3).observe(tmp_path, x, y)
    rows = qcorr("correlate", arguments, "--delay 3.3us --integration 4ms").rows
    assert rows.rho.mean() == pytest.approx(0.3, rel=0.01) and (rows["flags"] != "").mean() < 0.01
    for part in "rho", "rho_imag":
        assert 0.9 < rows[part].std() / rows[f"{part}_err"].mean() < 1.1


def test_a_linear_correction_that_does_not_serve_is_flagged(qcorr, tmp_path):
    x, y, _, _ = BASELINES["125 to 128"]
    arguments = Sky(0.1).observe(tmp_path, replace(x, share=0.95), replace(y, share=0.95))
    for command in "correlate --delay 3.3us", "fringe":
        assert "biased" in qcorr(command, arguments).rows["flags"][0]


def test_the_kernels_convert_as_the_reference_does(qcorr, tmp_path, monkeypatch):
    arguments = Sky(0.05).observe(tmp_path, *BASELINES["opposite sidebands"][:2])
    plain = qcorr("correlate", arguments, "--delay 3.3us").rows
    monkeypatch.setattr(when_to_compile, "WORTH_COMPILING", 0)
    compiled = qcorr("correlate", arguments, "--delay 3.3us").rows
    assert compiled.rho[0] == pytest.approx(plain.rho[0], abs=0.01 * plain.rho_err[0])


def test_the_rounding_kernel_equals_its_reference():
    values = np.random.default_rng(0).integers(-140_000, 140_000, (999, 2)).astype(np.float32) / 4
    compiled, plain = np.zeros((2, 999, 2), np.int16)
    round_into(values, 32000, compiled, compiled=True)
    round_into(values, 32000, plain, compiled=False)
    assert np.array_equal(compiled, plain) and (plain.min(), plain.max()) == (-32000, 32000)


def test_a_command_line_that_had_pairs_keeps_them_and_hears_of_more(qcorr, tmp_path):
    x = Station("Aa", ((1000e6, "R"), (1010e6, "R")))
    arguments = Sky(0.02).observe(tmp_path, x, Station("Bb", ((1000e6, "R"), (1010.5e6, "R"))))
    run = qcorr("correlate", arguments)
    assert run.rows.x.tolist() == [0] and "bandwidth" not in run.rows
    assert "the pairs 1:1 share part of a band" in run.err
    rows = qcorr("correlate", arguments, "--pairs 0:0,1:1").rows
    assert rows.bandwidth.tolist() == [1e6, 0.5e6] and list(rows)[-2:] == ["bandwidth", "flags"]


def test_unequal_rates_need_only_their_sky_frequencies(qcorr, tmp_path):
    x, y = Sky(0.05).observe(tmp_path, WIDE, NARROW)[:2]
    qcorr("correlate", x, y).refused(1, "8MHz", "2MHz", "--sky-freq")
    rows = qcorr("correlate", x, y, "--sky-freq 1000MHz --sky-freq 1001MHz --delay 3.3us").rows
    assert abs(rows.rho[0] - 0.3) < 4 * rows.rho_err[0]


def in_band(values, rate, low, high):
    frequencies = np.fft.rfftfreq(values.shape[-1], 1 / rate)
    return np.fft.irfft(np.fft.rfft(values) * ((frequencies >= low) & (frequencies < high)))


@pytest.mark.parametrize(
    ("bits", "inside", "outside", "gain", "high"),
    [
        (2, 0.95, 0.1, 1, 9e6),
        (2, 0.1, 0.9, 3, 9e6),
        (1, 0.8, 0.8, 1, 6e6),
        (2, 0.9, 0, 0.1, 5.1e6),
        (8, 0.5, -0.9, 2, 7e6),
    ],
)
def test_band_gives_the_analogue_rho_of_its_frequencies(
    tmp_path, bits, inside, outside, gain, high
):
    random, n, low = np.random.default_rng(bits), 2_000_000, 5e6
    wanted = in_band(np.array(correlated(random, n, inside)), 32e6, low, high)
    rest = np.array(correlated(random, n, outside)) * gain
    rest -= in_band(rest, 32e6, low - 1e5, high + 1e5)
    values = (wanted + rest) / (wanted + rest).std(axis=1, keepdims=True)
    paths = write_pair(tmp_path, *values, bits)
    (row,) = qcorr_cli.correlate(*paths, band=(low, high), sample_rate=32e6)
    assert abs(row["rho"] - inside) < 4 * row["rho_err"] + 0.003 * inside
    assert row["rho_err"] < 2.5 / np.sqrt(row["n"]) * (1 + gain) / 2 and row["flags"] == ""
    assert (row["bandwidth"], row["n"]) == (high - low, round(n * (high - low) / 16e6))


def test_pairs_outside_the_band_are_left_out_with_a_note(qcorr, tmp_path):
    narrow = replace(NARROW, channels=((1001e6, "R"), (1003e6, "R")))
    arguments = Sky(0.05).observe(tmp_path, WIDE, narrow)
    run = qcorr("correlate", arguments, "--delay 3.3us --band 2.5MHz:3.5MHz")
    assert (run.rows.y.tolist(), run.rows.bandwidth.tolist()) == ([1], [0.5e6])
    assert "0:0 lie outside --band" in run.err and "keeps at most 500kHz" in run.err
    qcorr("correlate", arguments, "--band 2.1MHz:2.9MHz").refused(2, "misses a pair")
    qcorr("correlate", arguments, "--band 3:4MHz").refused(2, "each edge its unit")


@pytest.mark.parametrize(("band", "pulse"), [("1MHz:7MHz", 1), ("8MHz:15MHz", 3)])
def test_folded_powers_are_those_of_the_band(qcorr, tmp_path, band, pulse):
    random, n = np.random.default_rng(6), 1_280_000
    values = np.array(correlated(random, n, 0.2))
    is_on = np.arange(n) // 32_000 % 2 == 1
    values += (3**0.5 - 1) * is_on * in_band(values, 32e6, 7.5e6, 16e6)
    paths = write_pair(tmp_path, *(values / values.std()))
    rows = qcorr("correlate", paths, f"--band {band} --fold 2ms --bins 2").rows
    for off, on in rows.power_x, rows.power_y:
        assert on / off == pytest.approx(pulse, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("band", ["1MHz:1.1MHz", "3MHz:3.5MHz"])
def test_delay_errors_in_a_narrow_band_match_the_scatter(qcorr, tmp_path, band):
    arguments = Sky(1.5, seed=3).observe(tmp_path, WIDE, replace(WIDE, name="Bb", clock=3.3e-6))
    rows = qcorr("fringe", arguments, f"--band {band} --integration 5ms --max-delay 60us").rows
    bound = 3**0.5 / (np.pi * rows.bandwidth * rows.snr)
    assert (rows.delay_err / bound).between(0.75, 1.2).all()
    assert np.std((rows.residual_delay - 3.3e-6) / rows.delay_err) == pytest.approx(1, abs=0.13)


def test_band_leaves_out_a_tone_and_flags_one_within(qcorr, tmp_path):
    random, t = np.random.default_rng(5), np.arange(1_000_000) / 32e6
    values = np.array(correlated(random, len(t), 0.1)) + 0.3 * np.cos(2 * np.pi * 3.01e6 * t)
    paths = write_pair(tmp_path, *values)
    for options, flags in (
        ("6MHz:14MHz", ""),
        ("2MHz:10MHz", "tone"),
        ("2MHz:10MHz --remove tones", ""),
    ):
        (row,) = qcorr("correlate", paths, f"--band {options}").rows.itertuples()
        assert row.flags == flags and (abs(row.rho - 0.1) < 4 * row.rho_err) == (not flags)


@pytest.mark.parametrize("name", ["narrow within wide", "wide as y", "complex, opposite"])
@pytest.mark.parametrize(("tone", "flags"), [(1001.3e6, "tone"), (1002.3e6, "")])
def test_only_a_tone_within_the_narrow_channel_is_flagged(qcorr, tmp_path, name, tone, flags):
    sky = Sky(0.1, shape=lambda f: np.where(np.abs(f - tone) < 1, 150.0, 1))
    rows = qcorr("correlate", sky.observe(tmp_path, *BASELINES[name][:2]), "--delay 3.3us").rows
    assert rows["flags"][0] == flags


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--band 2MHz", "LOW:HIGH"),
        ("--band 4MHz:2MHz", "must rise"),
        ("--band 17MHz:20MHz", "has 0Hz to 16MHz"),
        ("--band 1MHz:1.001MHz", "at least"),
        ("--band 1MHz:2MHz --save-counts c.fits", "--band"),
        ("--band 1MHz:2MHz --sigma-window 10us", "--fold"),
    ],
)
def test_a_band_that_cannot_be_cut_is_refused(qcorr, tmp_path, options, words):
    paths = write_pair(tmp_path, *correlated(np.random.default_rng(0), 40_000, 0.5))
    qcorr("correlate", paths, options).refused(2, words)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "y", "delay", "amplitude"),
    [
        ("ef", "ys", -830, 0.2020),
        ("ef", "mc", 1270, 0.1612 * 0.9906),
        ("ys", "mc", 2100, 0.1140 * 0.9906),
    ],
)
def test_difxs_mixed_baselines_give_their_truths(qcorr, x, y, delay, amplitude):
    folder = SHARED / "recordings/mixed"
    paths = [next(folder.glob(f"*{name}.vdif")) for name in (x, y)]
    rows = qcorr("fringe", paths, "--vex", folder / "mixed.vex").rows
    assert len(rows) == (8 if y == "mc" else 2) and (rows["flags"] == "").all()
    assert (np.abs(rows.residual_delay - delay * 1e-9) < 5 * rows.delay_err).all()
    assert rows.amp.mean() == pytest.approx(amplitude, rel=0.015)
