"""Tell when codes do not stand for the voltages that the format says.

One stream's sampler, judged from the counts of its levels.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import BoolArray, ByteArray, InexactArray, IntArray, RealArray
from qcorr_cli.estimation.flagging import FEW_SAMPLES, SIGNIFICANT
from qcorr_cli.request import Reading
from qcorr_cli.stats.normal import FAR
from qcorr_cli.stats.sampler_levels import is_dead, level_faults
from qcorr_cli.stats.thresholds import make_levels, measure_thresholds

WRONG_CODING, SWAPPED, UNEVEN = "wrong coding", "bits swapped", "uneven levels"

_COUNT_SIGMAS = 10
_SWAP_SIGMAS = 6
_UNEVEN_RATIO = 1.8
"""Sign and magnitude read as offset binary put the outer thresholds at 0.41σ and 0.99σ: 2.4."""
_LAGS = 4
"""A bandpass shows in the first few lags, and a tone in any."""
_MOST_SAMPLES = 1 << 19
"""These show a swap wherever the correlation at some lag is above 0.02."""
_OUTER, _INNER = np.array([[-1, 0, 0, 1], [0, -1, 1, 0]], np.float32)


def is_hollow(counts: IntArray) -> bool:
    """Whether the (n_levels,) counts of 4 bits or more rise from the middle to both ends.

    Noise does so when two's complement is read as offset binary, or the reverse.
    """
    n_levels = len(counts)
    if n_levels < 16 or min(counts[: n_levels // 4].sum(), counts[-n_levels // 4 :].sum()) < 16:
        return False
    # Clipping fills the end codes; under the other coding, those are the middle ones.
    clips = [0, int(counts[0] == 0), n_levels - 1, *range(n_levels // 2 - 1, n_levels // 2 + 2)]
    codes = np.delete(np.arange(n_levels), clips)
    from_end = np.minimum(codes, n_levels - 1 - codes) / n_levels
    ends, near_ends = counts[codes[from_end < 1 / 8]], counts[codes[from_end < 1 / 4]]
    middle = counts[codes[from_end >= 1 / 4]]
    error = np.sqrt(near_ends.mean() / len(near_ends) + middle.mean() / len(middle))
    # A strong sine wave is hollow too, but peaks short of the ends unless it clips.
    is_peaked = ends.mean() > near_ends.mean() and counts[[1, -2]].sum() >= ends.mean()
    return bool(is_peaked and near_ends.mean() - middle.mean() > _COUNT_SIGMAS * error)


def is_uneven(counts: IntArray, thresholds: RealArray) -> bool:
    """Whether one outer threshold of 2 bits lies much further from the middle than the other."""
    if len(counts) != 4:
        return False
    steps, inner = np.diff(thresholds, axis=0), counts[1:3]
    is_sure = np.abs(inner[0] - inner[1]) > _COUNT_SIGMAS * np.sqrt(inner.sum(axis=0))
    return bool((is_sure & (steps.max(axis=0) > _UNEVEN_RATIO * steps.min(axis=0))).any())


def is_swapped(levels: ByteArray, valid: BoolArray, partner: ByteArray | None) -> bool:
    """Whether the two bits of each sample have changed places. Levels are (n_parts, n).

    That exchanges the two inner levels, so the shares look as before. Let o be a sample's sign
    if its level is outer and i its sign if inner, else 0; and let o′ belong to a sample nearby in
    time, or in the partner. Then ⟨i o′*⟩ has the phase of ⟨o o′*⟩, and after a swap the opposite:

        z = Σ Re(⟨i o′*⟩ ⟨o o′*⟩*) / √(Σ |⟨o o′*⟩|² var⟨i o′*⟩),  summed over the choices of o′.

    In white noise without a partner z is a unit normal either way, and no test can tell.
    """
    valid = valid[:_MOST_SAMPLES]

    def signs(table: RealArray, own: ByteArray) -> InexactArray:
        own = own[:, :_MOST_SAMPLES]
        if len(own) == 1:
            return table.take(own[0]) * valid
        return (table[:, None] + 1j * table).take(4 * own[0] + own[1]) * valid

    outer, inner = signs(_OUTER, levels), signs(_INNER, levels)
    now, n_valid = slice(_LAGS, -_LAGS), np.count_nonzero(valid)
    shifted = [(outer, lag) for lag in range(-_LAGS, _LAGS + 1) if lag]
    if partner is not None:
        shifted += itertools.product([signs(_OUTER, partner)], (-1, 0, 1))
    others = [each[_LAGS + lag : len(each) - _LAGS + lag] for each, lag in shifted]
    noise = np.sqrt(np.vdot(inner, inner).real * np.vdot(outer, outer).real / len(levels))
    raw = np.array([[np.vdot(other, own[now]) for other in others] for own in (inner, outer)])
    means = np.outer([inner.sum(), outer.sum()], np.conj([other.sum() for other in others]))

    def is_opposed(with_inner: InexactArray, with_outer: InexactArray) -> bool:
        limit = _SWAP_SIGMAS * np.linalg.norm(with_outer) * noise / np.sqrt(n_valid)
        return bool(np.vdot(with_outer, with_inner).real < -limit)

    # Uneven thresholds can fake the first, and an offset at a high correlation the second.
    return bool(n_valid) and is_opposed(*raw) and is_opposed(*(raw - means / n_valid))


def coding_remedy(fault: str, format: str, reading: Reading) -> str | None:
    """The cause and cure of a fault above, to follow the streams that have it."""
    if fault == WRONG_CODING:
        if reading.signed or reading.unsigned:
            is_signed = not reading.signed
            cure = f"Leave out --{'signed' if reading.signed else 'unsigned'}"
        else:
            is_signed = format == "VDIF"
            cure = f"Give --{'signed' if is_signed else 'unsigned'}"
        codings = "offset binary", "two's complement"
        true, read = codings[is_signed], codings[not is_signed]
        return f"the samples are {true}, but were read as {read}. {cure}."
    return {
        SWAPPED: "the sign and magnitude bits are swapped, so ρ is wrong. Correct the order of the "
        "bit streams at the formatter, or exchange each pair of bits in the file.",
        UNEVEN: "one outer threshold lies far beyond the other. Either the sampler is badly set, "
        "or the codes are sign and magnitude, not offset binary, and ρ is wrong. Check the "
        "formatter's coding.",
    }.get(fault)


_LEVEL_SIGMAS = 2 * SIGNIFICANT
"""Twice a row's limit, as the binomial errors of `level_faults` understate a coloured band's."""


@dataclass(frozen=True)
class SamplerReport:
    """None is what could not be measured."""

    counts: IntArray
    """(n_levels, n_parts)."""
    faults: list[str]
    step: float | None = None
    """In σ."""
    offset: float | None = None
    """The signal's mean less the middle threshold, in σ."""
    weights: RealArray | None = None
    """(n_levels, n_parts), of zero mean and unit variance."""
    efficiency: float = 1.0
    """By how much quantization lowers a weak line's share of the power."""

    def values(self, levels: ByteArray, valid: BoolArray) -> InexactArray:
        """(n_parts, n) levels as n standardized samples; 0 where they have no value."""
        values = np.zeros(levels.shape[::-1], np.float32)
        if self.weights is not None:
            for part, own in enumerate(levels):
                values[:, part] = self.weights[:, part].take(own) * valid
        return (values.view(np.complex64) if len(levels) == 2 else values)[:, 0]


