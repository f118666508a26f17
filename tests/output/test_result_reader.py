"""Test that results are read back, as they were written and as spreadsheets save them."""

import io
from pathlib import Path

import numpy as np
import pytest

from qcorr_cli.errors import QcorrError
from qcorr_cli.output.result_reader import read_result
from tests.output.stored_results import make_rows, store

TYPES = ["csv", "ecsv", "fits"]
SKY = {"sky_freq": [-4.9e9, 4.932e9], "polarization": ["RL", "XX"]}
EXTRAS = [
    ("correlate", {"bin": [0, 1], "power_x": [1.5, 0.5], "power_y": [1.25, 0.75]} | SKY),
    ("spectrum", SKY),
    ("fringe", SKY | {"residual_delay": [1e-9, -2e-9], "residual_rate": [3e-13, np.nan]}),
]


@pytest.mark.parametrize("suffix", TYPES)
@pytest.mark.parametrize(("kind", "extras"), EXTRAS, ids=[kind for kind, _ in EXTRAS])
def test_the_columns_of_options_are_read(tmp_path, kind, extras, suffix):
    result = read_result(store(tmp_path / f"r.{suffix}", kind, make_rows(1, 2, **extras)))
    assert result.kind == kind
    for key, values in extras.items():
        np.testing.assert_array_equal(result.columns[key], values)


@pytest.mark.parametrize("suffix", TYPES[1:])
@pytest.mark.parametrize("is_whole", [True, False])
def test_users_text_in_a_header_stays_text(tmp_path, suffix, is_whole):
    names = {
        "input1": "complete: false.vdif",
        "input2": "- {complete: false} # complete: false " * 12 + "it's Ω & $x$.vdif",
        "station1": "null",
        "command": "time,channel,rho,rho_err " * 1500,
    }
    name = store(tmp_path / f"r.{suffix}", "correlate", make_rows(2, 1), is_whole, **names)
    result = read_result(name)
    assert result.is_complete == is_whole
    assert {key: result.header[key].strip() for key in names} == {
        key: text.strip() for key, text in names.items()
    }


def test_a_pipe_that_was_cut_short(tmp_path, monkeypatch):
    data = Path(store(tmp_path / "r.ecsv", "correlate", make_rows(2, 1))).read_bytes()
    data = data.replace(b"# - {complete:  true}\n", b"")
    for ending, is_complete in ((b"", True), (b"# complete: false\n", False)):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data + ending)))
        assert read_result("-").is_complete == is_complete


def test_a_spoilt_header_costs_only_the_title(tmp_path):
    path = Path(store(tmp_path / "r.ecsv", "correlate", make_rows(2, 1), False, station1="Fd"))
    path.write_text(path.read_text().replace("}\n", "},,,\n"))
    result = read_result(str(path))
    assert (result.header, len(result.columns["rho"])) == ({"complete": False}, 2)


RESAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal commas": lambda text: (
        text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode()
    ),
    "thousands": lambda text: (
        text.replace(",", ";").replace(".", ",").replace(";16000;", ";16.000;").encode()
    ),
    "quoted": lambda text: "".join(
        '"' + line.replace(",", '","') + '"\n' for line in text.splitlines()
    ).encode(),
    "title and gaps": lambda text: (
        b"M\xe4rz,,\n\n" + text.upper().replace("\n", "\n,,,\n").encode()
    ),
}


RHO = [0.25, -0.125, 0.5, 0.75]


@pytest.fixture
def text(tmp_path):
    rows = make_rows(2, 2, step=0.0005, rho=RHO, n=16000, flags=["", "", "lost", ""])
    return Path(store(tmp_path / "first.csv", "correlate", rows)).read_text()


@pytest.mark.parametrize("way", RESAVED)
def test_a_result_saved_again_by_a_spreadsheet(tmp_path, text, way):
    (tmp_path / "r.csv").write_bytes(RESAVED[way](text))
    columns = read_result(str(tmp_path / "r.csv")).columns
    assert (columns["rho"].tolist(), columns["n"].tolist()) == (RHO, [16000] * 4)
    assert columns["time"].tolist() == [0, 0, 0.0005, 0.0005]
    assert columns["flags"].tolist() == ["", "", "lost", ""]


def test_what_cannot_be_read(tmp_path, text):
    for content, words in (
        (text.replace("2024-01-01T00:", ""), "line 2.*time.*spreadsheet"),
        (text.replace("00.000500000", "00"), "rounded"),
        (text.replace(",1,1,3,", ",,1,3,"), "without a channel"),
        (text[:-40], "line 5.*cells"),
        (text.splitlines()[0], "no rows"),
        ("a,b\n1,2\n", "not a result"),
    ):
        (tmp_path / "r.csv").write_text(content)
        with pytest.raises(QcorrError, match=words):
            read_result(str(tmp_path / "r.csv"))
