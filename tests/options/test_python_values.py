"""Test that each Python value means what the same words do on the command line, or is refused."""

import dataclasses
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.table import Column
from astropy.time import Time, TimeDelta

from qcorr_cli import QcorrError
from qcorr_cli.options import declarations
from qcorr_cli.options.parsing import make_request
from qcorr_cli.options.python_values import make_group

GROUPS = (*declarations.CORRELATE, declarations.SearchOptions)
HERE, THERE = (4033947.0, 486991.0, 4900431.0), (3370966.0, 711466.0, 5349664.0)
COMPANION_OPTIONS = {
    "fold_epoch": {"fold": "1s"},
    "bins": {"fold": "1s"},
    "stations": {"vex": "a.vex"},
    "channel_order": {"vex": "a.vex"},
    "position": {"source": "10 20"},
    "source": {"position": [HERE, THERE]},
}


def request(keyword, value):
    keywords = COMPANION_OPTIONS.get(keyword, {}) | {keyword: value}
    return make_request(["a", "b"], *(make_group(group, keywords) for group in GROUPS))


def typed(keyword, text):
    """Return the request as the command line makes it, with no conversion."""
    needs = COMPANION_OPTIONS.get(keyword, {})
    groups = [make_group(group, needs) for group in GROUPS]
    groups = [
        dataclasses.replace(g, **{keyword: text}) if hasattr(g, keyword) else g for g in groups
    ]
    return make_request(["a", "b"], *groups)


EQUIVALENT_VALUES = [
    ("duration", "36h", [TimeDelta(1.5, format="jd"), timedelta(days=1.5), 1.5 * u.day, 129600]),
    (
        "integration",
        "100ms",
        [
            *(0.1, np.float32(0.1), np.array(0.1), Fraction(1, 10), Decimal("0.1"), np.str_("0.1")),
            *(100 * u.ms, u.Quantity(np.float32(0.1), "s"), 1 / (10 * u.Hz), 1 * u.ds),
            *(TimeDelta(0.1 * u.s), pd.Timedelta("100ms"), np.timedelta64(100, "ms")),
        ],
    ),
    ("delay", "-1.5us", [-1.5e-6, -1500 * u.ns, pd.Timedelta(-1500), TimeDelta(-1.5 * u.us)]),
    ("delay_rate", "1us/s", [1e-6, 1 * u.us / u.s, 1e-6 * u.one, 3.6 * u.ms / u.h]),
    ("delay_accel", "0.1ns/s2", [1e-10, 0.1 * u.ns / u.s**2]),
    ("fringe_rate", "0.005Hz", [5 * u.mHz, 0.3 / u.min, "5mHz"]),
    ("sample_rate", "0.5Hz", [500 * u.mHz]),
    ("sample_rate", "32MHz", [32e6, np.int32(32_000_000), 0.032 * u.GHz, 32 / u.us]),
    ("fold", "200s", [5 * u.mHz, "5mHz", 200, timedelta(seconds=200)]),
    ("start", "90s", [1.5 * u.min, TimeDelta(90 * u.s), timedelta(seconds=90), 90]),
    (
        "start",
        "2020-01-02T03:04:05.25",
        [
            Time("2020-01-02T03:04:05.25", precision=0),
            Time("2020-01-02T03:04:42.25", scale="tai"),
            datetime(2020, 1, 2, 3, 4, 5, 250000),
            datetime(2020, 1, 1, 22, 4, 5, 250000, timezone(timedelta(hours=-5))),
            pd.Timestamp("2020-01-02T04:04:05.25+01:00"),
            np.datetime64("2020-01-02T03:04:05.25"),
        ],
    ),
    ("start", "2020-01-01", [np.datetime64("2020"), date(2020, 1, 1), Time(58849, format="mjd")]),
    ("ref_time", "2020-01-01", [date(2020, 1, 1)]),
    ("fold_epoch", "2016-12-31T23:59:60.5", [Time("2016-12-31T23:59:60.5")]),
    ("signed", False, ["false", "No", 0, np.False_, None]),
    ("signed", True, ["True", 1, np.True_]),
    ("bits", 2, ["2", 2.0, np.uint8(2)]),
    ("threshold", 0.7, ["0.7", np.float32(0.7), 70 * u.percent]),
    ("pairs", "0:1,2:3", [[(0, 1), (2, 3)], np.arange(4).reshape(2, 2), ["0:1", "2:3"]]),
    ("pairs", "2:3", [(2, 3), np.array([2.0, 3.0]), {(2, 3)}]),
    ("remove", ["tones,bursts"], ["tones,bursts", ("tones", "bursts"), {"tones", "bursts"}]),
    ("format", ["auto", "Mark5B-512-8-2"], [(None, "Mark5B-512-8-2")]),
    ("vex", "exp.vex", [Path("exp.vex"), b"exp.vex"]),
    ("stations", "Fd,Hn", [["Fd", "Hn"], np.array(["Fd", "Hn"])]),
    ("channel_order", ["CH03,CH07"], ["CH03,CH07", ["CH03", "CH07"]]),
    ("channel_order", ["A,B", "B,A"], [["A,B", "B,A"], [["A", "B"], ("B", "A")]]),
    (
        "sky_freq",
        ["8.4GHz,-8.5GHz"],
        [[8.4, -8.5] * u.GHz, [8.4e9, "-8500MHz"], Column([8400, -8500], unit="MHz")],
    ),
    ("sky_freq", ["8GHz", "9GHz"], [[[8], [9]] * u.GHz, [[8 * u.GHz], [9e9]]]),
    (
        "position",
        [",".join(map(str, position)) for position in (HERE, THERE)],
        [
            np.array([HERE, THERE]),
            [EarthLocation(*HERE, unit="m"), [3370.966, 711.466, 5349.664] * u.km],
            EarthLocation(*np.transpose([HERE, THERE]), unit="m"),
        ],
    ),
    ("source", "45 -0.5", [SkyCoord("3h -0d30m"), (3 * u.hourangle, -30 * u.arcmin)]),
]


