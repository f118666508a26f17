"""Test interference that starts, stops or drifts, and that every remedy is itself checked."""

import numpy as np
import pytest
from baseband.data import SAMPLE_DADA
from scipy import fft

from benchmarks.signals import true_rho
from qcorr_cli.checks.spectral_lines import StreamSpectrum, line_frequencies
from qcorr_cli.power_spectra import power_spectrum
from tests.support import (
    ROOT,
    VGOS,
    assert_not_inflated,
    correlated,
    needs_vgos,
    radiometer_error,
    write_pair,
)

pytestmark = pytest.mark.xdist_group("interference")

RATE, N = 32_000_000, 2_112_000
"""An integration of N samples is just too long to borrow from its neighbours."""
ROWS = f"--integration {N}samples"


def noise_pair(seed, n, rho):
    return correlated(np.random.default_rng(seed), n, rho)


def carrier(n, frequency, share, drift=0.0):
    """A sinusoid with so much of the noise's power, whose frequency drifts by Hz per second."""
    time = np.arange(n) / RATE
    return np.sqrt(2 * share) * np.cos(2 * np.pi * (frequency + drift * time / 2) * time)


def filtered(values, low, high):
    frequency = fft.rfftfreq(values.shape[-1], 1 / RATE)
    passed = (frequency > low) & (frequency < high)
    return fft.irfft(fft.rfft(values) * passed / np.sqrt(passed.mean()))


def delayed(y, samples, fringe_rate=0.0):
    spectrum = fft.rfft(y) * np.exp(-2j * np.pi * fft.rfftfreq(len(y)) * samples)
    analytic = fft.ifft(2 * spectrum, len(y))
    return (analytic * np.exp(-2j * np.pi * fringe_rate * np.arange(len(y)) / RATE)).real


def assert_right(rows, truth, flags=""):
    """Hold each row to its analogue samples' ρ, from which only quantization noise parts it."""
    assert set(rows["flags"]) == {flags}
    assert (np.abs(rows.rho - truth) < 2 * rows.rho_err).all()
    assert_not_inflated(rows.rho_err, radiometer_error(rows.n))


@pytest.fixture(scope="module")
def phase_cal_alone(tmp_path_factory):
    """Two stations of 16 channels that share nothing but a comb with 0.5% of the power."""
    comb = sum(np.roll(carrier(3200, 1e4 + 1e6 * k, 0.005 / 16), 7 * k * k) for k in range(16))
    x, y = (
        np.stack([np.roll(values, step * k) for k in range(16)]) + np.resize(comb, N)
        for values, step in zip(noise_pair(5, N, 0), (100_003, 50_021), strict=True)
    )
    return write_pair(tmp_path_factory.mktemp("comb"), x, y)


def test_a_comb_in_32_streams_is_flagged_and_removed(qcorr, phase_cal_alone):
    assert qcorr("correlate", *phase_cal_alone).rows["flags"].tolist() == ["tone"] * 16
    assert qcorr("correlate --strict", *phase_cal_alone).code == 3
    rows = qcorr("correlate --remove tones", *phase_cal_alone).rows
    assert set(rows["flags"]) == {""} and (rows.rho.abs() < 3.5 * rows.rho_err).all()
    assert abs(rows.rho.mean()) < 3 * radiometer_error(16 * N)


def test_a_comb_in_32_streams_is_no_fringe(qcorr, phase_cal_alone):
    rows = qcorr("fringe --max-delay 8us", *phase_cal_alone).rows
    assert len(rows) == 16 and all("no_fringe" in flags for flags in rows["flags"])


@pytest.fixture(scope="module")
def three_rows():
    return noise_pair(1, 3 * N, 0.01)


@pytest.mark.parametrize("delay", [0, 10.4], ids=["zero lag", "along a model"])
@pytest.mark.parametrize("is_on", [[0, 1, 1], [1, 0, 0]], ids=["comes on", "goes off"])
def test_a_carrier_flags_only_its_own_rows(qcorr, tmp_path, three_rows, is_on, delay):
    x, y = three_rows + carrier(3 * N, 5.29e6, 0.01) * np.repeat(is_on, N)
    paths = write_pair(tmp_path, x, delayed(y, delay, 3000) if delay else y)
    options = ROWS + f" --delay {delay / RATE} --fringe-rate 3kHz" * bool(delay)
    assert qcorr("correlate", *paths, options).rows["flags"].tolist() == ["tone" * k for k in is_on]
    assert_right(qcorr("correlate --remove tones", *paths, options).rows, true_rho(three_rows, N))


