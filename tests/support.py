"""Recordings and signals made without qcorr, and ways to look at what qcorr makes of them."""

import struct
import sys
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pytest

from qcorr_cli.correlator.configuration import configure_correlator
from qcorr_cli.correlator.pipeline import correlate_batches
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.observation_setup import observe
from qcorr_cli.options.declarations import ReadingOptions, SelectionOptions, WorkerOptions
from qcorr_cli.options.parsing import make_request

ROOT = Path(__file__).parent.parent
VGOS = ROOT.parent / "shared" / "recordings"
needs_vgos = pytest.mark.skipif(
    not VGOS.exists(), reason="the VGOS recordings are not beside the repo"
)
QCORR = [sys.executable, "-m", "qcorr_cli"]
FILL = struct.pack("<I", 0x11223344)
STEPS = {1: 1.0, 2: 0.9815, 4: 0.3199, 8: 0.02958}
EFFICIENCIES = {1: 2 / np.pi, 2: 0.8825, 4: 0.9885, 8: 1.0}
"""The share of a weak correlation's signal-to-noise ratio that survives quantization."""


def quantize(values, bits, step=None):
    """Real (..., n) or complex values as (..., n_parts, n) levels."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    codes = np.floor(np.stack(parts, -2) / (step or STEPS[bits])) + 2 ** (bits - 1)
    return np.clip(codes, 0, 2**bits - 1).astype(np.uint8)


def noise(random, shape, is_complex=False):
    values = random.standard_normal(shape)
    return values + 1j * random.standard_normal(shape) if is_complex else values


def correlated(random, n, rho, is_complex=False):
    x, own = noise(random, (2, n), is_complex)
    return np.stack([x, np.conj(rho) * x + np.sqrt(1 - abs(rho) ** 2) * own])


def radiometer_error(n, rho=0.0, bits=2, is_complex=False, band_share=1.0):
    """The error of ρ from n samples of Gaussian noise that fills `band_share` of the band.

    It is √(1 − η²|ρ|²) / (η √N), for N independent real values and an efficiency η. That is the
    error across ρ's direction if quantization only adds noise. Along ρ the error is smaller.
    """
    efficiency, n_values = EFFICIENCIES[bits], n * (1 + is_complex) * band_share
    return np.sqrt((1 - np.abs(efficiency * rho) ** 2) / n_values) / efficiency


def real_rho_error(n, rho, bits=2):
    """A ceiling on the error of a real ρ from white noise, which stays close as |ρ| nears 1.

    Finer levels do no worse than the signs alone, whose error follows from the arcsine law.
    """
    of_signs = np.sqrt((1 - rho**2) * (np.pi**2 / 4 - np.arcsin(rho) ** 2) / n)
    return np.minimum(of_signs, radiometer_error(n, rho, bits))


def assert_not_inflated(errors, expected, margin=1.2):
    """Bound error bars by a closed form. A test in units of inflated ones would pass anything."""
    ratios = np.asarray(errors) / np.asarray(expected)
    assert np.all(ratios < margin), f"error bars are up to {ratios.max():.2f} times those expected"


def _packed(codes, bits):
    planes = codes.reshape(-1, 1) >> np.arange(bits, dtype=np.uint8) & 1
    return np.packbits(planes, bitorder="little").tobytes()


def vdif_header(second, number, thread, payload, channels, bits, is_complex, extended, epoch=40):
    """From the field table of the VDIF specification. `extended` is words 4–7, or None."""
    length = payload + (16 if extended is None else 32)
    words = [
        second | (extended is None) << 30,
        epoch << 24 | number,
        1 << 29 | (channels.bit_length() - 1) << 24 | length // 8,
        is_complex << 31 | (bits - 1) << 26 | thread << 16 | 0x5465,
    ]
    return struct.pack(f"<{4 + len(extended or ())}I", *words, *(extended or ()))


@dataclass
class Made:
    """A recording in pieces: `frames[slot][thread]`, and the levels (n_streams, n_parts, n)."""

    frames: list
    levels: np.ndarray
    valid: np.ndarray
    frame_samples: int
    bits: int

    def flat(self):
        return [frame for slot in self.frames for frame in slot]

    def lose(self, slot, thread=0, samples=slice(None), channels=slice(None)):
        """Expect these samples to be missing from the tables."""
        per_thread = self.valid.reshape(
            len(self.frames[0]), -1, len(self.frames), self.frame_samples
        )
        per_thread[thread, channels, slot, samples] = False

    def write(self, path, frames=None):
        path.write_bytes(b"".join(self.flat() if frames is None else frames))
        return path

    def expected(self, pairs, other=None, part=slice(None), other_part=None):
        other, other_part = other or self, other_part or part
        found = []
        for i, j in pairs:
            valid = self.valid[i, part] & other.valid[j, other_part]
            x, y = self.levels[i][:, part][:, valid], other.levels[j][:, other_part][:, valid]
            found.append(count_table(x, y, 2**self.bits, 2**other.bits))
        return np.array(found)


def count_table(x, y, n_x, n_y):
    parts = [(0, 0), (1, 1), (1, 0), (0, 1)][: len(x) ** 2]
    tables = np.zeros((len(parts), n_x, n_y), int)
    for table, (a, b) in zip(tables, parts, strict=True):
        np.add.at(table, (x[a], y[b]), 1)
    return tables


def make_vdif(
    levels=None,
    *,
    slots=60,
    threads=(0, 1),
    channels=1,
    bits=2,
    is_complex=False,
    payload=200,
    per_second=20,
    first=0,
    second=1000,
    epoch=40,
    extended=(0, 0, 0, 0),
    seed=0,
):
    frame_samples = payload * 8 // (channels * bits * (1 + is_complex))
    if levels is None:
        shape = len(threads) * channels, slots * frame_samples
        levels = quantize(noise(np.random.default_rng(seed), shape, is_complex), bits)
    slots = levels.shape[-1] // frame_samples
    levels = levels[..., : slots * frame_samples]
    cut = levels.reshape(len(threads), -1, slots, frame_samples).transpose(2, 0, 3, 1)
    data, shape = _packed(cut, bits), (payload, channels, bits, is_complex, extended, epoch)
    frames = [
        [
            vdif_header(
                second + (first + slot) // per_second, (first + slot) % per_second, thread, *shape
            )
            + data[(slot * len(threads) + index) * payload :][:payload]
            for index, thread in enumerate(threads)
        ]
        for slot in range(slots)
    ]
    return Made(frames, levels, np.ones(levels.shape[::2], bool), frame_samples, bits)


def make_mark5b(
    path, *, slots=12, channels=8, bits=2, per_second=4, time="2020-01-01T00:16:40", seed=0
):
    """Written by baseband, and cut into frames again."""
    import astropy.units as u
    from astropy.time import Time
    from baseband import mark5b

    frame_samples = 80000 // (channels * bits)
    levels = quantize(noise(np.random.default_rng(seed), (channels, slots * frame_samples)), bits)
    values = np.array([-1.0, 1] if bits == 1 else [-3.3, -1, 1, 3.3])[levels[:, 0].T]
    rate = per_second * frame_samples * u.Hz
    with mark5b.open(
        path, "ws", sample_rate=rate, nchan=channels, bps=bits, time=Time(time), squeeze=False
    ) as out:
        out.write(values)
    data = path.read_bytes()
    frames = [[data[at : at + 10016]] for at in range(0, len(data), 10016)]
    return Made(frames, levels, np.ones(levels.shape[::2], bool), frame_samples, bits)


def write_pair(folder, x, y, bits=2, rate=32_000_000, step=None, names="ab"):
    """One-channel VDIF files with the rate in their headers; x and y may be (n_channels, n)."""
    paths = []
    for name, values in zip(names, (x, y), strict=True):
        values, is_complex = np.atleast_2d(values), np.iscomplexobj(values)
        payload = 1000 * len(values) * (1 + is_complex) * max(bits // 4, 1)
        frame_samples = payload * 8 // (len(values) * bits * (1 + is_complex))
        made = make_vdif(
            quantize(values, bits, step),
            threads=(0,),
            channels=len(values),
            bits=bits,
            is_complex=is_complex,
            payload=payload,
            per_second=rate // frame_samples,
            extended=(1 << 24 | rate // (1000 if is_complex else 2000), 0xACABFEED, 0, 0),
        )
        paths.append(made.write(folder / f"{name}.vdif"))
    return paths


class Notes(Reporter):
    def __init__(self):
        self.text = ""

    def note(self, text):
        self.text += text + "\n"


def count(*paths, reporter=None, **options):
    """qcorr's tables, (n_rows, n_pairs, 1 or 4, n_x_levels, n_y_levels)."""
    reporter = reporter or Notes()
    options = {"integration": "all", "workers": 1} | options
    reading, selection, running = (
        group(**{f.name: options.pop(f.name) for f in fields(group) if f.name in options})
        for group in (ReadingOptions, SelectionOptions, WorkerOptions)
    )
    assert not options
    request = make_request([str(path) for path in paths], reading, selection, running)
    observation = observe(request, reporter)
    batches = correlate_batches(observation, configure_correlator(observation, reporter), reporter)
    return np.concatenate([batch.accumulation.tables for batch in batches]).astype(int)
