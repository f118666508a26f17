"""The errors and the SNR that `fringe` prints, held to 5% from both sides."""

import re

import numpy as np
import pytest

from tests.error_bars.truth import (
    RATE,
    Baseline,
    assert_matches_scatter,
    assert_matches_theory,
    each_column,
    efficiency,
)
from tests.support import write_pair

pytestmark = pytest.mark.xdist_group("errors of fringes")

COLUMNS = ["delay", "fringe_rate", "amp"]
DELAY = 0.075e-6
"""2.4 samples."""
LONG = 256_000
SHORT = 8000


def fringe(rho, **fields):
    usual = {"delay": DELAY, "fringe_rate": 250, "n_channels": 4, "n_samples": LONG}
    return Baseline(rho, **usual | fields)


def search(measure, baseline, integration, **options):
    """Search a few samples of delay and four turns of rate on either side."""
    window = {"max_delay": 0.25e-6, "max_rate": 4 * RATE / integration}
    return measure("fringe", baseline, integration, **window | options)


def expected_errors(baseline, integration):
    """Return one channel's errors by column. Below 4 bits they hold for a weak, white signal.

    The delay and the rate are the slopes of straight lines fitted to the phase, against frequency
    and against time. Each Fourier component counts by its power, and adds noise by its square.
    """
    frequency = baseline.frequencies(1 << 16)
    power, rho = baseline.spectra(frequency)[0], abs(baseline.rho)
    gain = efficiency(baseline.bits)
    phase_noise = np.sqrt((1 - rho**2) / (2 * baseline.n_fourier(integration))) / (rho * gain)
    lever = 2 * np.pi * (frequency - np.average(frequency, weights=power))
    delay = phase_noise * np.sqrt(np.mean((power * lever) ** 2)) / np.mean(power * lever**2)
    phase = phase_noise * np.sqrt(np.mean(power**2))
    return {
        "delay": delay,
        "fringe_rate": phase * np.sqrt(12) / (2 * np.pi * integration / RATE),
        "amp": phase * rho * np.sqrt(1 - rho**2),
    }


ALONE = {
    "1 bit, real, weak": fringe(0.15, bits=1, n_channels=16),
    "2 bits, real, weak": fringe(0.12, n_channels=16),
    "2 bits, complex, weak": fringe(0.1, is_complex=True, n_channels=16),
    "8 bits, real, sloped, weak": fringe(0.15, bits=8, bandpass="sloped", n_channels=16),
    "8 bits, real, strong": fringe(0.8, bits=8, n_channels=32),
    "8 bits, complex, sloped, strong": fringe(
        0.8, bits=8, is_complex=True, bandpass="sloped", n_channels=32
    ),
}
"""From ρ = 0.9 the amplitude itself scatters more than the closed form, so these stay below."""


@pytest.mark.slow
@each_column(ALONE, COLUMNS)
def test_errors_are_those_of_a_line_fitted_to_the_phase(measure, case, column):
    rows = search(measure, ALONE[case], LONG)
    assert_matches_theory(rows[f"{column}_err"], expected_errors(ALONE[case], LONG)[column])


@pytest.mark.slow
@pytest.mark.parametrize("case", ALONE)
def test_the_snr_is_the_amplitude_over_the_noise_without_a_fringe(measure, case):
    baseline = ALONE[case]
    power = baseline.spectra(baseline.frequencies(1 << 16))[0]
    noise = np.sqrt(np.mean(power**2) / (2 * baseline.n_fourier(LONG))) / efficiency(baseline.bits)
    rows = search(measure, baseline, LONG)
    assert_matches_theory(rows.amp / rows.snr, noise)


def test_the_amplitude_of_a_maser_has_the_noise_of_its_line(measure):
    baseline = fringe(0.1, bits=8, masers=(5e6,), n_samples=4 * LONG, n_channels=32)
    rows = search(measure, baseline, LONG, keep_tones=True)
    assert_matches_theory(rows.amp_err, baseline.unquantized_error(LONG))


@each_column(["2 bits, real, weak", "2 bits, complex, weak", "8 bits, real, strong"], COLUMNS)
def test_combined_channels_share_their_delay_and_rate(measure, case, column):
    baseline = ALONE[case]
    rows = search(measure, baseline, LONG, combine=True)
    n_averaged = 1 if column == "amp" else baseline.n_channels
    expected = expected_errors(baseline, LONG)[column] / np.sqrt(n_averaged)
    assert_matches_theory(rows[f"{column}_err"], expected)


def test_combined_rates_scale_with_the_sky_frequency(measure):
    baseline, sky = fringe(0.12, fringe_rate=0), np.array([2e9, 4e9, -6e9, 8e9])
    rows = search(measure, baseline, LONG, combine=True, sky_freq=",".join(map(str, sky)))
    delay_rate_error = expected_errors(baseline, LONG)["fringe_rate"] / np.linalg.norm(sky)
    for error, frequency in zip(rows.fringe_rate_err, sky, strict=True):
        assert_matches_theory(error, abs(frequency) * delay_rate_error)