@pytest.mark.parametrize(
    ("keyword", "text", "values"), EQUIVALENT_VALUES, ids=[case[0] for case in EQUIVALENT_VALUES]
)
def test_values_mean_what_they_say(keyword, text, values):
    expected = typed(keyword, text)
    for value in values:
        assert request(keyword, value) == expected, value


def test_a_source_in_another_frame():
    pole = request("source", SkyCoord(l=0 * u.deg, b=90 * u.deg, frame="galactic"))
    assert np.degrees(pole.geometry.source) == pytest.approx([192.8595, 27.1283], abs=1e-3)


REFUSED = {
    "duration": [True, 1 * u.Hz, 1 * u.one, [1, 2] * u.s, np.nan, np.inf, 1j, Time("2020-01-01")],
    "integration": [np.timedelta64(1), np.timedelta64(1, "M"), np.timedelta64("NaT", "s"), [1]],
    "delay": [np.ma.masked, TimeDelta([1, 2] * u.s), 1e300, 1 * u.m, object()],
    "delay_rate": [1 * u.us, timedelta(microseconds=1)],
    "fringe_rate": [1 * u.rad / u.s, timedelta(seconds=1), 1 * u.dex(u.Hz)],
    "fold": ["5mhz", 0 * u.Hz],
    "start": [Time(["2020-01-01"] * 2), -1 * u.s, np.datetime64("NaT"), pd.NaT],
    "ref_time": [58849, 1 * u.day],
    "signed": ["maybe", 2, [], ""],
    "bits": [2.5, True, "two", 2 * u.s, np.nan],
    "estimator": [1, ["mle"]],
    "pairs": [[], 3, {0: 1, 2: 3}, {2, 3}, [(0, 1.5)], [(0, -1)], [0, 1, 2], ["01", "23", "45"]],
    "sky_freq": [3.6 * u.cm, 8400, [], np.full((2, 2, 2), 8e9)],
    "position": [HERE, [HERE], [HERE, [1, 2, 3] * u.deg], EarthLocation(*HERE, unit="m")],
    "source": [(0.8, 0.7), SkyCoord([1, 2], [3, 4], unit="deg"), (1 * u.m, 2 * u.m)],
    "vex": [3],
}


@pytest.mark.parametrize("keyword", REFUSED)
def test_unsuitable_values_are_refused(keyword):
    for value in REFUSED[keyword]:
        with pytest.raises(QcorrError, match=keyword.replace("_", "[_-]")):
            request(keyword, value)
            pytest.fail(f"took {value!r}")