def test_a_carrier_that_comes_on_flags_its_point_of_the_later_spectra(qcorr, tmp_path, three_rows):
    values = three_rows + carrier(3 * N, 5e6, 0.01) * np.repeat([0, 1, 1], N)
    rows = qcorr("spectrum --points 16", *write_pair(tmp_path, *values), ROWS).rows
    assert rows["flags"][rows.freq == 5e6].tolist() == ["", "tone", "tone"]


def test_a_drifting_carrier_is_flagged_and_removed(qcorr, tmp_path, three_rows):
    paths = write_pair(tmp_path, *three_rows + carrier(3 * N, 5.29e6, 0.01, drift=6e4))
    assert set(qcorr("correlate", *paths, ROWS).rows["flags"]) == {"tone"}
    assert_right(qcorr("correlate --remove tones", *paths, ROWS).rows, true_rho(three_rows, N))


def test_a_fast_drift_is_flagged_and_mostly_removed(qcorr, tmp_path, three_rows):
    """Over each row it covers 200 kHz, which is nearly as wide as a line can be."""
    paths = write_pair(tmp_path, *three_rows + carrier(3 * N, 5.29e6, 0.02, drift=3e6))
    assert set(qcorr("correlate", *paths, ROWS).rows["flags"]) == {"tone"}
    rows = qcorr("correlate --remove tones", *paths, ROWS).rows
    is_right = np.abs(rows.rho - true_rho(three_rows, N)) < 3 * rows.rho_err
    assert (is_right | (rows["flags"] == "tone")).all()


@pytest.mark.parametrize("delay", [0, 10.4])
def test_the_filters_own_ringing_is_no_tone(qcorr, tmp_path, delay):
    comb = np.resize(sum(carrier(3200, 1e4 + 1e6 * k, 0.02 / 16) for k in range(16)), N)
    wanted = noise_pair(10, N, 0.8)
    values = wanted + 0.5 * np.roll(wanted, 1, axis=1)
    x, y = values / 1.25**0.5 + comb
    paths = write_pair(tmp_path, x, delayed(y, delay, 3000) if delay else y)
    options = f"--delay {delay / RATE} --fringe-rate 3kHz" * bool(delay)
    assert_right(qcorr("correlate --remove tones", *paths, options).rows, true_rho(values, N))


def test_early_radar_flags_no_later_row(qcorr, tmp_path, three_rows):
    is_on = (np.arange(3 * N) % 32007 < 96) * np.repeat([1, 0, 0], N)
    paths = write_pair(tmp_path, *three_rows + carrier(3 * N, 5.3e6, 1000) * is_on)
    flags = qcorr("correlate", *paths, ROWS).rows["flags"].tolist()
    assert "misfit" in flags[0] and flags[1:] == ["", ""]
    assert_right(qcorr("correlate --remove bursts", *paths, ROWS).rows, true_rho(three_rows, N))


@pytest.mark.parametrize("rho", [0.01, 0.4])
def test_removing_a_comb_leaves_radar_flagged(qcorr, tmp_path, rho):
    comb = np.resize(sum(carrier(3200, 1e4 + 1e6 * k, 0.02 / 16) for k in range(16)), N)
    wanted, radar = noise_pair(9, N, rho), carrier(N, 5.3e6, 1000) * (np.arange(N) % 6007 < 96)
    truth = true_rho(wanted, N)
    assert_right(
        qcorr("correlate --remove tones", *write_pair(tmp_path, *wanted + comb)).rows, truth
    )
    paths = write_pair(tmp_path, *wanted + comb + radar)
    assert qcorr("correlate --remove tones", *paths).rows["flags"][0] != ""
    assert_right(qcorr("correlate --remove tones,bursts", *paths).rows, truth)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["", "--delay 0.01ns"])
