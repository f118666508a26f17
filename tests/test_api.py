"""Test that the Python API gives what the commands give, and takes arrays as users hold them."""

import gc
import json
import logging
import os
import signal as signal_module
import sys
from datetime import timedelta
from pathlib import Path

import astropy.units as u
import baseband
import numpy as np
import pytest
from astropy.table import MaskedColumn
from astropy.time import Time, TimeDelta
from astropy.utils.masked import Masked
from baseband import data
from scipy import signal

import qcorr_cli
from qcorr_cli import QcorrError, QcorrWarning, estimate
from tests.support import correlated


def test_correlate_is_the_command(qcorr):
    table = qcorr_cli.correlate(
        data.SAMPLE_VDIF,
        integration=0.5 * u.ms,
        pairs=[(2, 3)],
        start=Time("2014-06-16T05:56:07.0001"),
        estimator="rq",
    )
    rows = qcorr(
        "correlate",
        data.SAMPLE_VDIF,
        "--integration 0.5ms --pairs 2:3 --start 0.1ms --estimator rq",
    ).rows
    assert table.colnames == rows.columns.tolist() and table["duration"].unit == u.s
    assert table["time"].tolist() == rows.time.tolist()
    assert table["rho"].tolist() == pytest.approx(rows.rho.tolist())


@pytest.mark.parametrize(
    ("name", "keywords", "words"),
    [
        (
            "spectrum",
            {"points": np.int64(16), "delay": 31.25 * u.ns},
            "--points 16 --delay 31.25ns",
        ),
        ("fringe", {"max_delay": timedelta(microseconds=2)}, "--max-delay 2us"),
    ],
)
def test_spectrum_and_fringe_are_their_commands(qcorr, name, keywords, words):
    table = getattr(qcorr_cli, name)(Path(data.SAMPLE_VDIF), pairs=(2, 3), **keywords)
    run = qcorr(name, data.SAMPLE_VDIF, "--pairs 2:3", words)
    assert table.colnames == run.rows.columns.tolist()
    for column in ("n", "amp", "phase"):
        assert table[column].tolist() == pytest.approx(run.rows[column].tolist(), nan_ok=True)
    if name == "fringe":
        assert table.meta["advice"] and all(line in run.err for line in table.meta["advice"])


def test_info_is_the_command(qcorr):
    report = qcorr_cli.info(data.SAMPLE_VDIF, duration=TimeDelta(0.5 * u.ms))
    assert report == json.loads(qcorr("info --json --duration 0.5ms", data.SAMPLE_VDIF).out)
    with pytest.raises(TypeError, match=r"info\(\) got an unexpected keyword argument 'pairs'"):
        qcorr_cli.info(data.SAMPLE_VDIF, pairs="all")


def test_the_process_is_left_as_it_was(monkeypatch):
    def state():
        numbers = signal_module.SIGINT, signal_module.SIGTERM, signal_module.SIGALRM
        handlers = [signal_module.getsignal(number) for number in numbers]
        levels = logging.root.manager.disable, logging.root.level
        return handlers, levels, sys.getswitchinterval(), gc.get_threshold(), dict(os.environ)

    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    before = state()
    qcorr_cli.correlate(data.SAMPLE_VDIF)
    assert state() == before


def test_estimates_take_values_as_the_other_functions_do():
    x, y = correlated(np.random.default_rng(0), 2000, 0.8)
    expected = estimate(x[1:], y[1:], bits=2, threshold=0.7).rho
    first = np.arange(2000) == 0
    for masked in (Masked(x * u.V, first), MaskedColumn(x, mask=first, unit="V")):
        assert estimate(masked, list(y), bits="2", threshold=70 * u.percent).rho == expected
    bound = qcorr_cli.cramer_rao_bound
    assert bound([50] * u.percent, np.int32(100), bits=2.0) == pytest.approx(bound(0.5) / 10)
    assert bound(0.5, bits=None) == pytest.approx(0.75)


def test_notes_are_warnings_and_errors_are_exceptions():
    with pytest.warns(QcorrWarning, match="--ref-time") as warned:
        qcorr_cli.correlate(data.SAMPLE_MARK5B, format="Mark5B-512-8-2", pairs=(0, 1))
    assert warned[0].filename == __file__
    with pytest.raises(QcorrError, match="no such file"):
        qcorr_cli.correlate("missing")
    with pytest.raises(TypeError, match="colour"):
        qcorr_cli.correlate(data.SAMPLE_VDIF, colour=1)