@pytest.mark.slow
@pytest.mark.parametrize("column", ["delay", "fringe_rate"])
def test_combined_faint_channels_pay_for_their_unknown_phases(measure, column):
    """At the peak of Σ SNR², noise times noise adds 2 / SNR² to the variance of the slope."""
    snr = 3.0
    baseline = fringe(snr / efficiency(2) / np.sqrt(SHORT), n_channels=32, n_samples=32 * SHORT)
    rows = search(measure, baseline, SHORT, combine=True)
    expected = expected_errors(baseline, SHORT)[column] * np.sqrt((1 + 2 / snr**2) / 32)
    assert_matches_theory(rows[f"{column}_err"][rows.channel == 0], expected)


SCATTERED = {
    "real, sloped, weak": fringe(0.2, bandpass="sloped", n_channels=16, n_samples=384 * SHORT),
    "complex, strong": fringe(0.9, is_complex=True, n_channels=16, n_samples=128 * SHORT),
}


@pytest.mark.slow
@each_column(SCATTERED, COLUMNS)
def test_errors_match_the_scatter(measure, case, column):
    rows = search(measure, SCATTERED[case], SHORT)
    assert_matches_scatter(rows[column], rows[f"{column}_err"])


@pytest.mark.slow
@pytest.mark.parametrize("columns", [["delay", "fringe_rate"], ["amp"]], ids=" and ".join)
def test_combined_errors_match_the_scatter(measure, columns):
    """A row has one delay and one rate, so these are pooled, each in units of its own error."""
    baseline = fringe(0.2, n_channels=2, n_samples=1024 * SHORT)
    rows = search(measure, baseline, SHORT, combine=True)
    rows = rows if columns == ["amp"] else rows[rows.channel == 0]
    errors = rows[[f"{column}_err" for column in columns]].to_numpy()
    unit = errors.mean(axis=0)
    assert_matches_scatter(rows[columns] / unit, errors / unit)


SKY = 8.4e9
ONE_SITE = {
    "position": ["4000000,1000000,4850000", "4000000,1000000,4850001"],
    "source": "06h00m00s +80d00m00s",
    "sky_freq": SKY,
    "max_delay": 0.25e-6,
}
"""The stations are a metre apart, so the geometry adds only a fixed 3 ns to the delay."""


def clock_errors(table):
    """Return the errors of the clock's offset in s and of its rate in s/s, from the note."""
    note = next(line for line in table.meta["advice"] if line.startswith("the clock"))
    errors = {}
    for name, unit, scale in (("offset", "us", 1e-6), ("rate", "ps/s", 1e-12)):
        decimals, digits = re.search(rf"\d(?:\.(\d+))?\((\d+)\) {unit}", note).groups("")
        errors[name] = int(digits) * 10.0 ** -len(decimals) * scale
    return errors


def expected_clock_errors(baseline, integration):
    one = expected_errors(baseline, integration)
    scale = baseline.n_channels**-0.5
    return {"offset": one["delay"] * scale, "rate": one["fringe_rate"] / SKY * scale}


@pytest.mark.parametrize("quantity", ["offset", "rate"])
@pytest.mark.parametrize(("n_channels", "combine"), [(1, False), (4, True)])
def test_the_clock_has_the_errors_of_one_fit(run, record, n_channels, combine, quantity):
    baseline = fringe(0.15, n_channels=n_channels, fringe_rate=0, n_samples=4 * LONG)
    found = clock_errors(run("fringe", record(baseline), combine=combine, **ONE_SITE))
    assert_matches_theory(found[quantity], expected_clock_errors(baseline, 4 * LONG)[quantity])


def test_the_clock_of_unlike_channels_has_the_error_of_their_mean(run, tmp_path):
    delays = DELAY + np.array([-30e-9, -10e-9, 10e-9, 30e-9])
    channels = [fringe(0.15, n_channels=1, fringe_rate=0, delay=d).signals() for d in delays]
    paths = write_pair(tmp_path, *np.concatenate(channels, axis=1))
    found = clock_errors(run("fringe", paths, **ONE_SITE))
    assert_matches_theory(found["offset"], np.std(delays, ddof=1) / np.sqrt(len(delays)))


@pytest.fixture(scope="module")
def clocks_of_like_channels(run, record):
    """Give the clock's errors in 100 searches of four like channels, and those of their mean."""
    length = 4 * SHORT
    baseline = fringe(0.15, fringe_rate=0, n_samples=100 * length)
    options = ONE_SITE | {"duration": f"{length}samples", "max_rate": 4000}
    found = [
        clock_errors(run("fringe", record(baseline), start=f"{start}samples", **options))
        for start in range(0, baseline.n_samples, length)
    ]
    return found, expected_clock_errors(baseline, length)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["offset", "rate"])
def test_the_clock_of_like_channels_has_the_error_of_their_mean(clocks_of_like_channels, quantity):
    found, expected = clocks_of_like_channels
    assert_matches_theory([errors[quantity] for errors in found], expected[quantity])
