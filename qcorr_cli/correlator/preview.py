"""A preview: the spectra of a bounded stretch, which serve the rows that follow it.

Bandpasses and narrow lines are steady, so far more data than a short row can show them. They give
the errors of weak correlations, the lines to flag or remove, and the engine that suits each pair.

Take a preview at the start of a job, and again now and then, for the spans that follow.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from qcorr_cli.arrays import BoolArray, ComplexArray, IntArray, RealArray, ratio
from qcorr_cli.checks.bursts import loud_counts, saturation_shift
from qcorr_cli.checks.tones import (
    FEWEST_BLOCKS,
    PairLines,
    StreamSpectrum,
    band_bins,
    baseline_of,
    find_lines,
    hann,
    measure_lines,
    moved,
    resolution_for,
    widened,
)
from qcorr_cli.correlator.band_average import WindowLoss
from qcorr_cli.correlator.chunk_loading import Loader
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.correlator.decoding import Weights
from qcorr_cli.correlator.kernels import lag_products_reference
from qcorr_cli.delay.polynomials import DelayPolynomial
from qcorr_cli.errors import QcorrError
from qcorr_cli.frequency_band import Band
from qcorr_cli.observation.chunks import Chunk
from qcorr_cli.stats.sampler_levels import Method, is_dead

_USABLE_SHARE = 0.9
"""Of a block's samples that must be valid. The gaps spread a tenth of a line's power at most."""
_WINDOWS = ((lag_products_reference.N_LAGS, 0.015), (256, 0.015), (1024, 0.015), (4096, np.inf))
"""Lags, and the most that they may lose. The loss is corrected as if the coherence were even across
the band, and should that be out by a fifth, ρ is still within 0.3%."""
TRANSFORMED_LAGS = _WINDOWS[1][0]


@dataclass(frozen=True)
class PreviewSamples:
    """The samples of one side that a preview sees."""

    levels: IntArray
    """(n_streams, n_parts, n)."""
    valid: BoolArray
    """(n_streams, n)."""
    n_levels: int


@dataclass(frozen=True)
class PreviewEffects:
    """All that the judge of a row needs of a preview. Each is (…, n_pairs)."""

    serial: RealArray
    """What the bandpasses alone do to the variance of a weak correlation."""
    cross: ComplexArray
    shared_powers: RealArray
    """(2, n_pairs)."""
    form: ComplexArray
    """(4, n_pairs). This, the two before and the next are as in `Lines`."""
    coherence_time: RealArray
    saturation: RealArray
    """As in `PairPreview`."""

    @classmethod
    def of(cls, pairs: "list[PairPreview]") -> "PreviewEffects":
        n = len(pairs)
        found = cls(
            serial=np.array([each.continuum_noise[0] for each in pairs]),
            cross=np.zeros(n, complex),
            shared_powers=np.zeros((2, n)),
            form=np.zeros((4, n), complex),
            coherence_time=np.zeros(n),
            saturation=np.array([each.saturation for each in pairs]),
        )
        for pair, own in enumerate(each.lines for each in pairs):
            if own:
                found.cross[pair], found.shared_powers[:, pair] = own.cross, own.shared_powers
                found.form[:, pair], found.coherence_time[pair] = own.form, own.coherence_time
        return found


@dataclass(frozen=True)
class PairPreview:
    """P is a spectrum of the quantized samples with a mean of 1, and ν is in turns per sample."""

    noise: RealArray
    """The mean of ν^j P_x P_y over the band, for j = 0, 1, 2. A line times a line is left out."""
    continuum_noise: RealArray
    """The same without any line."""
    breadth: RealArray
    """The mean of ν^j √(P_x P_y)."""
    losses: tuple[WindowLoss, WindowLoss] | None
    """Of the fewest lags that serve; and of the fewest that are worth a transform."""
    lines: PairLines | None
    saturation: float
    """The most that recurring bursts in both inputs add to ρ."""
    is_measured: bool
    """Otherwise there were too few samples, and the band is taken as flat."""


def take_preview(
    sides: tuple[PreviewSamples, PreviewSamples],
    pairs: IntArray,
    polynomials: list[DelayPolynomial],
    place: tuple[int, int],
    band: Band,
    method: Method,
    with_windows: bool,
) -> list[PairPreview]:
    """`pairs` index the excerpts' streams; `place` is x's first position, and y's shift from it."""
    size = resolution_for(sides[0].valid.shape[1])
    x_spectra, y_spectra = (_spectra(side, size, method) for side in sides)
    x_loud, y_loud = ([loud_counts(own.blocks) for own in side] for side in (x_spectra, y_spectra))
    bins, frequencies = band_bins(size, band)
    weights = np.ones(len(bins))
    weights[[0, -1]] = 0.5
    moments = (weights / weights.sum())[:, None] * frequencies[:, None] ** np.arange(3)
    found = []
    for (i, j), polynomial in zip(pairs.tolist(), polynomials, strict=True):
        x, y = x_spectra[i], _conjugated(y_spectra[j]) if polynomial.conjugate else y_spectra[j]
        n_raised = round(float(polynomial.frequency_at(sum(place))) * size)
        x_power, x_floor = _with_and_without_lines(x)[:, bins]
        y_power, y_floor = moved(_with_and_without_lines(y), n_raised, band)[:, bins]
        lines = None
        if x.lines.any() or y.lines.any():
            lines = measure_lines(x, y, polynomial, *place, band)
        losses = None
        if with_windows:
            # Quantization adds a floor of noise that the two sides do not share.
            shape = np.sqrt(
                np.maximum(x_power - 1 + x.gain**2, 1e-6)
                * np.maximum(y_power - 1 + y.gain**2, 1e-6)
            )
            losses = _losses(shape, band)
        noise = x_power * y_power - (x_power - x_floor) * (y_power - y_floor)
        saturation = saturation_shift((x.blocks, y.blocks), (x_loud[i], y_loud[j]))
        found.append(
            PairPreview(
                noise=noise @ moments,
                continuum_noise=x_floor * y_floor @ moments,
                breadth=np.sqrt(x_power * y_power) @ moments,
                losses=losses,
                lines=lines,
                saturation=saturation / max(x.gain * y.gain, 0.5),
                is_measured=bool(min(x.usable.sum(), y.usable.sum()) >= FEWEST_BLOCKS),
            )
        )
    return found


