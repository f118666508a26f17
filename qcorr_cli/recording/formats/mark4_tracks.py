"""Which of a Mark4 recording's tracks holds which bit of which sample."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qcorr_cli.arrays import ByteArray, IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.blocks.index import DataBlock, is_worth_compiling
from qcorr_cli.recording.containers.sources import Bytes
from qcorr_cli.recording.frames.layout import FILL_BYTES
from qcorr_cli.recording.packed_samples import MARGIN, Coding, padded

_FILL_RUN = re.compile(b"(?:%s){2,}" % re.escape(FILL_BYTES))
"""Two fill words or more, as for VDIF."""
_FILL_ROTATIONS = [int.from_bytes((2 * FILL_BYTES)[at : at + 4], "little") for at in range(4)]
"""Wherever such a run begins, it covers one of these in an aligned place."""


@dataclass(frozen=True)
class TrackPacking:
    """A word has one bit of every track, and holds `fan_out` successive samples."""

    coding: Coding
    fan_out: int
    track_of_bit: tuple[int, ...]
    """The track for each bit of those samples as `coding` packs them."""
    is_native = False
    best_load_bytes = 1 << 21
    hole_cause = "fill_samples"

    @property
    def word_bytes(self) -> int:
        return len(self.track_of_bit) // 8

    def unpack(self, source: Bytes, slab: DataBlock) -> Iterator[tuple[int, ByteArray]]:
        """See `Packing`."""
        first, raw = self._words(source, slab)
        tables, data = _shuffles(self.track_of_bit), padded(len(raw))
        words = data[MARGIN:-MARGIN].view(tables.dtype)
        if is_worth_compiling(source):
            from qcorr_cli.recording.blocks.kernels import shuffle_bits

            shuffle_bits(raw.view(tables.dtype), tables.ravel(), words)
        else:
            words[:] = 0
            for table, field in zip(tables, raw.reshape(-1, self.word_bytes).T, strict=False):
                words |= table.take(field)
        yield first, data

    def valid_runs(self, source: Bytes, slab: DataBlock) -> IntArray:
        """What the fill pattern leaves. A word that it touches is lost whole."""
        first, data = self._words(source, slab)
        quads, edges = data[: len(data) // 4 * 4].view("<u4"), [slab.start]
        if any((quads == rotation).any() for rotation in _FILL_ROTATIONS):
            for run in _FILL_RUN.finditer(data.tobytes()):
                low, high = run.start() // self.word_bytes, -(-run.end() // self.word_bytes)
                edges += [first + low * self.fan_out, first + high * self.fan_out]
        runs = zip(edges[::2], [*edges[1::2], slab.stop], strict=True)
        kept = [(start, min(stop, slab.stop), -1) for start, stop in runs if start < stop]
        return np.array(kept, np.int64).reshape(-1, 3)

    def _words(self, source: Bytes, slab: DataBlock) -> tuple[int, ByteArray]:
        """The words that cover a slab's samples, and their first sample. Too few to map."""
        low = (slab.start - slab.origin) // self.fan_out
        high = -(-(slab.stop - slab.origin) // self.fan_out)
        raw = np.empty((high - low) * self.word_bytes, np.uint8)
        source.read_into(raw, slab.offset + low * self.word_bytes)
        return slab.origin + low * self.fan_out, raw


@lru_cache(maxsize=8)
def _shuffles(track_of_bit: tuple[int, ...]) -> IntArray:
    """(8, 256): what each value of each byte of tracks adds to the reordered word."""
    tables = np.zeros((8, 256), f"<u{len(track_of_bit) // 8}")
    values = np.arange(256).astype(tables.dtype)
    for bit, track in enumerate(track_of_bit):
        tables[track // 8] |= (values >> track % 8 & 1) << bit
    return tables


def packing_of(places: IntArray, is_magnitude: IntArray, ids: IntArray, name: str) -> TrackPacking:
    """From each track's header: its place in the fan-out, its kind, and its channel's id.

    Channels are numbered as mark5access and baseband number them: by headstack of 32 tracks, then
    even tracks before odd ones, then by track.
    """
    n_tracks, fan_out, bits = len(places), int(places.max()) + 1, 1 + int(is_magnitude.any())
    roles = places * bits + is_magnitude
    tracks = np.arange(n_tracks)
    if n_tracks >= 32:
        tracks = np.lexsort((tracks % 2, tracks // 32))
    # The standard modes give a channel the next tracks in that order: signs, then magnitudes.
    standard = np.arange(fan_out * bits).reshape(fan_out, bits).T.ravel()
    if np.array_equal(roles[tracks], np.resize(standard, n_tracks)):
        ids = np.argsort(tracks) // (fan_out * bits)
    by_role = np.lexsort((ids, roles))
    is_even = fan_out != 3 and np.ptp(np.bincount(roles, minlength=fan_out * bits)) == 0
    if not is_even or np.ptp(ids[by_role].reshape(fan_out * bits, -1), axis=0).any():
        raise QcorrError(
            f"{name} is Mark4, but its track headers do not give every channel the same tracks "
            f"for {bits} bit(s) and a fan-out of {fan_out}. Convert it to VDIF, with the track "
            "assignment from its schedule."
        )
    by_role = by_role.reshape(fan_out, bits, -1)
    channels = np.argsort(np.argsort(tracks)[by_role[0, 0]])
    # A 2-bit level is twice the sign plus the magnitude; a lone sign bit is set when negative.
    track_of_bit = by_role[:, ::-1, channels].transpose(0, 2, 1).ravel()
    coding = Coding(bits, len(channels), False, (0, 1, 2, 3) if bits == 2 else (1, 0))
    return TrackPacking(coding, fan_out, tuple(track_of_bit.tolist()))