def test_errors_follow_a_band_that_narrows(qcorr, tmp_path, model):
    values = noise_pair(2, 6 * N, 0.01)
    values[:, N:] = filtered(values[:, N:], 5.44e6, 7.36e6)
    rows = qcorr("correlate --integration 1ms", *write_pair(tmp_path, *values), model).rows
    late = rows[N // 32_000 :]
    assert 0.85 < late.rho.std() / np.sqrt(np.mean(late.rho_err**2)) < 1.2
    assert rows.rho_err[:60].max() < 1.1 * radiometer_error(32_000)


@pytest.mark.parametrize(("bits", "rho"), [(2, 0.01), (2, 0.8), (1, 0.3), (4, 0.01)])
@pytest.mark.parametrize("share", [0.15, 0.5])
def test_a_strong_line_is_removed_or_stays_flagged(qcorr, tmp_path, bits, rho, share):
    wanted = noise_pair(3, N, rho)
    values = np.sqrt(1 - share) * wanted + carrier(N, 6.76e6, share)
    row = qcorr("correlate --remove tones", *write_pair(tmp_path, *values, bits)).rows.iloc[0]
    is_right = abs(row.rho - true_rho(wanted, N)[0]) < 3 * row.rho_err
    assert is_right or "tone" in row["flags"]
    if rho < 0.1 and share < 0.2:
        assert is_right and row["flags"] == ""


def test_a_shared_noise_diode_is_not_noise(qcorr, tmp_path):
    diode = 0.05**0.5 * noise_pair(4, N, 0)[0] * (np.arange(N) / RATE * 80 % 1 < 0.5)
    x, y = values = noise_pair(2, N, 0.01) + diode
    rows = qcorr("correlate --delay 10ns", *write_pair(tmp_path, x, delayed(y, 0.32))).rows
    assert_right(rows, true_rho(values, N))
    assert rows.rho_err[0] == pytest.approx(radiometer_error(N), rel=0.1)


@pytest.mark.parametrize("power", [0.2, 1])
def test_a_strong_diode_leaves_the_errors_along_a_model(qcorr, tmp_path, power):
    """Each error bar is itself uncertain by 7%, so four are averaged."""
    n, command = 4 * 800_000, "correlate --estimator vanvleck --integration 25ms"
    diode = power**0.5 * noise_pair(4, n, 0)[0] * (np.arange(n) / RATE * 80 % 1 < 0.5)
    x, y = noise_pair(2, n, 0.5) + diode
    plain = qcorr(command, *write_pair(tmp_path, x, y)).rows
    rows = qcorr(command, "--delay 10ns", *write_pair(tmp_path, x, delayed(y, 0.32))).rows
    assert 0.85 < rows.rho_err.mean() / plain.rho_err.mean() < 1.2


def test_coherence_at_the_bands_edge_is_kept(qcorr, tmp_path):
    x, other = noise_pair(6, 2 * N, 0)
    frequency = fft.rfftfreq(2 * N, 1 / RATE)
    coherence = 0.9 * ((frequency > 2e4) & (frequency < 2e5))
    y = fft.irfft(coherence * fft.rfft(x) + np.sqrt(1 - coherence**2) * fft.rfft(other))
    paths = write_pair(tmp_path, x, delayed(y, 10.4, 3000))
    rows = qcorr("correlate --delay 325ns --fringe-rate 3kHz", *paths).rows
    assert_right(rows, true_rho(np.stack([x, y]), 2 * N))


def test_pearson_with_a_small_delay_is_as_at_zero_lag(qcorr, tmp_path):
    paths = write_pair(tmp_path, *noise_pair(7, N, 0.99))
    plain, rows = (
        qcorr("correlate --estimator pearson --integration 1ms", *paths, model).rows
        for model in ("", "--delay 0.01ns")
    )
    assert np.abs(rows.rho - plain.rho).max() < plain.rho_err.mean()
    assert rows.rho_err.mean() == pytest.approx(plain.rho_err.mean(), rel=0.1)


def test_pearson_under_a_short_window_is_as_at_zero_lag(qcorr):
    command = "correlate --estimator pearson --sigma-window 512samples"
    plain, modelled = (
        qcorr(command, ROOT / "sample_data" / "pulsar.vdif", model).rows.iloc[0]
        for model in ("", "--delay 0.01ns")
    )
    assert modelled.rho == pytest.approx(plain.rho, abs=plain.rho_err)


def test_an_8_bit_pulsar_is_no_misfit_and_is_not_blanked(qcorr, tmp_path):
    n, random = 1_000_000, np.random.default_rng(8)
    envelope = np.sqrt(3 * np.exp(-0.5 * ((np.arange(n) % 40_000 / 40_000 - 0.28) / 0.02) ** 2))
    values = correlated(random, n, 0, True) + envelope * correlated(random, n, 0.7, True)
    paths = write_pair(tmp_path, *values, bits=8, rate=8_000_000)
    row, blanked = (
        qcorr("correlate", *paths, more).rows.iloc[0] for more in ("", "--remove bursts")
    )
    assert row["flags"] == blanked["flags"] == "unsteady"
    assert blanked.n > 0.999 * n and blanked.rho == pytest.approx(row.rho, abs=row.rho_err)
    cured = qcorr("correlate --sigma-window 256samples", *paths).rows.iloc[0]
    assert cured["flags"] == ""
    assert cured.rho == pytest.approx(true_rho(values, n)[0], abs=2 * cured.rho_err)


def test_spikes_give_one_answer_with_and_without_a_model(qcorr):
    plain, modelled = (
        qcorr("correlate", SAMPLE_DADA, model).rows.iloc[0] for model in ("", "--delay 0.01ns")
    )
    assert "misfit" in plain["flags"] and "misfit" in modelled["flags"]
    assert modelled.rho_err == pytest.approx(plain.rho_err, rel=0.05)
    assert modelled.rho == pytest.approx(plain.rho, abs=0.2 * plain.rho_err)


@needs_vgos
def test_the_advice_for_strong_phase_cal_works(qcorr):
    command = "correlate --pairs 32:40 --sample-rate 32MHz", VGOS / "vgos_k2.vdif"
    run = qcorr(*command)
    assert run.rows["flags"].tolist() == ["tone"]
    assert "--remove tones" in run.err and "--remove bursts" not in run.err
    assert qcorr(*command, "--remove tones").rows["flags"].tolist() == [""]


def test_a_signal_that_repeats_has_no_line_but_a_real_one():
    """Its spectrum keeps the ripple of one period, however many blocks are summed."""
    size, period = 16384, np.random.default_rng(0).standard_normal(100_003)
    repeated = np.resize(period, 256 * size)
    for share, expected in ((0, []), (0.01, [2000])):
        values = repeated + carrier(len(repeated), 2000 / size * RATE, share)
        sums, n_blocks = power_spectrum(values, None, size)
        spectrum = StreamSpectrum(sums, sums, n_blocks, 1.0)
        assert spectrum.is_rough
        assert (line_frequencies(sums, spectrum.lines, False) * size).tolist() == expected
    sums, n_blocks = power_spectrum(noise_pair(0, 64 * size, 0)[0], None, size)
    assert not StreamSpectrum(sums, sums, n_blocks, 1.0).is_rough


def test_a_line_in_a_dip_of_the_bandpass_is_found():
    sums = np.random.default_rng(0).gamma(64, size=16384)
    sums[2048 - 75 : 2048 + 75] *= 0.1
    sums[2048] *= 10
    assert np.flatnonzero(StreamSpectrum(sums, sums, 64, 1.0).lines).tolist() == [2048]


@pytest.mark.parametrize(
    ("megahertz", "delay"), [(1, "0"), (5, "0"), (5, "0.01ns"), (13, "0.01ns")]
)
def test_a_round_frequency_in_quadrature_is_flagged(qcorr, tmp_path, megahertz, delay):
    turns = megahertz / 32 * np.arange(1_000_000) + np.array([[0], [0.25]])
    noise = np.random.default_rng(megahertz).standard_normal(turns.shape)
    paths = write_pair(tmp_path, *(noise + 0.35 * np.cos(2 * np.pi * turns)))
    (row,) = qcorr("correlate", paths, "--delay", delay).rows.itertuples()
    assert abs(row.rho_imag) > 30 * row.rho_imag_err and row.flags == "tone"


def test_a_brief_carrier_that_is_removed_gets_no_weight_in_a_sigma_window(qcorr, tmp_path):
    t = np.arange(2_048_000) / 32e6
    values = np.array(correlated(np.random.default_rng(3), len(t), 0.01))
    values += np.sqrt(8) * np.cos(2 * np.pi * 5.3e6 * t) * (np.abs(t - 0.02) < 250e-6)
    options = "--sample-rate 32MHz --remove tones --sigma-window 1024samples"
    (row,) = qcorr("correlate", write_pair(tmp_path, *values), options).rows.itertuples()
    assert abs(row.rho - 0.01) < 4 * row.rho_err < 0.01
