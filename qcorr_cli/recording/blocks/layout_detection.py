"""Let the samples choose among the layouts that real writers use, where a header leaves it open.

In the right layout each stream is steady, a channel's two polarizations may be correlated, and so
may successive samples. A wrong layout mixes the streams, and loses that structure. So each layout
is scored by twice the log likelihood that those correlations and the streams' own powers gain.
"""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.array_helpers import InexactArray, IntArray, RealArray, ratio
from qcorr_cli.recording.blocks.array_unpacking import ArrayLayout
from qcorr_cli.recording.blocks.block_finding_and_ordering import DataBlock
from qcorr_cli.recording.blocks.coding_detection import codes_of, some_raw_samples
from qcorr_cli.recording.containers.byte_sources import ByteSource

_DECIDING_SIGMAS = 8
"""The standard errors by which one layout must lead, chosen to allow for noise with heavy tails."""
_DECIDING_SHARES = 0.02, 0.2
"""The least lead, as shares of the gains from correlated polarizations and neighbouring channels.

A wrong layout may pass one of those for the other, and the second is only roughly scored.
"""
_CLIP_SIGMAS = 1.5
"""The level at which samples are clipped, so that a burst in all channels cannot decide."""
_LOST_RUN_SAMPLES = 32
"""The length of the runs that are left out if they hold only zero bytes."""
_MIN_ZIGZAG_CHANNELS = 8


@dataclass(frozen=True)
class _Score:
    """The evidence for one layout, in units of χ²."""

    total: float
    margin: float
    """The lead over another layout that neither noise nor the roughness of the score explains."""

    def leads(self, other: "_Score") -> bool:
        """Return True if this layout is clearly the better one."""
        return self.total - other.total > self.margin


def detect_layout(
    source: ByteSource, blocks: list[DataBlock], layouts: list[ArrayLayout], is_signed: bool
) -> tuple[ArrayLayout, list[ArrayLayout]]:
    """Return the layout that the samples of some blocks show, and others that they leave open.

    Of layouts that fit equally well, the first is taken.
    """
    if len(layouts) == 1:
        return layouts[0], []
    # Every layout is shown the same bytes, and none has heaps of more than four samples.
    whole = [replace(block, stop=block.stop - (block.stop - block.origin) % 4) for block in blocks]
    if not (whole := [block for block in whole if block.stop > block.start]):
        return layouts[0], layouts[1:]
    scores = [_score(some_raw_samples(source, own, whole), own, is_signed) for own in layouts]
    best, *others = (
        layout
        for layout, score in zip(layouts, scores, strict=True)
        if not any(other.leads(score) for other in scores)
    )
    return best, others


def _score(raw_samples: IntArray, layout: ArrayLayout, is_signed: bool) -> _Score:
    n_runs = raw_samples.shape[-1] // _LOST_RUN_SAMPLES
    runs = raw_samples[..., : n_runs * _LOST_RUN_SAMPLES]
    runs = runs.reshape(*runs.shape[:2], n_runs, _LOST_RUN_SAMPLES)
    kept = runs[:, :, runs.any(axis=(0, 1, 3))].reshape(*runs.shape[:2], -1)
    if not kept.size:
        return _Score(0, 1)
    values = (codes_of(kept, layout) ^ is_signed << layout.bits - 1).astype(np.float32)
    n = values[0, 0].size
    # Rounding keeps the variance of a stuck stream from being 0.
    overall = values.var(dtype=float) + 1 / 12
    values -= values.mean(axis=-1, keepdims=True)
    powers = np.mean(values**2, axis=(2, 3), dtype=float) + 1 / 12
    limit = (_CLIP_SIGMAS * np.sqrt(powers)).astype(np.float32)[..., None, None]
    values = values.clip(-limit, limit)
    series = values[:, :, 0] if layout.n_parts == 1 else values[:, :, 0] + 1j * values[:, :, 1]
    series *= ratio(1, np.sqrt(np.mean(np.abs(series) ** 2, axis=-1, keepdims=True)))

    serial = sum(_gain(series[..., lag:], series[..., :-lag]) for lag in (1, 2))
    of_polarizations = _gain(series[:-1], series[1:]).sum()
    # Channels that overlap are correlated too, but then an even with an odd as an odd with an even.
    neighbours = _gain(series[:, :-1], series[:, 1:])
    of_neighbours = 2 * min(neighbours[:, ::2].sum(), neighbours[:, 1::2].sum())
    between = n * np.array([of_polarizations, of_neighbours])
    total = n * (np.log(overall / powers).sum() + np.sum(serial)) + between.sum()
    noise = np.sqrt(4 * layout.n_streams * layout.n_parts) * (1 + 2 * np.mean(serial))
    from_noise = np.array([0.5, 1]) * layout.n_streams * layout.n_parts
    margin = _DECIDING_SIGMAS * noise + np.maximum(between - from_noise, 0) @ _DECIDING_SHARES
    return _Score(float(total - _zigzag(powers) ** 2), float(margin))


def _gain(first: InexactArray, second: InexactArray) -> RealArray:
    """Return −log(1 − |ρ|²) for series of unit power along the last axis."""
    rho = np.abs(np.mean(first * second.conj(), axis=-1)).astype(float)
    return -np.log1p(-(np.minimum(rho, 0.999) ** 2))


def _zigzag(powers: RealArray) -> float:
    """Return by how many standard errors the odd channels differ in power from the even ones.

    They do so if two polarizations of unequal gain are read as neighbouring channels.
    """
    if powers.shape[1] < _MIN_ZIGZAG_CHANNELS:
        return 0.0
    levels = np.log(powers)
    excess = levels[:, 1:-1:2] - (levels[:, :-2:2] + levels[:, 2::2]) / 2
    middle = np.median(excess)
    # The floor keeps a few channels that happen to agree from counting for much.
    spread = 1.5 * np.median(np.abs(excess - middle)) + 0.2 * abs(middle)
    return float(ratio(abs(middle), spread) * np.sqrt(excess.size))


def distinct(layouts: list[ArrayLayout]) -> list[ArrayLayout]:
    """Return the layouts without any that reads the same samples as an earlier one."""
    by_effect: dict[object, ArrayLayout] = {}
    for layout in layouts:
        is_plain = layout.n_rows == 1 and not layout.parts_apart
        heap = 0 if is_plain else layout.heap
        by_effect.setdefault((layout.axes, heap, layout.high_first, layout.parts_apart), layout)
    return list(by_effect.values())
