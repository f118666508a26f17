"""Test that pairs which are taken in groups, to fit into memory, give the rows of one whole job."""

import numpy as np
import pandas as pd
import pytest

from qcorr_cli.correlator import accumulation, pipeline
from tests.recording.block_files import dada, dada_parts, piped, save, signed, sky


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
def test_one_meerkat_heap_of_1024_channels_gives_1024_rows(qcorr, tmp_path):
    # This is the shape of baseband's sample_mkbf.dada, which no release of baseband includes.
    levels = sky(np.linspace(-0.6, 0.8, 1024), 256)
    part = dada(signed(levels), order="PFTD", heap=256, INSTRUMENT="MKBF")
    rows = qcorr(f"correlate {save(tmp_path / 'a.dada', part)} --estimator pearson").rows
    x, y = (levels - levels.mean(axis=-1, keepdims=True)).reshape(2, 1024, -1)
    expected = (x * y).sum(axis=1) / np.sqrt((x**2).sum(axis=1) * (y**2).sum(axis=1))
    assert rows.channel.tolist() == list(range(1024))
    # qcorr weights the outermost codes in use as open-ended, which shows in so few samples.
    differences = np.abs(rows.rho - expected)
    assert differences.median() < 0.002 and (differences < 0.5 * rows.rho_err).all()


@pytest.mark.parametrize(
    ("text", "x", "y"),
    [("0-2:7-9", [0, 1, 2], [7, 8, 9]), ("1-0:8-9,3:4 - 5", [1, 0, 3, 3], [8, 9, 4, 5])],
)
def test_pairs_takes_ranges(qcorr, tmp_path, parts, text, x, y):
    rows = qcorr("correlate", save(tmp_path / "a.dada", parts[0]), "--pairs", [text]).rows
    assert (rows.x.tolist(), rows.y.tolist()) == (x, y)
    qcorr("correlate a.dada --pairs 0-2:7-8").refused(2, "3 streams against 2")
    qcorr("correlate a.dada --pairs 0-999999999:1").refused(2, "limit")
