"""Measure bandpasses and narrow lines ahead of the correlator, in a preview of the samples.

A preview is the spectra of a bounded interval. One is taken at the start of a job and again now and
then, and serves the chunks that follow. Bandpasses and lines are steady, so it can use far more
data than a short integration has. It gives the errors of weak correlations, the lines to flag or
remove, and the correlator that suits each pair.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import BoolArray, ComplexArray, IntArray, RealArray, ratio
from qcorr_cli.checks.bursts import loud_counts, saturation_shift
from qcorr_cli.checks.tones import (
    MIN_FFT_BLOCKS,
    PairLines,
    StreamSpectrum,
    band_frequency_bins,
    baseline_of,
    fft_size_for,
    find_lines,
    frequency_shifted,
    hann,
    measure_lines,
    widened,
)
from qcorr_cli.correlator.band_average import LagWindowLoss
from qcorr_cli.correlator.chunk_loading import ChunkLoader
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.correlator.kernels import lag_products_reference
from qcorr_cli.correlator.level_weights_and_decoding import LevelWeights
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.errors import QcorrError
from qcorr_cli.frequency_band import Band
from qcorr_cli.observation.chunk_planning import Chunk
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod, is_dead

_MIN_VALID_SHARE = 0.9
"""The share of an FFT block's samples that must be valid.

The gaps then spread a tenth of a line's power at most.
"""
_LAG_WINDOWS = ((lag_products_reference.N_LAGS, 0.015), (256, 0.015), (1024, 0.015), (4096, np.inf))
"""The lag windows to choose from: the lags on either side, and the most that they may lose.

The loss is corrected as if the coherence were even across the band. Should that be out by a fifth,
ρ is still within 0.3%.
"""
MIN_FFT_LAGS = _LAG_WINDOWS[1][0]
"""The fewest lags on either side that are worth the FFT correlator's while."""
_BYTES_PER_PREVIEW = 1 << 33
"""The bytes correlated between previews. One then costs under 3% of the fastest counting."""
_PLACES_TRIED = 8
"""The most intervals that are read in search of one that is mostly valid."""


@dataclass(frozen=True)
class PreviewSamples:
    """The samples that a preview reads of x's streams, or of y's."""

    levels: IntArray
    """The samples' levels, (n_streams, n_parts, n_samples)."""
    valid: BoolArray
    """True for each valid sample, (n_streams, n_samples)."""
    n_levels: int


@dataclass(frozen=True)
class PreviewEffects:
    """What the errors and flags need of a preview. Every array is (…, n_pairs)."""

    serial: RealArray
    """The factor by which the bandpasses alone raise the variance of a weak correlation."""
    cross: ComplexArray
    """The contribution to ρ of the lines that both inputs have."""
    shared_powers: RealArray
    """The shares of x's and of y's power in the lines that both have, (2, n_pairs)."""
    form: ComplexArray
    """The terms from which `gaussian_variance` gives the lines' noise, (4, n_pairs)."""
    coherence_time: RealArray
    """The coherence time of the lines that add the most noise, in samples."""
    saturation: RealArray
    """The most that recurring bursts in both inputs add to ρ."""

    @classmethod
    def of(cls, pairs: "list[PairPreview]") -> "PreviewEffects":
        """Gather the effects from each pair's preview."""
        n = len(pairs)
        effects = cls(
            serial=np.array([preview.continuum_noise[0] for preview in pairs]),
            cross=np.zeros(n, complex),
            shared_powers=np.zeros((2, n)),
            form=np.zeros((4, n), complex),
            coherence_time=np.zeros(n),
            saturation=np.array([preview.saturation for preview in pairs]),
        )
        for pair, lines in enumerate(preview.lines for preview in pairs):
            if lines:
                effects.cross[pair] = lines.cross
                effects.shared_powers[:, pair] = lines.shared_powers
                effects.form[:, pair] = lines.form
                effects.coherence_time[pair] = lines.coherence_time
        return effects


@dataclass(frozen=True)
class PairPreview:
    """The bandpass and lines of one pair.

    P is a power spectrum of the quantized samples with a mean of 1, and ν is in turns per sample.
    """

    noise: RealArray
    """The mean of ν^j P_x P_y over the band, for j = 0, 1, 2. A line times a line is left out."""
    continuum_noise: RealArray
    """The mean of ν^j P_x P_y over the band, for j = 0, 1, 2, without any line."""
    breadth: RealArray
    """The mean of ν^j √(P_x P_y) over the band, for j = 0, 1, 2."""
    losses: tuple[LagWindowLoss, LagWindowLoss] | None
    """The responses of the shortest lag window that serves, and of the shortest worth an FFT.

    They are None if the job sums no lags.
    """
    lines: PairLines | None
    """The narrow lines of both inputs, or None if neither has any."""
    saturation: float
    """The most that recurring bursts in both inputs add to ρ."""
    is_measured: bool
    """True if there were enough samples for a spectrum. If not, the band is taken as flat."""


