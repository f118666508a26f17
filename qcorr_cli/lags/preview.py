"""A preview: the spectra of a bounded stretch, which serve the rows that follow it.

Bandpasses and narrow lines are steady, so far more data than a short row can show them. They give
the errors of weak correlations, the lines to flag or remove, and the engine that suits each pair.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from qcorr_cli.arrays import BoolArray, ComplexArray, IntArray, RealArray, ratio
from qcorr_cli.delay.band import Band
from qcorr_cli.delay.track import Track
from qcorr_cli.lags import counted, tones
from qcorr_cli.lags.lines import Lines, StreamSpectrum, band_bins, measure_lines, moved
from qcorr_cli.lags.saturation import loud_counts, saturation_shift
from qcorr_cli.lags.weights import Weights
from qcorr_cli.lags.window import WindowLoss
from qcorr_cli.stats.sampler import Method, is_dead

_USABLE_SHARE = 0.9
"""Of a block's samples that must be valid. The gaps spread a tenth of a line's power at most."""
_WINDOWS = ((counted.N_LAGS, 0.015), (256, 0.015), (1024, 0.015), (4096, np.inf))
"""Lags, and the most that they may lose. The loss is corrected as if the coherence were even across
the band, and should that be out by a fifth, ρ is still within 0.3%."""
TRANSFORMED_LAGS = _WINDOWS[1][0]


@dataclass(frozen=True)
class Excerpt:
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
    lines: Lines | None
    saturation: float
    """The most that recurring bursts in both inputs add to ρ."""
    is_measured: bool
    """Otherwise there were too few samples, and the band is taken as flat."""


def take_preview(
    sides: tuple[Excerpt, Excerpt],
    pairs: IntArray,
    tracks: list[Track],
    place: tuple[int, int],
    band: Band,
    method: Method,
    with_windows: bool,
) -> list[PairPreview]:
    """`pairs` index the excerpts' streams; `place` is x's first position, and y's shift from it."""
    size = tones.resolution_for(sides[0].valid.shape[1])
    x_spectra, y_spectra = (_spectra(side, size, method) for side in sides)
    x_loud, y_loud = ([loud_counts(own.blocks) for own in side] for side in (x_spectra, y_spectra))
    bins, frequencies = band_bins(size, band)
    weights = np.ones(len(bins))
    weights[[0, -1]] = 0.5
    moments = (weights / weights.sum())[:, None] * frequencies[:, None] ** np.arange(3)
    found = []
    for (i, j), track in zip(pairs.tolist(), tracks, strict=True):
        x, y = x_spectra[i], _conjugated(y_spectra[j]) if track.conjugate else y_spectra[j]
        n_raised = round(float(track.frequency_at(sum(place))) * size)
        x_power, x_floor = _with_and_without_lines(x)[:, bins]
        y_power, y_floor = moved(_with_and_without_lines(y), n_raised, band)[:, bins]
        lines = None
        if x.lines.any() or y.lines.any():
            lines = measure_lines(x, y, track, *place, band)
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
                is_measured=bool(min(x.usable.sum(), y.usable.sum()) >= tones.FEWEST_BLOCKS),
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
    in_line = tones.widened(spectrum.lines, 1)
    return np.stack([spectrum.power, np.where(in_line, spectrum.baseline, spectrum.power)])


def _conjugated(own: StreamSpectrum) -> StreamSpectrum:
    mirror = -np.arange(len(own.power))
    by_bin = own.power[mirror], own.baseline[mirror], own.lines[mirror]
    return StreamSpectrum(own.blocks.conj(), own.usable, *by_bin, own.gain)


def _spectra(side: Excerpt, size: int, method: Method) -> list[StreamSpectrum]:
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
    usable &= usable.sum(axis=1, keepdims=True) >= tones.FEWEST_BLOCKS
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
    baseline = tones.baseline_of(power)
    lines = tones.find_lines(power, usable.sum(axis=1), baseline)
    each = zip(blocks, usable, power, baseline, lines, gains.tolist(), strict=True)
    return [StreamSpectrum(*own) for own in each]


def _power(blocks: RealArray | ComplexArray) -> RealArray:
    """At every frequency of the blocks' transform, with a mean of 1."""
    size, is_complex = blocks.shape[1], np.iscomplexobj(blocks)
    parts = (fft.fft if is_complex else fft.rfft)(blocks * tones.hann(size)).view(np.float32)
    power = np.einsum("bf,bf->f", parts, parts).astype(float).reshape(-1, 2).sum(axis=1)
    if not is_complex:
        power = np.concatenate([power, power[-2:0:-1]])
    return ratio(power, power.mean(), 1.0)