@pytest.mark.parametrize(
    ("name", "x", "y", "row"), [("VDIF", 2, 3, 1), ("VDIF", 4, 5, 2), ("MEERKAT_DADA", 0, 1, 0)]
)
def test_decoded_samples_are_levels(name, x, y, row):
    path = getattr(data, f"SAMPLE_{name}")
    with baseband.open(path) as stream:
        samples = stream.read()
    estimated, expected = estimate(samples[:, x], samples[:, y]), qcorr_cli.correlate(path)[row]
    assert (estimated.rho, estimated.rho_err) == (
        pytest.approx(expected["rho"], abs=1e-6),
        pytest.approx(expected["rho_err"], rel=0.06),
    )


def test_unquantized_floats():
    x, y = correlated(np.random.default_rng(0), 20000, 0.8)
    assert estimate(3 * x + 1, y).rho == pytest.approx(np.corrcoef(x, y)[0, 1])
    assert estimate(x, y, estimator="covariance").rho == pytest.approx(np.mean(x * y))
    rq = estimate(x, y, estimator="rq")
    roots = np.roots([1, -np.mean(x * y), np.mean(x * x + y * y) - 1, -np.mean(x * y)])
    assert (
        rq.rho == pytest.approx(roots[roots.imag == 0][0].real) == estimate(x, y, sigma="known").rho
    )
    assert (rq.rho_err, rq.rho_crb) == pytest.approx([0.36 / np.sqrt(1.64 * 20000)] * 2, rel=0.04)
    assert estimate(2 * x, y, estimator="rq").flags == ("levels",)
    assert estimate(x, y, bits=1).rho == pytest.approx(
        np.sin(np.pi / 2 * np.mean(np.sign(x * y))), abs=2e-3
    )
    assert estimate(x, y, bits=2, threshold=0.7).threshold_x == pytest.approx(0.7, abs=0.02)


def test_coloured_complex_and_masked_series():
    x, y = signal.lfilter(
        [1], [1, -0.8], correlated(np.random.default_rng(1), 200000, 0.3 + 0.4j, True)
    )
    x[:1000] = np.nan
    estimated = estimate(x, y)
    assert (estimated.n, estimated.flags) == (199000, ("lost",))
    assert (estimated.rho, estimated.rho_imag) == pytest.approx((0.3, 0.4), abs=0.01)
    assert estimated.rho_err == pytest.approx(np.sqrt(0.91 * 0.75 / 398000 * 1.64 / 0.36), rel=0.05)


@pytest.mark.parametrize(
    "call",
    [
        lambda: estimate([1, 2], [1, 2, 3]),
        lambda: estimate([], []),
        lambda: estimate(["a"], ["b"]),
        lambda: estimate([1.0], [1.0], estimator="best"),
        lambda: qcorr_cli.estimate_table([[1, -1], [1, 1]]),
        lambda: qcorr_cli.estimate_table([1, 2]),
        lambda: qcorr_cli.estimate_table([[1, 2], [3]]),
        lambda: qcorr_cli.estimate_table(np.ma.masked_equal([[1, 2], [3, 4]], 4)),
        lambda: estimate([1.0], [1.0], bits=2.5),
        lambda: estimate([1.0], [1.0], threshold=1 * u.V),
        lambda: qcorr_cli.cramer_rao_bound(1.1),
        lambda: qcorr_cli.cramer_rao_bound(0.5j),
        lambda: qcorr_cli.cramer_rao_bound(0.5 * u.s),
        lambda: qcorr_cli.cramer_rao_bound(0.5, n=1 * u.s),
        lambda: qcorr_cli.correlate(None),
        lambda: qcorr_cli.correlate("a\0b"),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(QcorrError):
        call()


def test_pairs_are_any_iterable_and_never_regrouped():
    rows = qcorr_cli.correlate(data.SAMPLE_VDIF, pairs=zip([0, 2], [1, 3], strict=True))
    assert (rows["x"].tolist(), rows["y"].tolist()) == ([0, 2], [1, 3])
    with pytest.raises(ValueError, match="too many values"):
        qcorr_cli.correlate(data.SAMPLE_VDIF, pairs=[(0, 1, 2), (3, 4, 5)])


def test_one_pair_and_series_with_units():
    rows = qcorr_cli.correlate(data.SAMPLE_VDIF, pairs=(2, 3))
    assert (rows["x"].tolist(), rows["y"].tolist()) == ([2], [3])
    x, y = np.random.default_rng(0).standard_normal((2, 500))
    assert qcorr_cli.estimate(x * u.V, y * u.V).rho == pytest.approx(np.corrcoef(x, y)[0, 1])
