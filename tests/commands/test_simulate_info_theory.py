from pathlib import Path

import astropy.units as u
import baseband
import numpy as np
import pytest
from scipy import signal

from qcorr_cli.commands import simulate
from tests.support import correlated, quantize


@pytest.mark.parametrize(
    ("layout", "pairs"),
    [("", (0, 1, 2, 3)), ("--threads 2", (0, 2, 1, 3)), ("--threads 4 --complex", (0, 1, 2, 3))],
)
def test_baseband_reads_what_was_simulated(qcorr, layout, pairs):
    qcorr("simulate a.vdif --bits 8 --rho 0.2,-0.7 --start 2021-02-03T04:05:06", layout)
    with baseband.open("a.vdif") as stream:
        assert (stream.start_time.isot[:23], stream.sample_rate) == (
            "2021-02-03T04:05:06.000",
            32 * u.MHz,
        )
        matrix = np.corrcoef(stream.read().reshape(320000, 4).T).real
    assert matrix[pairs[::2], pairs[1::2]] == pytest.approx([0.2, -0.7], abs=0.006)


def test_simulated_delay_rate_band_and_tone(qcorr):
    qcorr(
        "simulate a.vdif b.m5b --rho 0.9 --delay 1us --fringe-rate 2kHz",
        "--bandpass 2MHz:6MHz --tone 11MHz",
    )
    with (
        baseband.open("a.vdif") as a,
        baseband.open("b.m5b", nchan=1, kday=60000, sample_rate=32 * u.MHz) as b,
    ):
        assert a.start_time == b.start_time
        x, y = signal.hilbert(a.read()), signal.hilbert(b.read())
    products = x[:-32] * y[32:].conj() * np.exp(-2j * np.pi * 2e3 * np.arange(32, len(x)) / 32e6)
    assert products.mean() / np.mean(np.abs(x) ** 2) == pytest.approx(0.81, abs=0.03)
    frequency, power = signal.welch(x.real, 32e6, nperseg=1024)
    assert power[(frequency > 2.2e6) & (frequency < 5.8e6)].min() > 10 * np.median(power)
    assert frequency[frequency > 7e6][power[frequency > 7e6].argmax()] == 11e6


def test_the_seed_alone_decides_the_bytes(qcorr, monkeypatch):
    options = "--rho 0.5 --delay 0.1us --delay-rate 1e-5"
    qcorr("simulate a.vdif", options), qcorr("simulate c.vdif --seed 1", options)
    monkeypatch.setattr(simulate, "_VALUES_AT_ONCE", 1)
    qcorr("simulate b.vdif", options)
    assert Path("a.vdif").read_bytes() == Path("b.vdif").read_bytes() != Path("c.vdif").read_bytes()
    qcorr("simulate a.vdif").refused(1, "--overwrite")
    for bad in (
        "--rho 1.5",
        "--rho 0.1,0.2,0.3",
        "--bits 3",
        "--bandpass 5MHz",
        "--tone 99MHz",
        "--format VDIF_8000-512-8-2 --bits 4",
    ):
        qcorr("simulate d.vdif", bad).refused(2)


def test_theory_commands(qcorr):
    noise = qcorr("theory noise --rho 0.9 --sigma known").rows.set_index("estimator")
    assert (noise.n_variance.vanvleck / noise.n_variance.mle, noise.bias.mle) == (
        pytest.approx(13.8, abs=0.05),
        0,
    )
    listed = qcorr("theory noise --rho 0.9 --sigma known --thresholds -0.9815,0,0.9815").rows
    assert listed.n_variance.tolist() == pytest.approx(noise.n_variance.tolist())
    ideal = qcorr("theory noise --unquantized --rho 0.5 --estimator pearson --sigma fit").rows
    assert ideal.n_variance.tolist() == [0.5625]
    best = qcorr("theory quantizer --bits 2 --rho 0,0.9").rows.query("level == 1")
    assert best.threshold.tolist() == pytest.approx([0.9816, 0.9816, 0.71], abs=1e-3)
    assert qcorr("theory figures -o f --trials 20").code == 0
    assert [path.read_bytes()[:4] for path in Path("f").iterdir()] == [b"\x89PNG"] * 3


def test_theory_table(qcorr):
    one_bit = qcorr("theory table --bits 1 --samples 6").rows
    assert one_bit.rho.tolist() == pytest.approx(
        np.sin(np.pi / 2 * (one_bit.n_0_0 - one_bit.n_0_1) / 6).tolist(), abs=1e-6
    )
    table = qcorr("theory table --samples 5").rows
    assert len(table) == 252
    # Look simulated partitions up in the table, and compare with its exact bias and noise.
    x, y = quantize(correlated(np.random.default_rng(0), 500_000, 0.6), 2)[:, 0].astype(int)
    classes = np.min([4 * x + y, 4 * y + x, 15 - 4 * x - y, 15 - 4 * y - x], axis=0).reshape(-1, 5)
    keys = {f"n_{c // 4}_{c % 4}": (classes == c).sum(axis=1) for c in np.unique(classes)}
    estimates = type(table)(keys).merge(table).rho
    exact = qcorr("theory table --samples 5 --rho 0.6").rows.iloc[0]
    assert (estimates.mean() - 0.6, 5 * estimates.var()) == pytest.approx(
        (exact.bias, exact.n_variance), rel=0.07
    )
    qcorr("theory table --samples 200").refused(2, "2,872,408,791")
