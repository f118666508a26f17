"""Make large recordings quickly, from a pool of simulated payloads under running headers."""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy import signal

from qcorr_cli.recording.formats.format_strings import FrameLayout
from qcorr_cli.simulation.frame_writer import FrameWriter
from qcorr_cli.stats.ideal_quantizer import OPTIMAL_STEP

EPOCH = 757382405  # 2024-01-01 on qcorr's clock
RHO = 0.3
_POOL_BYTES = 4 << 20


@dataclass(frozen=True)
class Layout:
    shape: FrameLayout
    n_threads: int = 1
    n_stations: int = 1
    sample_rate: int = 32 * 10**6
    damaged: bool = False
    """Half a percent of the frames are lost, and as many swapped with a later one."""
    fringe_turns: int = 0
    """The turns of y's phase in each pool, which give a delay model a fringe to follow."""

    @property
    def n_streams(self) -> int:
        return self.shape.n_channels * self.n_threads

    @property
    def pool_frames(self) -> int:
        return _POOL_BYTES // (self.shape.payload_bytes * self.n_threads * self.n_stations)

    @property
    def fringe_rate(self) -> float:
        pool_samples = self.pool_frames * self.shape.samples_per_frame
        return self.fringe_turns * self.sample_rate / pool_samples

    def pairs(self) -> tuple[slice, slice]:
        """The pairs that `--pairs auto` chooses, among the streams of all stations."""
        n = self.n_streams * self.n_stations
        if 2 in (self.n_stations, self.n_threads):
            return slice(n // 2), slice(n // 2, n)
        return slice(0, n, 2), slice(1, n, 2)


def write(layout: Layout, folder: Path, n_bytes: int) -> list[Path]:
    """Write each station's recording, about `n_bytes` in all, and return their paths."""
    random, shape = np.random.default_rng(0), layout.shape
    n_frames = layout.pool_frames
    size = layout.n_streams * layout.n_stations, 1 + shape.is_complex
    values = random.standard_normal((*size, n_frames * shape.samples_per_frame), np.float32)
    x, y = layout.pairs()
    common = _turned(values[x], layout.fringe_turns) if layout.fringe_turns else values[x]
    values[y] = RHO * common + (1 - RHO**2) ** 0.5 * values[y]
    codes = values / OPTIMAL_STEP[shape.bits] + 2 ** (shape.bits - 1)
    levels = np.clip(codes, 0, 2**shape.bits - 1).astype(np.uint8)

    writer = FrameWriter(shape, Fraction(layout.sample_rate), EPOCH, "Bm")
    paths = [folder / f"station{station}.{n_bytes}" for station in range(layout.n_stations)]
    for path, own in zip(paths, np.split(levels, layout.n_stations), strict=True):
        payloads = writer.payloads(own)
        with path.open("wb") as file:
            for repeat in range(max(n_bytes // _POOL_BYTES, 1)):
                frames = writer.frames(payloads[_frame_order(layout, repeat)], repeat * n_frames)
                file.write(_damage(frames, random) if layout.damaged else frames)
    return paths


def _frame_order(layout: Layout, repeat: int) -> np.ndarray:
    """Shuffle each repeat of the pool, or its period would show as a comb of spectral lines.

    A fringe that turns needs the frames in their order.
    """
    if layout.fringe_turns:
        return np.arange(layout.pool_frames)
    return np.random.default_rng(repeat).permutation(layout.pool_frames)


def _turned(parts: np.ndarray, turns: int) -> np.ndarray:
    """Return the (n_streams, n_parts, n) samples with ⟨x y*⟩ turning `turns` times in all."""
    is_complex, n = parts.shape[1] == 2, parts.shape[2]
    analytic = parts[:, 0] + 1j * parts[:, 1] if is_complex else signal.hilbert(parts[:, 0])
    analytic = analytic * np.exp(-2j * np.pi * turns * np.arange(n) / n)
    return np.stack([analytic.real, analytic.imag][: 1 + is_complex], axis=1)


def _damage(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    order = np.arange(len(frames))
    for index in np.flatnonzero(random.random(len(frames) - 10) < 0.005):
        order[[index, index + 7]] = order[[index + 7, index]]
    return frames[order[random.random(len(frames)) >= 0.005]]