def take_preview(
    sides: tuple[PreviewSamples, PreviewSamples],
    pairs: IntArray,
    polynomials: list[DelayPolynomial],
    place: tuple[int, int],
    band: Band,
    method: EstimationMethod,
    with_losses: bool,
) -> list[PairPreview]:
    """Return each pair's preview, from the samples of x and of y.

    `pairs` index the streams of `sides`. `place` is x's first position, and y's shift from it in
    samples.
    """
    size = fft_size_for(sides[0].valid.shape[1])
    x_spectra, y_spectra = (_stream_spectra(side, size, method) for side in sides)
    x_loud, y_loud = (
        [loud_counts(spectrum.blocks) for spectrum in side] for side in (x_spectra, y_spectra)
    )
    freq_bins, frequencies = band_frequency_bins(size, band)
    weights = np.ones(len(freq_bins))
    weights[[0, -1]] = 0.5
    moments = (weights / weights.sum())[:, None] * frequencies[:, None] ** np.arange(3)
    previews = []
    for (i, j), polynomial in zip(pairs.tolist(), polynomials, strict=True):
        x, y = x_spectra[i], _conjugated(y_spectra[j]) if polynomial.conjugate else y_spectra[j]
        frequency_shift = round(float(polynomial.frequency_at(sum(place))) * size)
        x_power, x_floor = _with_and_without_lines(x)[:, freq_bins]
        y_power, y_floor = frequency_shifted(_with_and_without_lines(y), frequency_shift, band)[
            :, freq_bins
        ]
        lines = None
        if x.lines.any() or y.lines.any():
            lines = measure_lines(x, y, polynomial, *place, band)
        losses = None
        if with_losses:
            # Quantization adds a floor of noise that the two sides do not share.
            shape = np.sqrt(
                np.maximum(x_power - 1 + x.gain**2, 1e-6)
                * np.maximum(y_power - 1 + y.gain**2, 1e-6)
            )
            losses = _lag_window_losses(shape, band)
        noise = x_power * y_power - (x_power - x_floor) * (y_power - y_floor)
        saturation = saturation_shift((x.blocks, y.blocks), (x_loud[i], y_loud[j]))
        previews.append(
            PairPreview(
                noise=noise @ moments,
                continuum_noise=x_floor * y_floor @ moments,
                breadth=np.sqrt(x_power * y_power) @ moments,
                losses=losses,
                lines=lines,
                saturation=saturation / max(x.gain * y.gain, 0.5),
                is_measured=bool(min(x.usable.sum(), y.usable.sum()) >= MIN_FFT_BLOCKS),
            )
        )
    return previews


def _lag_window_losses(shape: RealArray, band: Band) -> tuple[LagWindowLoss, LagWindowLoss]:
    """Return `PairPreview.losses` for a bandpass whose √(P_x P_y) is `shape`."""
    serving = (
        loss
        for n_lags, max_loss in _LAG_WINDOWS
        if (loss := LagWindowLoss.of(shape, n_lags, band)).worst < max_loss
    )
    shortest = next(serving)
    return shortest, shortest if shortest.n_lags >= MIN_FFT_LAGS else next(serving)


def _with_and_without_lines(spectrum: StreamSpectrum) -> RealArray:
    """Return the power spectrum, and the same with its lines cut to the baseline: (2, size)."""
    if not spectrum.lines.any():
        return np.stack([spectrum.power, spectrum.power])
    in_line = widened(spectrum.lines, 1)
    return np.stack([spectrum.power, np.where(in_line, spectrum.baseline, spectrum.power)])


def _conjugated(spectrum: StreamSpectrum) -> StreamSpectrum:
    """Return the spectrum that the stream's complex conjugate has."""
    mirror = -np.arange(len(spectrum.power))
    mirrored = spectrum.power[mirror], spectrum.baseline[mirror], spectrum.lines[mirror]
    return StreamSpectrum(spectrum.blocks.conj(), spectrum.usable, *mirrored, spectrum.gain)


def _stream_spectra(
    side: PreviewSamples, size: int, method: EstimationMethod
) -> list[StreamSpectrum]:
    """Return each stream's spectrum and lines, from FFT blocks of `size` samples."""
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
    weights = LevelWeights.choose(columns, method)
    # The streams pass for the parts of one.
    scale = weights.scale(counts.reshape(1, -1, side.n_levels))
    centred = (weights.by_recorded_level - scale.means[0]).T.reshape(counts.shape)
    variances = ratio((counts * centred**2).sum(axis=(1, 2)), counts[:, 0].sum(axis=1))
    tables = ratio(centred, np.sqrt(variances)[:, None, None]).astype(np.float32)
    gains = scale.part_gains[0].reshape(n_streams, n_parts).mean(axis=1)

    usable = valid.reshape(n_streams, n_blocks, size).mean(axis=-1) >= _MIN_VALID_SHARE
    usable &= ~is_dead(columns).reshape(n_streams, n_parts).any(axis=1, keepdims=True)
    usable &= usable.sum(axis=1, keepdims=True) >= MIN_FFT_BLOCKS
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
            power[stream] = _mean_power_spectrum(blocks[stream, usable[stream]])
    baseline = baseline_of(power)
    lines = find_lines(power, usable.sum(axis=1), baseline)
    by_stream = zip(blocks, usable, power, baseline, lines, gains.tolist(), strict=True)
    return [StreamSpectrum(*fields) for fields in by_stream]


