"""Test that an integration of 2²¹ samples or more gives the same row however it is reached."""

import os
import threading

import numpy as np
import pytest
from scipy import fft

from qcorr_cli.correlator import configuration
from tests.support import correlated, quantize, vdif_header

RATE, FRAME_SAMPLES, N = 32_000_000, 4000, 2_100_000
COMMANDS = {
    "correlate": ["rho", "rho_err", "rho_crb"],
    "correlate --remove tones,bursts": ["rho", "rho_err"],
    "correlate --delay 330ns --fringe-rate 2kHz": ["rho", "rho_err", "rho_imag", "rho_imag_err"],
    "correlate --sigma-window 4000samples": ["rho", "rho_err"],
    "spectrum --points 16": ["rho", "rho_err", "power_x"],
    "fringe --max-delay 1us --max-rate 200": ["delay", "amp", "amp_err", "snr", "false_alarm"],
}


def random_integration(random):
    """Noise with a random band, and by chance a carrier, radar and a noise diode."""
    time, values = np.arange(N), correlated(random, N, random.choice([0.02, 0.3, 0.7]))
    slope = random.uniform(0, 0.9)
    values = (values + slope * np.roll(values, 1, axis=1)) / np.hypot(1, slope)
    has_carrier, has_radar, has_diode = random.random(3) < 0.5
    values *= 1 + 0.2 * has_diode * (time % 100_000 < 50_000)
    values += 0.2 * has_carrier * np.cos(random.uniform(0.3, 3) * time)
    return values + 30 * has_radar * np.cos(time) * (time % 32_007 < 96)


def write(path, levels, n_channels, kept):
    """Write 2-bit VDIF whose first two channels hold `levels`, and the others random ones."""
    if n_channels == 2:
        codes = levels[0] | levels[1] << 2
        data = codes[::2] | codes[1::2] << 4
    else:
        data = np.random.default_rng(0).integers(256, size=(levels.shape[1], 16), dtype=np.uint8)
        data[:, 0] = data[:, 0] & 0xF0 | levels[0] | levels[1] << 2
    payloads = data.reshape(levels.shape[1] // FRAME_SAMPLES, -1)
    extended = 1 << 24 | RATE // 2000, 0xACABFEED, 0, 0
    with path.open("wb") as file:
        for number, payload in enumerate(payloads):
            header = vdif_header(1000, number, 0, len(payload), n_channels, 2, False, extended)
            file.write((header + payload.tobytes()) * bool(kept[number]))
    return path


@pytest.mark.parametrize(
    ("seed", "command"),
    [
        pytest.param(seed, command, marks=[pytest.mark.slow] * (seed > 0))
        for seed, command in enumerate(2 * list(COMMANDS))
    ],
)
def test_a_row_depends_on_its_own_samples_alone(qcorr, tmp_path, seed, command):
    random, n_frames = np.random.default_rng(seed), N // FRAME_SAMPLES
    levels = quantize(np.hstack([random_integration(random) for _ in range(2)]), 2)[:, 0]
    kept = random.random(2 * n_frames) > 0.004 * (seed % 2)
    kept[[0, n_frames, -1]] = True
    narrow, wide = (write(tmp_path / f"{n}.vdif", levels, n, kept) for n in (2, 64))
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[narrow.read_bytes()], daemon=True).start()

    def last_row(*words):
        rows = qcorr(command, f"--integration {N}samples", *words).rows
        return rows[(rows.time == rows.time.max()) & (rows.x == 0) & (rows.y == 1)]

    expected, columns = last_row(narrow, "--pairs 0:1"), COMMANDS[command]
    ways = {
        "from a pipe": (pipe, "--pairs 0:1"),
        "among 64 streams": (wide, "--pairs 0:1"),
        "among other pairs": (wide, "--pairs 5:9,0:1,0:7"),
        "by --start": (narrow, f"--pairs 0:1 --start {N}samples"),
    }
    for way, words in ways.items():
        row = last_row(*words)
        assert row["flags"].tolist() == expected["flags"].tolist(), way
        # Small and large jobs use different FFT libraries, which round differently in float32.
        scale = expected[columns].abs().max().to_numpy() + 1e-300
        differences = np.abs(row[columns].to_numpy() - expected[columns].to_numpy()) / scale
        assert row.n.tolist() == expected.n.tolist() and differences.max() < 1e-5, way


@pytest.mark.parametrize("seed", range(4))
def test_a_long_chunk_gives_the_row_of_the_shorter_ones(qcorr, tmp_path, monkeypatch, seed):
    """A recording of few streams is counted in longer chunks. Both lengths are scaled down here."""
    random = np.random.default_rng(seed)
    values = random_integration(random)
    if seed % 2:  # a maser that comes on half way
        line = fft.irfft(
            fft.rfft(random.standard_normal(N)) * (np.arange(N // 2 + 1) // 700 == 500)
        )
        values += 0.3 * line / line.std() * (np.arange(N) > N / 2)
    path = write(tmp_path / "a.vdif", quantize(values, 2)[:, 0], 2, np.ones(N // FRAME_SAMPLES))
    monkeypatch.setattr(configuration, "MAX_CHUNK_SAMPLES", N // 4)
    whole = qcorr("correlate", path, "--keep-tones" * (seed == 1)).rows
    monkeypatch.setattr(configuration, "_MAX_JOINED_CHUNKS", 1)
    parts = qcorr("correlate", path, "--keep-tones" * (seed == 1)).rows
    assert (whole["flags"][0], whole.rho[0]) == (parts["flags"][0], parts.rho[0])
    assert whole.rho_err[0] == pytest.approx(parts.rho_err[0], rel=1e-5)