def _losses(shape: RealArray, band: Band) -> tuple[WindowLoss, WindowLoss]:
    serving = (
        loss
        for n_lags, most in _WINDOWS
        if (loss := WindowLoss.of(shape, n_lags, band)).worst < most
    )
    shortest = next(serving)
    return shortest, shortest if shortest.n_lags >= TRANSFORMED_LAGS else next(serving)


def _with_and_without_lines(spectrum: StreamSpectrum) -> RealArray:
    if not spectrum.lines.any():
        return np.stack([spectrum.power, spectrum.power])
    in_line = widened(spectrum.lines, 1)
    return np.stack([spectrum.power, np.where(in_line, spectrum.baseline, spectrum.power)])


def _conjugated(own: StreamSpectrum) -> StreamSpectrum:
    mirror = -np.arange(len(own.power))
    by_bin = own.power[mirror], own.baseline[mirror], own.lines[mirror]
    return StreamSpectrum(own.blocks.conj(), own.usable, *by_bin, own.gain)


def _spectra(side: PreviewSamples, size: int, method: Method) -> list[StreamSpectrum]:
    n_streams, n_parts, n = side.levels.shape
    n_blocks = n // size
    valid = side.valid[:, : n_blocks * size]
    levels = side.levels[..., : n_blocks * size]
    counts = np.array(
        [
            [
                np.bincount(part if ok.all() else part[ok], minlength=side.n_levels)
                for part in stream
            ]
            for stream, ok in zip(levels, valid, strict=True)
        ]
    )
    columns = counts.reshape(-1, side.n_levels).T
    weights = Weights.choose(columns, method)
    # The streams pass for the parts of one.
    scale = weights.scale(counts.reshape(1, -1, side.n_levels))
    centred = (weights.by_recorded_level - scale.means[0]).T.reshape(counts.shape)
    variances = ratio((counts * centred**2).sum(axis=(1, 2)), counts[:, 0].sum(axis=1))
    tables = ratio(centred, np.sqrt(variances)[:, None, None]).astype(np.float32)
    gains = scale.part_gains[0].reshape(n_streams, n_parts).mean(axis=1)

    usable = valid.reshape(n_streams, n_blocks, size).mean(axis=-1) >= _USABLE_SHARE
    usable &= ~is_dead(columns).reshape(n_streams, n_parts).any(axis=1, keepdims=True)
    usable &= usable.sum(axis=1, keepdims=True) >= FEWEST_BLOCKS
    values = np.empty((n_streams, n_blocks * size, n_parts), np.float32)
    power = np.ones((n_streams, size))
    blocks = values.view(np.complex64 if n_parts == 2 else np.float32)
    blocks = blocks.reshape(n_streams, n_blocks, size)
    for stream in range(n_streams):
        for part in range(n_parts):
            values[stream, :, part] = (
                tables[stream, part].take(levels[stream, part]) * valid[stream]
            )
        if usable[stream].any():
            power[stream] = _power(blocks[stream, usable[stream]])
    baseline = baseline_of(power)
    lines = find_lines(power, usable.sum(axis=1), baseline)
    each = zip(blocks, usable, power, baseline, lines, gains.tolist(), strict=True)
    return [StreamSpectrum(*own) for own in each]


