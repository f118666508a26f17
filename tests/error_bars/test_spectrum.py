"""The errors of the coherence that `spectrum` prints, held to 5% from both sides."""

import numpy as np
import pytest

from tests.error_bars.truth import (
    DIRECTIONS,
    RATE,
    Baseline,
    assert_matches_scatter,
    assert_matches_theory,
    each_column,
)

pytestmark = pytest.mark.xdist_group("errors of spectra")

POINTS = 64
LONG = 1_024_000
MODEL = {"delay": 0.325e-6, "fringe_rate": 1000}
MASERS = tuple(1e6 * np.arange(1, 16))
"""Each lies on a point of the spectrum."""


def point_response(centre, spacing):
    """Return the response of a point under a Bohman window, as a function of frequency.

    That window is half a cosine wave convolved with itself, so its transform is a square.
    """

    def response(frequency):
        distance = (frequency - centre) / spacing
        return (np.sinc(distance - 0.5) + np.sinc(distance + 0.5)) ** 2

    return response


def chosen_points(rows, baseline):
    """Return the rows of the masers' points, or else of every other point inside the band.

    Neighbouring points share their noise, and those at the edges take in aliases.
    """
    frequencies = np.unique(rows.freq)
    return rows[rows.freq.isin(baseline.masers or frequencies[2:-2:2])]


def assert_points_match_scatter(rows, column):
    shape = -1, rows.freq.nunique()
    assert_matches_scatter(
        *(rows[name].to_numpy().reshape(shape) for name in (column, f"{column}_err"))
    )


def fine(rho, **fields):
    return Baseline(rho, 8, **{"n_channels": 1, "n_samples": LONG} | fields)


FINE = {
    "real, weak": fine(0.05),
    "real, strong": fine(0.8 + 0.4j),
    "complex, sloped, strong": fine(0.8 + 0.4j, is_complex=True, bandpass="sloped"),
    "real, strong, model": fine(0.8 + 0.4j, **MODEL),
    "complex, weak, model": fine(0.05, is_complex=True, **MODEL),
    "real, maser": fine(0.1, masers=(5e6,), n_channels=4),
    "complex, maser": fine(0.1, is_complex=True, masers=(5e6,), n_channels=4),
    "real, maser, model": fine(0.1, masers=(5e6,), n_channels=4, **MODEL),
}


@pytest.mark.slow
@each_column(FINE, DIRECTIONS)
def test_errors_at_8_bits_follow_from_the_spectra(measure, case, column):
    baseline = FINE[case]
    rows = chosen_points(measure("spectrum", baseline, LONG, points=POINTS), baseline)
    spacing = RATE / POINTS / (1 if baseline.is_complex else 2)
    expected = [
        baseline.unquantized_error(LONG, DIRECTIONS[column], point_response(centre, spacing))
        for centre in rows.freq
    ]
    assert_matches_theory(rows[f"{column}_err"], expected)


def coarse(rho, **fields):
    return Baseline(rho, **{"n_channels": 4, "n_samples": 2 * LONG} | fields)


SCATTERED = {
    "real, weak": coarse(0.05),
    "real, 0.5": coarse(0.5),
    "real, strong": coarse(0.9),
    "real, sloped, 0.5": coarse(0.5, bandpass="sloped"),
    "real, 1 bit, weak": coarse(0.05, bits=1),
    "real, 1 bit, strong": coarse(0.9, bits=1),
    "real, 4 bits, strong": coarse(0.9, bits=4),
    "complex, strong": coarse(0.8 + 0.4j, is_complex=True),
    "real, weak, model": coarse(0.05, **MODEL),
    "real, strong, model": coarse(0.8 + 0.4j, **MODEL),
    "complex, 0.5, model": coarse(0.5, is_complex=True, **MODEL),
}


@pytest.mark.slow
@each_column(SCATTERED, DIRECTIONS)
def test_errors_match_the_scatter(measure, case, column):
    rows = measure("spectrum", SCATTERED[case], 32_000, points=POINTS)
    assert_points_match_scatter(chosen_points(rows, SCATTERED[case]), column)


WITH_MASERS = {
    "no model": coarse(0.1, masers=MASERS, maser_power=0.4, n_samples=4 * LONG),
    "model": coarse(0.1, masers=MASERS, maser_power=0.4, n_samples=4 * LONG, **MODEL),
}


@pytest.mark.slow
@each_column(
    WITH_MASERS,
    DIRECTIONS,
    {(case, "rho_imag"): "rho_imag_err is 0.94 of the scatter" for case in WITH_MASERS},
)
def test_errors_on_masers_match_the_scatter(measure, case, column):
    rows = measure("spectrum", WITH_MASERS[case], 64_000, points=POINTS)
    assert_points_match_scatter(chosen_points(rows, WITH_MASERS[case]), column)


@pytest.mark.slow
def test_the_error_at_zero_frequency_matches_the_scatter(measure):
    """A real signal's first point overlaps its own mirror image, which doubles its variance."""
    rows = measure("spectrum", Baseline(0.3, n_samples=LONG), 4000, points=16)
    assert_points_match_scatter(rows[rows.freq == 0], "rho")
