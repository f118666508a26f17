import json
from pathlib import Path

import astropy.units as u
import baseband
import numpy as np
import pytest
from baseband import data
from scipy import signal

from benchmarks import fuzz
from qcorr_cli.commands import simulate
from tests.support import VGOS, correlated, make_vdif, needs_vgos, quantize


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


def report(qcorr, *arguments):
    return json.loads(qcorr("info", *arguments, "--json").out)


def test_info_on_the_sample(qcorr):
    found = report(qcorr, data.SAMPLE_VDIF)
    expected = {
        "format_string": "VDIF_5000-512-8-2",
        "start": "2014-06-16T05:56:07",
        "duration": 0.00125,
        "sample_rate": 32e6,
        "threads": list(range(8)),
        "damage": "",
        "pairs": "0:1,2:3",
    }
    assert {key: found[key] for key in expected} == expected
    assert found["streams"][0]["shares"] == pytest.approx(
        np.array([6924, 13044, 13028, 7004]) / 40000
    )
    text = qcorr("info", data.SAMPLE_VDIF).out
    assert (
        "--pairs 0:1,2:3" in text
        and max(len(line) for line in text.splitlines() if "sample.vdif" not in line) < 80
    )


def test_info_gives_verdicts_and_losses(qcorr, tmp_path):
    random = np.random.default_rng(0)
    values = np.vstack([correlated(random, 96000, 0.5 * (i == 0)) for i in range(4)])[
        [0, 2, 3, 4, 5, 1, 6, 7]
    ]
    values[1:5] = values[1:5] * [[0], [3], [0.3], [1]] + [[0], [0], [0], [0.5]]
    values[6] += 0.2 * np.sin(2 * np.pi * np.arange(96000) / 8)
    made = make_vdif(quantize(values, 2), channels=4, payload=800)
    made.frames[50][0], made.frames[70][1] = (
        b"",
        made.frames[70][1][:3] + b"\x80" + made.frames[70][1][4:],
    )
    found = report(qcorr, made.write(tmp_path / "a"))
    streams = found["streams"]
    assert [s["verdict"] for s in streams] == [
        "ok",
        "dead",
        "too strong",
        "too weak",
        "offset",
        "ok",
        "tones",
        "ok",
    ]
    assert (streams[2]["threshold"], streams[4]["offset"]) == pytest.approx(
        (0.9815 / 3, 0.5), abs=0.01
    )
    assert (streams[6]["lines"], found["pairs"]) == ([2000], "0:5")
    assert {cause: n for cause, n in found["lost_frames"].items() if n} == {
        "missing": 1,
        "invalid": 1,
    }


@pytest.mark.parametrize(
    "name", ["VLBI_VDIF", "AROCHIME_VDIF", "BPS1_VDIF", "MARK4", "DADA", "PUPPI"]
)
def test_info_on_other_samples(qcorr, name):
    found = report(qcorr, getattr(data, f"SAMPLE_{name}"))
    assert all(stream["n"] > 0 for stream in found["streams"])
    assert found["format"] in qcorr("info", getattr(data, f"SAMPLE_{name}")).out


@needs_vgos
def test_info_finds_the_vgos_polarizations(qcorr):
    assert "32:40" in report(qcorr, VGOS / "vgos_k2.vdif")["pairs"].split(",")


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


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_mutated_recordings_end_in_a_result_or_a_refusal(tmp_path, first):
    sources = fuzz.originals()
    assert {fuzz.attempt(seed, sources, tmp_path) for seed in range(first, first + 100)} == {
        "done",
        "refused",
    }