def _power(blocks: RealArray | ComplexArray) -> RealArray:
    """At every frequency of the blocks' transform, with a mean of 1."""
    size, is_complex = blocks.shape[1], np.iscomplexobj(blocks)
    parts = (fft.fft if is_complex else fft.rfft)(blocks * hann(size)).view(np.float32)
    power = np.einsum("bf,bf->f", parts, parts).astype(float).reshape(-1, 2).sum(axis=1)
    if not is_complex:
        power = np.concatenate([power, power[-2:0:-1]])
    return ratio(power, power.mean(), 1.0)


_BYTES_PER_PREVIEW = 1 << 33
"""A preview then costs under 3% of the fastest counting."""
_PLACES_TRIED = 8


@dataclass(frozen=True)
class Preview:
    pairs: list[PairPreview]

    @cached_property
    def effects(self) -> PreviewEffects:
        return PreviewEffects.of(self.pairs)


@dataclass(frozen=True)
class Task:
    chunk: Chunk
    preview: Preview


def with_previews(
    chunks: Iterable[Chunk | None], config: CorrelatorConfig
) -> Iterator[Task | None]:
    """Spans are held back until they fill a preview. None passes through, as for `Runner.map`."""
    held: list[Chunk] = []
    preview, due = Preview([]), 0
    failure = None
    try:
        for chunk in chunks:
            if chunk is None or (chunk.start < due and not held):
                yield Task(chunk, preview) if chunk else None
                continue
            held.append(chunk)
            if chunk.stop - held[0].start >= config.preview_length:
                preview = _preview_of(held, config)
                wait = int(_BYTES_PER_PREVIEW / config.bytes_per_sample)
                # A pair without samples is tried again, ever more seldom.
                is_whole = all(each.is_measured for each in preview.pairs)
                due = chunk.stop + (wait if is_whole else min(wait, chunk.stop))
                ready, held = held, []
                yield from (Task(each, preview) for each in ready)
    except QcorrError as error:
        failure = error  # what was read before it still counts
    if held and not preview.pairs:
        preview = _preview_of(held, config)
    yield from (Task(each, preview) for each in held)
    if failure:
        raise failure


def _preview_of(chunks: list[Chunk], config: CorrelatorConfig) -> Preview:
    """Of the first stretch that is mostly valid, or else of the best."""
    first, end, length = chunks[0].start, chunks[-1].reached, config.preview_length
    last = max(end - length, first)
    starts = np.unique(np.linspace(first, last, _PLACES_TRIED).astype(np.int64)).tolist()
    best_share, best = -1.0, None
    for start in starts:
        found = _excerpts(chunks, range(start, max(min(start + length, end), start + 1)), config)
        if (share := min(float(side.valid.mean()) for side in found[0])) > best_share:
            best_share, best = share, (start, *found)
        if share > 0.5:
            break
    assert best is not None
    start, sides, shift = best
    indices = np.stack(
        [np.unique(side, return_inverse=True)[1] for side in config.layout.grid.pairs.T], axis=1
    )
    polynomials = next(chunk for chunk in reversed(chunks) if chunk.start <= start).polynomials
    wants = config.band, config.method, config.may_need_lags
    return Preview(take_preview(sides, indices, polynomials, (start, shift), *wants))


def _excerpts(
    chunks: list[Chunk], positions: range, config: CorrelatorConfig
) -> tuple[tuple[PreviewSamples, PreviewSamples], int]:
    """x at these positions, y at one whole shift from them, and that shift."""
    polynomial = next(
        chunk for chunk in reversed(chunks) if chunk.start <= positions.start
    ).polynomials[0]
    shift = round(polynomial.shift_at(positions.start))
    streams = [np.unique(side) for side in config.layout.grid.pairs.T]
    x, y = (
        PreviewSamples(
            np.zeros((len(own), coding.n_parts, len(positions)), np.uint8),
            np.zeros((len(own), len(positions)), bool),
            coding.n_levels,
        )
        for own, coding in zip(streams, config.codings, strict=True)
    )
    standing = [replace(polynomial, delay=shift, rate=0, accel=0)]
    for chunk in chunks:
        start, stop = max(chunk.start, positions.start), min(chunk.stop, positions.stop)
        if start >= stop:
            continue
        piece = Loader(replace(chunk, polynomials=standing), config, positions).load(
            range(start, stop), 0
        )
        zeros = chunk.zeros[0], chunk.zeros[1] + shift
        target = slice(start - positions.start, stop - positions.start)
        for side, block, own, zero in zip((x, y), piece.blocks, streams, zeros, strict=True):
            side.levels[..., target] = block.levels(own, zero + start, zero + stop)
            side.valid[:, target] = block.validity(own, zero + start, zero + stop)
    return (x, y), shift
