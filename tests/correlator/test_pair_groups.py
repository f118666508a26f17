"""Test that pairs which are taken in groups, to fit into memory, give the rows of one whole job."""

import numpy as np
import pandas as pd
import pytest

from qcorr_cli.correlator import accumulation, pipeline
from tests.recording.block_files import dada_parts, piped, save, signed, sky


@pytest.fixture
def parts():
    return dada_parts(signed(sky(np.linspace(-0.6, 0.8, 7), 24_000, 4), 4), 6, 4, ORDER="TPF")


def in_groups(monkeypatch, n_cells):
    monkeypatch.setattr(accumulation, "_MAX_GROUP_CELLS", n_cells)


@pytest.mark.parametrize(
    "command",
    [
        "correlate",
        "correlate --integration 2.5ms --workers 2",
        "correlate --integration 1ms --sigma-window 3ms",
        "correlate --fold 1ms --bins 3 --integration 10ms",
        "correlate --delay 0.3us --integration 8ms",
        "spectrum --points 16 --integration 12ms",
    ],
)
def test_groups_give_the_same_rows_in_the_same_order(qcorr, tmp_path, monkeypatch, parts, command):
    for index in 0, 1, 4, 5:
        save(tmp_path / f"{index}.dada", parts[index])
    # Both runs then estimate one sigma window at a time.
    monkeypatch.setattr(accumulation, "_MAX_BATCH_CELLS", 1)
    whole = qcorr(f"{command} *.dada")
    in_groups(monkeypatch, 3 * 1024)
    grouped = qcorr(f"{command} *.dada")
    pd.testing.assert_frame_equal(grouped.rows, whole.rows, rtol=1e-6)
    assert grouped.err == whole.err and grouped.rows.channel.max() == 6


def test_a_pipe_is_held_for_the_groups_up_to_a_limit(qcorr, tmp_path, monkeypatch, parts):
    whole = qcorr(f"correlate {save(tmp_path / 'a.dada', *parts)}").rows
    in_groups(monkeypatch, 2048)
    with piped(tmp_path, b"".join(parts)) as pipe:
        pd.testing.assert_frame_equal(qcorr(f"correlate {pipe}").rows, whole, rtol=1e-6)
    monkeypatch.setattr(pipeline, "_MAX_PIPED_BYTES", 100_000)
    with piped(tmp_path, b"".join(parts)) as pipe:
        qcorr(f"correlate {pipe}").refused(2, "Name the file")


@pytest.mark.slow
def test_basebands_meerkat_file_has_1024_rows(qcorr):
    from baseband import dada
    from baseband.data import SAMPLE_MKBF_DADA

    rows = qcorr(f"correlate {SAMPLE_MKBF_DADA} --estimator pearson").rows
    with dada.open(SAMPLE_MKBF_DADA, "rs") as file:
        x, y = (side - side.mean(axis=0) for side in file.read().swapaxes(0, 1))
    with np.errstate(invalid="ignore"):
        expected = (x * y.conj()).sum(0) / np.sqrt((abs(x) ** 2).sum(0) * (abs(y) ** 2).sum(0))
    assert rows.channel.tolist() == list(range(1024))
    assert np.nanmedian(np.abs(rows.rho - expected.real)) < 0.002


@pytest.mark.parametrize(
    ("text", "x", "y"),
    [("0-2:7-9", [0, 1, 2], [7, 8, 9]), ("1-0:8-9,3:4 - 5", [1, 0, 3, 3], [8, 9, 4, 5])],
)
def test_pairs_takes_ranges(qcorr, tmp_path, parts, text, x, y):
    rows = qcorr("correlate", save(tmp_path / "a.dada", parts[0]), "--pairs", [text]).rows
    assert (rows.x.tolist(), rows.y.tolist()) == (x, y)
    qcorr("correlate a.dada --pairs 0-2:7-8").refused(2, "3 streams against 2")
    qcorr("correlate a.dada --pairs 0-999999999:1").refused(2, "limit")