def _mean_power_spectrum(blocks: RealArray | ComplexArray) -> RealArray:
    """Return the blocks' power at every frequency of their transform, with a mean of 1."""
    size, is_complex = blocks.shape[1], np.iscomplexobj(blocks)
    parts = (fft.fft if is_complex else fft.rfft)(blocks * hann(size)).view(np.float32)
    power = np.einsum("bf,bf->f", parts, parts).astype(float).reshape(-1, 2).sum(axis=1)
    if not is_complex:
        power = np.concatenate([power, power[-2:0:-1]])
    return ratio(power, power.mean(), 1.0)


@dataclass(frozen=True)
class Preview:
    """The bandpasses and lines of all pairs, as measured in one interval."""

    pairs: list[PairPreview]

    @cached_property
    def effects(self) -> PreviewEffects:
        """What the errors and flags need of this preview."""
        return PreviewEffects.of(self.pairs)


@dataclass(frozen=True)
class ChunkTask:
    """A chunk for a worker to accumulate, with the preview that serves it."""

    chunk: Chunk
    preview: Preview


def with_previews(
    chunks: Iterable[Chunk | None], config: CorrelatorConfig
) -> Iterator[ChunkTask | None]:
    """Yield a task for each chunk, holding chunks back until they fill a preview that is due.

    A None passes through, since `Runner.map` takes it as a signal.
    """
    held: list[Chunk] = []
    preview, due = Preview([]), 0
    failure = None
    try:
        for chunk in chunks:
            if chunk is None or (chunk.start < due and not held):
                yield ChunkTask(chunk, preview) if chunk else None
                continue
            held.append(chunk)
            if chunk.stop - held[0].start >= config.preview_length:
                preview = _preview_of(held, config)
                wait = int(_BYTES_PER_PREVIEW / config.bytes_per_sample)
                # A pair without samples is tried again, ever more seldom.
                is_whole = all(item.is_measured for item in preview.pairs)
                due = chunk.stop + (wait if is_whole else min(wait, chunk.stop))
                ready, held = held, []
                yield from (ChunkTask(item, preview) for item in ready)
    except QcorrError as error:
        failure = error  # what was read before it still counts
    if held and not preview.pairs:
        preview = _preview_of(held, config)
    yield from (ChunkTask(item, preview) for item in held)
    if failure:
        raise failure


def _preview_of(chunks: list[Chunk], config: CorrelatorConfig) -> Preview:
    """Take a preview of the first interval that is mostly valid, or else of the most valid."""
    first, end, length = chunks[0].start, chunks[-1].reached, config.preview_length
    last = max(end - length, first)
    starts = np.unique(np.linspace(first, last, _PLACES_TRIED).astype(np.int64)).tolist()
    best_share, best = -1.0, None
    for start in starts:
        read = _read_samples(chunks, range(start, max(min(start + length, end), start + 1)), config)
        if (share := min(float(side.valid.mean()) for side in read[0])) > best_share:
            best_share, best = share, (start, *read)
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


def _read_samples(
    chunks: list[Chunk], positions: range, config: CorrelatorConfig
) -> tuple[tuple[PreviewSamples, PreviewSamples], int]:
    """Return x's samples at `positions` with y's at one whole shift from them, and that shift."""
    polynomial = next(
        chunk for chunk in reversed(chunks) if chunk.start <= positions.start
    ).polynomials[0]
    shift = round(polynomial.shift_at(positions.start))
    streams = [np.unique(side) for side in config.layout.grid.pairs.T]
    x, y = (
        PreviewSamples(
            np.zeros((len(side_streams), coding.n_parts, len(positions)), np.uint8),
            np.zeros((len(side_streams), len(positions)), bool),
            coding.n_levels,
        )
        for side_streams, coding in zip(streams, config.codings, strict=True)
    )
    fixed_delay = [replace(polynomial, delay=shift, rate=0, accel=0)]
    for chunk in chunks:
        start, stop = max(chunk.start, positions.start), min(chunk.stop, positions.stop)
        if start >= stop:
            continue
        loaded = ChunkLoader(replace(chunk, polynomials=fixed_delay), config, positions).load(
            range(start, stop), 0
        )
        origins = chunk.origins[0], chunk.origins[1] + shift
        target = slice(start - positions.start, stop - positions.start)
        for side, samples, side_streams, origin in zip(
            (x, y), loaded.samples, streams, origins, strict=True
        ):
            side.levels[..., target], side.valid[:, target] = samples.decode(
                side_streams, origin + start, origin + stop
            )
    return (x, y), shift