def examine_sampler(levels: ByteArray, valid: BoolArray, n_levels: int) -> SamplerReport:
    """From (n_parts, n) levels.

    A sampler with weights wⱼ and thresholds tⱼ passes a weak signal with the gain
    g = Σⱼ (wⱼ₊₁ − wⱼ) φ(tⱼ), where φ is the normal density. Its efficiency is g².
    """
    kept = levels if valid.all() else levels[:, valid]
    counts = np.stack([np.bincount(part, minlength=n_levels) for part in kept], 1)
    if (n := kept.shape[1]) < FEW_SAMPLES:
        return SamplerReport(counts, ["too few samples" if n else "no data"])
    if is_dead(counts).any():
        return SamplerReport(counts, ["dead"])
    if is_hollow(counts.sum(axis=1)):  # its step and offset would mean nothing
        return SamplerReport(counts, [WRONG_CODING])

    measured = make_levels(measure_thresholds(counts.astype(float)))
    faults = [name for name, z in level_faults(counts).items() if z.max() > _LEVEL_SIGMAS]
    if not faults and is_uneven(counts, measured.thresholds):
        faults = [UNEVEN]
    middle, step = measured.thresholds[n_levels // 2 - 1], measured.step.mean()
    weights = measured.weights - (measured.weights * counts).sum(axis=0) / n
    density = np.exp(-(measured.thresholds**2) / 2) / np.sqrt(2 * np.pi)
    gain = (np.diff(weights, axis=0) * density).sum(axis=0).mean()
    return SamplerReport(
        counts,
        faults,
        step=float(step) if np.isfinite(step) else None,
        offset=float(-middle.mean()) if np.abs(middle).max() < FAR else None,
        weights=weights.astype(np.float32),
        efficiency=float(gain**2) or 1.0,
    )
