"""Tell from a few blocks' samples whether they are signed, and how to scale 16-bit ones.

The headers of DADA and GUPPI do not settle either, so the answers come with notes for the user.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.recording.blocks.array_unpacking import ArrayLayout, ArrayPacking
from qcorr_cli.recording.blocks.block_finding_and_ordering import DataBlock, Finding, blocks_only
from qcorr_cli.recording.blocks.zero_runs import ZeroFinder
from qcorr_cli.recording.containers.byte_sources import ByteSource
from qcorr_cli.recording.packed_samples import Coding
from qcorr_cli.recording.recording_interface import ReadingHints
from qcorr_cli.recording.sixteen_bit_scaling import SixteenBitScaling, bits_to_drop, scaling_note

_LOOK_BYTES = 1 << 16
"""The bytes that are read at each place to learn the coding."""
_N_LOOKS = 4
"""The places read in each block on opening. Any single one may hold only lost packets."""
_MAX_AWAITED_BLOCKS = 8
"""The most blocks for which a pipe's first rows are held up, to see its coding."""
_MAX_AWAITED_BYTES = 64 << 20
"""The bytes of a pipe after which no more blocks are awaited and kept to see its coding."""
_CODING_NAMES = {True: "two's complement", False: "offset binary"}
_OPTIONS = {True: "--signed", False: "--unsigned"}


def some_raw_samples(source: ByteSource, layout: ArrayLayout, blocks: list[DataBlock]) -> IntArray:
    """Return (polarization, channel, time) raw samples from a few places in each of these
    blocks."""
    length, looks = max(8 * _LOOK_BYTES // layout.sample_bits // 4 * 4, 64), []
    n_looks = 1 if layout.n_rows >= 1024 and layout.heap > 4 else _N_LOOKS
    for block in dict.fromkeys(blocks):
        spacing = max((block.stop - block.start - length) // max(n_looks - 1, 1), length)
        for start in range(block.start, block.stop, spacing // 4 * 4)[:n_looks]:
            look = replace(block, start=start, stop=min(start + length, block.stop))
            for first, raw_samples in layout.read_arrays(source, look):
                series = raw_samples.reshape(*raw_samples.shape[:2], -1)
                looks.append(series[..., max(start - first, 0) : look.stop - first])
    return np.concatenate(looks, axis=-1)


def first_blocks_with_data(
    pipe: ByteSource, layout: ArrayLayout, findings: Iterator[Finding]
) -> list[DataBlock]:
    """Return a pipe's first blocks, up to one with data in all polarizations.

    Many recordings begin with zeros, which do not show the coding.
    """
    blocks = []
    for block in islice(blocks_only(findings, pipe), _MAX_AWAITED_BLOCKS):
        blocks.append(block)
        if (
            block.end > _MAX_AWAITED_BYTES
            or some_raw_samples(pipe, layout, [block]).any((1, 2)).all()
        ):
            break
    return blocks


def codes_of(raw_samples: IntArray, layout: ArrayLayout) -> IntArray:
    """Split (polarization, channel, time) raw samples into (polarization, channel, part, time)."""
    shifts = layout.bits * np.arange(layout.n_parts, dtype=raw_samples.dtype)[:, None]
    return raw_samples[:, :, None] >> shifts & (1 << layout.bits) - 1


def settle_sign(
    raw_samples: IntArray, layout: ArrayLayout, usually_signed: bool, hints: ReadingHints, name: str
) -> tuple[bool, list[str]]:
    """Return whether the codes are two's complement, and a note unless that is usual and plain."""
    shown = _shows_signed(raw_samples, layout)
    if hints.signed or hints.unsigned:
        if shown in (None, hints.signed):
            return hints.signed, []
        return hints.signed, [
            f"{name}: the samples look like {_CODING_NAMES[not hints.signed]}, but are read as "
            f"{_OPTIONS[hints.signed]} says. Leave it out unless you are sure."
        ]
    is_signed = usually_signed if shown is None else shown
    if shown == usually_signed or not raw_samples.any():
        return is_signed, []
    reason = "though their levels do not show it" if shown is None else "as their levels show"
    return is_signed, [
        f"{name}: the samples are read as {_CODING_NAMES[is_signed]}, {reason}. If that is "
        f"wrong, give {_OPTIONS[not is_signed]}."
    ]


def _shows_signed(raw_samples: IntArray, layout: ArrayLayout) -> bool | None:
    """Return whether the codes look signed, or None if they do not show it.

    Noise gathers round the code of zero: the first if signed, and the middle one if not.
    """
    n_codes = 1 << layout.bits
    counts = np.bincount(codes_of(raw_samples, layout).ravel(), minlength=n_codes)
    if layout.bits == 2:
        # Code 0 also stands for lost packets. A well-set sampler has 2 inner values per outer one.
        at_ends, in_middle, lead = 2 * counts[3], counts[1] + counts[2], 1.5
    else:
        # Zeros and clipping fill the codes at both ends of either reading, so those do not count.
        counts[[0, n_codes // 2 - 1, n_codes // 2, -1]] = 0
        in_middle = counts[n_codes // 4 : -n_codes // 4].sum()
        at_ends, lead = counts.sum() - in_middle, 2  # a full-scale sine wave stays below 2
    if max(at_ends, in_middle) < lead * min(at_ends, in_middle) + 16:
        return None
    return bool(at_ends > in_middle)


def make_packing(
    raw_samples: IntArray, layout: ArrayLayout, is_signed: bool, name: str
) -> tuple[ArrayPacking, list[str]]:
    """Return the packing and notes for a recording with these (polarization, channel, time)
    samples."""
    bits, n_parts = layout.bits, layout.n_parts
    middle = sum(1 << bits * (part + 1) - 1 for part in range(n_parts))
    blanks = (0,) if is_signed or bits == 2 else (0, middle)
    zeros = ZeroFinder.for_samples(bits, n_parts, blanks, raw_samples)
    flip = 1 << bits - 1 if is_signed and bits <= 8 else 0
    levels = tuple(code ^ flip for code in range(1 << min(bits, 8)))
    coding = Coding(min(bits, 8), layout.n_streams, n_parts == 2, levels)
    if bits <= 8:
        return ArrayPacking(layout, coding, zeros, None), []

    values = (codes_of(raw_samples, layout) ^ (0 if is_signed else 0x8000)).astype(np.int16)
    filled = ~np.isin(raw_samples, blanks)[:, :, None]
    powers = (values.astype(np.float32) ** 2 * filled).sum(axis=(2, 3)).ravel()
    sigmas = np.sqrt(powers / np.maximum(filled.sum(axis=(2, 3)).ravel() * n_parts, 1))
    if sigmas.any():
        sigmas[sigmas == 0] = np.median(sigmas[sigmas > 0])
    scaling = SixteenBitScaling(is_signed, np.repeat(bits_to_drop(sigmas), n_parts)[None])
    return ArrayPacking(layout, coding, zeros, scaling), [scaling_note(name)]
