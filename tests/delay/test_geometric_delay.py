"""Test the geometric delay against CALC 11, and the polynomials against the geometric delay.

calc.json quotes CALC 11 for each station's lead over the geocentre, 0, 60, 130 and 200 s on.
"""

import json
from fractions import Fraction
from pathlib import Path

import erfa
import numpy as np
import pytest

from qcorr_cli import timescale
from qcorr_cli.delay.earth_orientation import EarthOrientation, bundled_orientation
from qcorr_cli.delay.geometry import GeometricDelay, Source, arrivals
from qcorr_cli.delay.mount_and_troposphere import Site
from qcorr_cli.delay.station_and_baseline_delays import Baseline
from qcorr_cli.errors import QcorrError
from qcorr_cli.job_request import Geometry, ManualDelay
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.delay_model_building import build_delay_model
from qcorr_cli.sampled_band import REAL

CASES = {c["name"]: c for c in json.loads(Path(__file__).with_name("calc.json").read_text())}
AXES = {"AZEL": "up", "EQUA": "pole", "XYEW": "east"}


def orientation_of(case):
    mjd, ut1, *pole = np.transpose(case["eop"])
    times = timescale.midnight(mjd.astype(int) - timescale.MJD_2000).astype(float)
    return EarthOrientation.of(times, ut1, np.array(pole) * erfa.DAS2R)


@pytest.mark.parametrize("is_bundled", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_baselines_agree_with_calc(name, is_bundled):
    case = CASES[name]
    start = timescale.parse_utc(case["utc"])
    orientation, note = bundled_orientation(start, 1e7)
    assert note is None
    orientation = orientation if is_bundled else orientation_of(case)
    sites = [
        Site("", tuple(station["itrf_m"]), AXES[station["mount"]], station["axis_offset_m"])
        for station in case["stations"]
    ]
    source = Source("", *case["source"])
    baseline = Baseline(*(GeometricDelay(site, source, orientation, start) for site in sites))
    leads, rates = (
        np.array([station[key] for station in case["stations"]]) * 1e-6
        for key in ("delay_us", "rate_us_s")
    )
    times = np.array([0, 60, 130, 200]) - leads[1]
    delay_tolerance, rate_tolerance = (1e-9, 2e-12) if name == "low_elevation" else (1e-10, 2e-14)
    assert baseline.delays(times) == pytest.approx(leads[0] - leads[1], abs=delay_tolerance)
    model_rates = baseline.delays(times + 0.5) - baseline.delays(times - 0.5)
    assert model_rates == pytest.approx((rates[0] - rates[1]) / (1 - rates[1]), abs=rate_tolerance)


def test_pieces_join_and_follow_the_model_at_230_gigahertz_for_an_hour():
    case, rate, sky = CASES["vlba_long"], 4_096_000_000, 230 * 10**9
    start = timescale.parse_utc(case["utc"])
    positions = tuple(tuple(station["itrf_m"]) for station in case["stations"])
    geometry = Geometry(positions=positions, source=tuple(case["source"]))
    model = ManualDelay(sky_freqs=((Fraction(sky),),))
    delay_model = build_delay_model(
        model, geometry, None, 1, Fraction(rate), REAL, start, Reporter()
    )
    x, y = (
        lambda times, at=at: arrivals(
            Site("", at),
            Source("", *case["source"]),
            bundled_orientation(start, 0)[0],
            start,
            times,
        )[0]
        for at in positions
    )
    # Straight from the model, with no table: one wavefront in each of many pieces.
    at_geocentre = np.append(np.linspace(0.4, 3600, 60), [119.9, 120.1])
    x_delays, y_delays = x(at_geocentre), y(at_geocentre)
    for time, x_delay, y_delay in zip(at_geocentre, x_delays, y_delays, strict=True):
        position = int((time + x_delay) * rate)
        end = delay_model.piece_end(position)
        (polynomial,), (following,) = (
            delay_model.polynomials(position, end),
            delay_model.polynomials(end, end + 1),
        )
        turns = polynomial.turns_at((time + y_delay) * rate)
        assert turns == pytest.approx(sky * (y_delay - x_delay), abs=1e-3)
        joint = end + delay_model.shift_at(end)
        assert polynomial != following
        assert polynomial.turns_at(joint) == pytest.approx(following.turns_at(joint), abs=1e-4)


def test_bundled_orientation_is_smooth_across_a_leap_second():
    leap = timescale.parse_utc("2017-01-01")
    ut1_ahead = bundled_orientation(leap, 0)[0].at(float(leap) + np.array([-43200.0, 0, 43200]))[0]
    assert np.ptp(ut1_ahead) < 0.002
    assert ut1_ahead[1] == pytest.approx(0.59128 - 5, abs=1e-4)  # Bulletin B, less the leaps


def test_a_date_beyond_the_bundled_table_gets_a_note_with_the_cost():
    orientation, note = bundled_orientation(timescale.parse_utc("2150-01-01"), 1e7)
    assert "out of date" in note and "2200 ns" in note
    assert np.isfinite(orientation.at(np.array([5e9]))).all()


@pytest.mark.parametrize("position", [(7e6, 0, 0), (4033.9, 487.0, 4900.4), (0, 0, 0)])
def test_a_station_off_the_ground_is_refused(position):
    with pytest.raises(QcorrError, match=r"station Ra .* orbit"):
        Site("Ra", position)
