"""Test the table for a terminal: its fields, their units, and its width."""

from pathlib import Path

import pytest

from tests.output.stored_results import make_rows, store

SKY = {"sky_freq": -4.9e9, "polarization": "RL"}
FOLD = {"bin": 31, "power_x": 2.667, "power_y": 0.889}
RHO = {"rho": 0.3, "rho_imag": -0.4, "rho_err": 2e-4, "rho_imag_err": 2e-4, "n": 32_000_000}
FRINGE = {"delay": -1218.57856e-6, "delay_err": 1.4e-10, "fringe_rate": 2556.3, "amp": 0.2857}
FRINGE |= {"fringe_rate_err": 0.0147, "amp_err": 0.0012, "snr": 240.0}
RESIDUALS = {"residual_delay": -12.5e-9, "residual_rate": 4.2e-11}


@pytest.mark.parametrize(
    ("kind", "values", "expected"),
    [
        ("correlate", RHO | FOLD, {"bin": "31", "rho": "0.30000(20)", "pow_y": "0.889"}),
        ("correlate", RHO | SKY, {"sky/MHz": "4900L", "pol": "RL", "rho": "0.30000(20)"}),
        ("complex", RHO, {"rho_imag": "-0.40000(20)", "|rho|": "0.50000(20)", "phase": "-53.1"}),
        ("complex", RHO | SKY, {"pol": "RL", "|rho|": "0.50000(20)", "phase": "-53.1"}),
        ("complex", RHO | SKY | FOLD, {"bin": "31", "|rho|": "0.50000(20)", "pow_x": "2.667"}),
        ("spectrum", RHO | SKY | {"freq": 15.5e6}, {"pol": "RL", "freq/MHz": "15.50000"}),
        ("fringe", FRINGE, {"delay/us": "-1218.57856(14)", "rate/Hz": "2556.300(15)"}),
        (
            "fringe",
            FRINGE | SKY | RESIDUALS,
            {"sky/MHz": "4900L", "resid/ns": "-12.50(14)", "resid/ps/s": "42.0(30)"},
        ),
        ("fringe", FRINGE | RESIDUALS, {"resid/ps/s": "42", "snr": "240.0"}),
    ],
)
def test_fields_fit_80_columns(tmp_path, kind, values, expected):
    rows = make_rows(1, 16, flags="no_fringe", **values)
    header = {"complex": kind == "complex"}
    name = store(tmp_path / "r.txt", kind.replace("complex", "correlate"), rows, **header)
    lines = Path(name).read_text().splitlines()
    shown = dict(zip(lines[1].split(), lines[-1].split(), strict=True))
    assert {key: shown.get(key) for key in expected} == expected
    assert max(map(len, lines)) <= 80
    assert len({line.rindex(" ") for line in lines[1:]}) == 1


def test_the_caption_names_every_estimator(tmp_path):
    rows = make_rows(1, 2, estimator=["mle", "vanvleck"])
    text = Path(store(tmp_path / "r.txt", "correlate", rows)).read_text()
    assert text.startswith("2024-01-01 UTC, mle or vanvleck, 2-bit;")


@pytest.mark.parametrize("kind", ["correlate", "spectrum", "fringe"])
def test_flags_that_do_not_fit_go_whole_onto_the_next_line(tmp_path, kind):
    flags = "lost|levels|misfit|tone|unsteady"
    rows = make_rows(1, 2, flags=[flags, "few"], **(FRINGE if kind == "fringe" else RHO))
    lines = Path(store(tmp_path / "r.txt", kind, rows)).read_text().splitlines()
    assert max(map(len, lines)) <= 80 and lines[3] == flags.rjust(80)
    assert len(lines) == 5 and lines[4].endswith("  few")
