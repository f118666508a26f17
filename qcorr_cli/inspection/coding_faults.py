"""Tell when a stream's codes do not stand for the voltages that its format says.

Three faults are recognized: two's complement mistaken for offset binary or the reverse, sign and
magnitude read as offset binary, and the two bits of a sample exchanged. Each makes ρ wrong.
"""

import itertools

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ByteArray, InexactArray, IntArray, RealArray
from qcorr_cli.job_request import ReadingSettings
from qcorr_cli.recording.formats.registry import format_named

WRONG_CODING, SWAPPED, UNEVEN = "wrong coding", "bits swapped", "uneven levels"
"""The verdicts that `qcorr info` prints for the three faults."""

_MIN_COUNT_SIGNIFICANCE = 10
"""The standard errors by which level counts must differ to show a wrong or uneven coding."""
_MIN_SWAP_SIGNIFICANCE = 6
"""The standard errors by which the z of `is_swapped` must be negative to show a swap."""
_MAX_STEP_RATIO = 1.8
"""The greatest sound ratio of a 2-bit sampler's two steps. Sign and magnitude read as offset binary
put the outer thresholds at 0.41σ and 0.99σ, a ratio of 2.4."""
_MAX_SWAP_LAG = 4
"""The longest lag in the swap test, in samples. A bandpass shows in the first few, a tone in any.
"""
_MAX_SWAP_SAMPLES = 1 << 19
"""The most samples in the swap test. They show a swap if some lag's correlation is above 0.02."""
_OUTER_SIGNS, _INNER_SIGNS = np.array([[-1, 0, 0, 1], [0, -1, 1, 0]], np.float32)
"""The sign of each 2-bit level if it is outer, and its sign if it is inner; otherwise 0."""


def is_hollow(counts: IntArray) -> bool:
    """Return True if the (n_levels,) counts of 4 bits or more rise from the middle to both ends.

    Noise does so when two's complement is read as offset binary, or the reverse.
    """
    n_levels = len(counts)
    if n_levels < 16 or min(counts[: n_levels // 4].sum(), counts[-n_levels // 4 :].sum()) < 16:
        return False
    # Clipping fills the end codes; under the other coding, those are the middle ones.
    clipping_codes = [
        0,
        int(counts[0] == 0),
        n_levels - 1,
        *range(n_levels // 2 - 1, n_levels // 2 + 2),
    ]
    codes = np.delete(np.arange(n_levels), clipping_codes)
    from_end = np.minimum(codes, n_levels - 1 - codes) / n_levels
    ends, near_ends = counts[codes[from_end < 1 / 8]], counts[codes[from_end < 1 / 4]]
    middle = counts[codes[from_end >= 1 / 4]]
    error = np.sqrt(near_ends.mean() / len(near_ends) + middle.mean() / len(middle))
    # A strong sine wave is hollow too, but peaks short of the ends unless it clips.
    is_peaked = ends.mean() > near_ends.mean() and counts[[1, -2]].sum() >= ends.mean()
    return bool(is_peaked and near_ends.mean() - middle.mean() > _MIN_COUNT_SIGNIFICANCE * error)


def is_uneven(counts: IntArray, thresholds: RealArray) -> bool:
    """Return True if one outer 2-bit threshold lies much further from the middle than the other.

    The counts are (n_levels, n_parts), and the thresholds are (n_levels − 1, n_parts), in σ.
    """
    if len(counts) != 4:
        return False
    steps, inner = np.diff(thresholds, axis=0), counts[1:3]
    is_significant = np.abs(inner[0] - inner[1]) > _MIN_COUNT_SIGNIFICANCE * np.sqrt(
        inner.sum(axis=0)
    )
    return bool((is_significant & (steps.max(axis=0) > _MAX_STEP_RATIO * steps.min(axis=0))).any())


def is_swapped(levels: ByteArray, valid: BoolArray, partner: ByteArray | None) -> bool:
    """Return True if the two bits of each sample have changed places.

    `levels` is (n_parts, n_samples), as is `partner`, the levels of a correlated stream if there is
    one. `valid` is (n_samples,).

    A swap exchanges the two inner levels, so the shares look as before. Let o be a sample's sign if
    its level is outer and i its sign if inner, else 0; and let o′ belong to a sample nearby in
    time, or in the partner. Then ⟨i o′*⟩ has the phase of ⟨o o′*⟩, and after a swap the opposite:

        z = Σ Re(⟨i o′*⟩ ⟨o o′*⟩*) / √(Σ |⟨o o′*⟩|² var⟨i o′*⟩),  summed over the choices of o′.

    In white noise without a partner z is a unit normal either way, and no test can tell.
    """
    valid = valid[:_MAX_SWAP_SAMPLES]

    def signs(table: RealArray, codes: ByteArray) -> InexactArray:
        codes = codes[:, :_MAX_SWAP_SAMPLES]
        if len(codes) == 1:
            return table.take(codes[0]) * valid
        return (table[:, None] + 1j * table).take(4 * codes[0] + codes[1]) * valid

    outer, inner = signs(_OUTER_SIGNS, levels), signs(_INNER_SIGNS, levels)
    unshifted, n_valid = slice(_MAX_SWAP_LAG, -_MAX_SWAP_LAG), np.count_nonzero(valid)
    shifted = [(outer, lag) for lag in range(-_MAX_SWAP_LAG, _MAX_SWAP_LAG + 1) if lag]
    if partner is not None:
        shifted += itertools.product([signs(_OUTER_SIGNS, partner)], (-1, 0, 1))
    neighbours = [
        series[_MAX_SWAP_LAG + lag : len(series) - _MAX_SWAP_LAG + lag] for series, lag in shifted
    ]
    noise = np.sqrt(np.vdot(inner, inner).real * np.vdot(outer, outer).real / len(levels))
    products = np.array(
        [
            [np.vdot(neighbour, series[unshifted]) for neighbour in neighbours]
            for series in (inner, outer)
        ]
    )
    means = np.outer(
        [inner.sum(), outer.sum()], np.conj([neighbour.sum() for neighbour in neighbours])
    )

    def is_opposed(with_inner: InexactArray, with_outer: InexactArray) -> bool:
        limit = _MIN_SWAP_SIGNIFICANCE * np.linalg.norm(with_outer) * noise / np.sqrt(n_valid)
        return bool(np.vdot(with_outer, with_inner).real < -limit)

    # Uneven thresholds can fake the first, and an offset at a high correlation the second.
    return bool(n_valid) and is_opposed(*products) and is_opposed(*(products - means / n_valid))


def coding_remedy(fault: str, format: str, reading: ReadingSettings) -> str | None:
    """Return the cause and cure of a coding fault, or None for any other fault.

    The text continues a sentence that has named the streams with the fault.
    """
    if fault == WRONG_CODING:
        if reading.signed or reading.unsigned:
            is_signed = not reading.signed
            cure = f"Leave out --{'signed' if reading.signed else 'unsigned'}"
        else:
            is_signed = format_named(format).is_offset_binary
            cure = f"Give --{'signed' if is_signed else 'unsigned'}"
        codings = "offset binary", "two's complement"
        actual, read = codings[is_signed], codings[not is_signed]
        return f"the samples are {actual}, but were read as {read}. {cure}."
    return {
        SWAPPED: "the sign and magnitude bits are swapped, so ρ is wrong. Correct the order of the "
        "bit streams at the formatter, or exchange each pair of bits in the file.",
        UNEVEN: "one outer threshold lies far beyond the other. Either the sampler is badly set, "
        "or the codes are sign and magnitude, not offset binary, and ρ is wrong. Check the "
        "formatter's coding.",
    }.get(fault)
