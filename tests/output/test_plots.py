import io
from pathlib import Path

import numpy as np
import pytest
from baseband import data

from qcorr_cli.output import plots
from qcorr_cli.output.reading import read_result


@pytest.mark.parametrize(
    ("command", "suffix", "n_axes"),
    [
        (f"correlate {data.SAMPLE_VDIF}", "csv", 1),
        (f"correlate {data.SAMPLE_VDIF} --integration 100samples", "fits", 1),
        (
            f"correlate {data.SAMPLE_AROCHIME_VDIF} --integration 3samples --bits 1 "
            "--sample-rate 390625",
            "ecsv",
            6,
        ),
        (f"spectrum {data.SAMPLE_VDIF} --integration 0.5ms", "fits", 3),
        (f"spectrum {data.SAMPLE_BPS1_VDIF} --pairs all --points 16", "csv", 6),
        (f"fringe {data.SAMPLE_VDIF} --plot plane.png", "ecsv", 3),
    ],
    ids=range(6),
)
def test_every_result_plots(qcorr, command, suffix, n_axes):
    name = f"$\\x$Ω.{suffix}"
    qcorr(command, "-o", name)
    assert len(plots.draw_result(read_result(name), name).axes) == n_axes
    assert qcorr("plot", name, "-o p.png").code == 0
    assert all(path.read_bytes()[:4] == b"\x89PNG" for path in Path().glob("*.png"))
    qcorr("plot", name, "-o p.png").refused(1, "--overwrite")


def test_the_points_drawn_are_the_rows(qcorr):
    rows = qcorr(
        "correlate", data.SAMPLE_VDIF, "--pairs 2:3 --integration 0.25ms --estimator pearson"
    )
    Path("r.csv").write_text(rows.out)
    lines = plots.draw_result(read_result("r.csv"), "r.csv").axes[0].lines
    assert lines[0].get_ydata().tolist() == pytest.approx(rows.rows.rho.tolist())
    assert lines[0].get_xdata().tolist() == pytest.approx([0, 0.00025, 0.0005, 0.00075, 0.001])
    assert (lines[1].get_label(), len(lines[1].get_xdata())) == (
        "flagged: biased",
        (rows.rows["flags"] != "").sum(),
    )


def test_a_complex_result_from_a_pipe_shows_its_amplitude(qcorr, monkeypatch):
    run = qcorr("correlate", data.SAMPLE_VDIF, "--delay 0")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(run.out.encode())))
    drawn = plots.draw_result(read_result("-"), "-").axes[0].lines[0].get_ydata()
    assert drawn.tolist() == pytest.approx(
        ((run.rows.rho**2 + run.rows.rho_imag**2) ** 0.5).tolist()
    )
    qcorr("plot -").refused(2, "-o")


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


@pytest.mark.parametrize("way", RESAVED)
def test_a_result_saved_again_by_a_spreadsheet(qcorr, way):
    run = qcorr("correlate", data.SAMPLE_VDIF, "--integration 0.5ms")
    Path("r.csv").write_bytes(RESAVED[way](run.out))
    columns = read_result("r.csv").columns
    assert columns["rho"].tolist() == pytest.approx(run.rows.rho.tolist())
    assert columns["n"].tolist() == run.rows.n.tolist()
    assert np.unique(columns["time"]).tolist() == pytest.approx([0, 0.0005, 0.000875])


def test_what_cannot_be_plotted(qcorr):
    text = qcorr("correlate", data.SAMPLE_VDIF, "--integration 0.5ms").out
    for content, words in (
        (text.replace("2014-06-16T05:", ""), ["line 2", "time", "spreadsheet"]),
        (text.replace("07.000250000", "07").replace("07.000750000", "07"), ["rounded"]),
        (text[:-90], ["line 13", "cells"]),
        (text.splitlines()[0], ["no rows"]),
        ("a,b\n1,2\n", ["not a result"]),
    ):
        Path("r.csv").write_text(content)
        qcorr("plot r.csv").refused(1, *words)
    qcorr("plot missing.csv").refused(1, "missing.csv")
