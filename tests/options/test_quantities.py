"""Test that quantities, times and lengths are read as people type them, or refused."""

from fractions import Fraction

import pytest

from qcorr_cli.errors import UsageError
from qcorr_cli.job_request import Length
from qcorr_cli.options.quantities import parse_date, parse_length, parse_quantity


@pytest.mark.parametrize(
    ("unit", "value", "spellings"),
    [
        (
            "Hz",
            32 * 10**6,
            ["32MHz", "32 mhz", "32e6", "0.032GHz", " 32 MHZ ", "32Msps", "32\u00a0MS/s"],
        ),
        ("s", Fraction(1, 100), ["10ms", "10 MS", ".01", "1e4us", "10000µs", "0.01 sec"]),
        ("s", -120, ["-2min", "−120"]),
        ("s/s", Fraction(1, 10**6), ["1us/s", "1e-6", "1 ns/ms", "1 µs / s"]),
        ("s/s2", Fraction(1, 10**10), ["0.1ns/s2", "0.1ns/s^2"]),
    ],
)
def test_quantities(unit, value, spellings):
    assert [parse_quantity(text, unit, "--option") for text in spellings] == [value] * len(
        spellings
    )


@pytest.mark.parametrize(
    "text", ["", "s", "1,5s", "1 000 ms", "nan", "inf", "1e999", "5m", "1.2.3"]
)
def test_malformed_quantities_are_refused(text):
    with pytest.raises(UsageError):
        parse_quantity(text, "s", "--option")


def test_times_and_lengths():
    spellings = [
        "2014-06-13T05:30:01",
        "2014-06-13 05:30:01Z",
        "2014y164d05h30m01s",
        "2014/6/13 5:30:01 UTC",
    ]
    assert {
        parse_date(text, "--option") - parse_date("2014-06-13", "--option") for text in spellings
    } == {19801}
    assert parse_date("2017-01-01", "") - parse_date("2016-12-31T23:59:60.5", "") == Fraction(1, 2)
    assert parse_length("4096 Samples", "") == Length(samples=4096)
