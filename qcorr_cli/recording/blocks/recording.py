"""A recording of slabs, its cursor and its extents."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import ByteArray, IntArray
from qcorr_cli.recording.blocks.index import DataBlock, Finding, Loss, Packing, Wait
from qcorr_cli.recording.containers.sources import Bytes, Files, Pipe
from qcorr_cli.recording.interface import Description, Mapper
from qcorr_cli.recording.packed_samples import (
    BIT,
    MARGIN,
    MASK,
    START,
    STOP,
    Coding,
    PackedSamples,
    padded,
)

PIECE_BYTES = 16 << 20
"""A slab is searched for holes in pieces of about this size, on a grid that no option moves."""
_BATCH_FINDINGS = 1024
"""The most in one worker's task, which bounds its message where slabs are tiny."""
_ENDLESS = 1 << 62


@dataclass(frozen=True)
class Piece:
    """A slab narrowed to some of its samples, with their (n_runs, 3) valid runs."""

    slab: DataBlock
    runs: IntArray


@dataclass
class SlabRecording:
    description: Description
    source: Files | Pipe
    packing: Packing
    findings: Callable[[int], Iterator[Finding]]
    """In time order, from a sample or somewhat before it."""

    def cursor(self, threads: list[int], start: int, mapper: Mapper) -> "SlabCursor":
        """All streams are of one thread."""
        return SlabCursor(self, start, mapper)

    def bytes_read(self) -> int:
        return self.source.n_read


def describe(
    name: str,
    family: str,
    source: Files | Pipe,
    coding: Coding,
    rate: Fraction,
    epoch: Fraction,
    slabs: list[DataBlock],
) -> Description:
    """What all these formats share. `slabs` run from the first to, in files, the last."""
    return Description(
        name=name,
        format=family,
        coding=coding,
        thread_ids=[0],
        sample_rate=rate,
        epoch=epoch,
        starts=[slabs[0].start],
        stops=None if isinstance(source, Pipe) else [slabs[-1].stop],
        paths=[] if isinstance(source, Pipe) else source.paths,
    )


@dataclass(frozen=True)
class SlabExtent:
    source: Bytes
    packing: Packing
    pieces: list[Piece]

    @property
    def best_load_bytes(self) -> int:
        return self.source.view_bytes if self.packing.is_native else self.packing.best_load_bytes

    def load(self, start: int, stop: int) -> PackedSamples:
        """The samples from `start` to `stop`, in place where the layout allows it."""
        coding = self.packing.coding
        slabs, runs = [], []
        for piece in self.pieces:
            low, high = max(piece.slab.start, start), min(piece.slab.stop, stop)
            if low < high and len(own := _clipped(piece.runs, low, high)):
                slabs.append(replace(piece.slab, start=int(own[0, 0]), stop=int(own[-1, 1])))
                runs.append(own)
        if not slabs:
            return PackedSamples(coding, padded(0), np.empty((0, 5), np.int64))
        data, bits = (self.packing.is_native and self._in_place(slabs)) or self._unpacked(slabs)
        table = np.zeros((sum(map(len, runs)), 5), np.int64)
        table[:, [START, STOP, MASK]] = np.concatenate(runs)
        firsts = np.repeat([slab.start for slab in slabs], list(map(len, runs)))
        table[:, BIT] = np.repeat(bits, list(map(len, runs)))
        table[:, BIT] += (table[:, START] - firsts) * coding.sample_bits
        return PackedSamples(coding, data, table)

    def _in_place(self, slabs: list[DataBlock]) -> tuple[ByteArray, list[int]] | None:
        """The data, and the bit at which each slab's start lies; None if they lie far apart."""
        width = self.packing.coding.sample_bits
        firsts = [8 * slab.offset + (slab.start - slab.origin) * width for slab in slabs]
        sizes = [(slab.stop - slab.start) * width for slab in slabs]
        low, high = min(firsts) // 8, -(-max(map(sum, zip(firsts, sizes, strict=True))) // 8)
        if high - low > sum(sizes) // 4 + MARGIN:
            return None
        return self.source.view(low, high - low), [bit + 8 * (MARGIN - low) for bit in firsts]

    def _unpacked(self, slabs: list[DataBlock]) -> tuple[ByteArray, list[int]]:
        parts: list[ByteArray] = []
        bits, size = [], MARGIN
        for slab in slabs:
            firsts, own = zip(*self.packing.unpack(self.source, slab), strict=True)
            bits.append(8 * size + (slab.start - firsts[0]) * self.packing.coding.sample_bits)
            parts += own
            size += sum(len(part) - 2 * MARGIN for part in own)
        if len(parts) == 1:
            return parts[0], bits
        data = padded(size - MARGIN)
        np.concatenate([part[MARGIN:-MARGIN] for part in parts], out=data[MARGIN:-MARGIN])
        return data, bits


def _clipped(runs: IntArray, start: int, stop: int) -> IntArray:
    runs = runs[(runs[:, 0] < stop) & (runs[:, 1] > start)]
    runs[:, :2] = runs[:, :2].clip(start, stop)
    return runs


def _examine(source: Bytes, packing: Packing, batch: list[DataBlock | Loss]) -> list[Piece | Loss]:
    return [
        Piece(found, packing.valid_runs(source, found)) if isinstance(found, DataBlock) else found
        for found in batch
    ]


class SlabCursor:
    """Walks just far enough ahead. In files, the workers search the slabs for holes."""

    def __init__(self, recording: SlabRecording, start: int, mapper: Mapper) -> None:
        self._source, self._packing = recording.source, recording.packing
        self._findings = recording.findings(start)
        self._start = start
        self._counted_from = start if start > recording.description.starts[0] else -_ENDLESS
        self._batches: Iterator[list[Piece | Loss]] | None = None
        if not isinstance(self._source, Pipe):
            self._batches = mapper(partial(_examine, self._source, self._packing), self._batched())
        self._pieces: deque[Piece] = deque()
        self._pending: deque[Loss] = deque()
        self._losses: Counter[str] = Counter()
        self._known = self._taken = self._end = -_ENDLESS
        self._ended = False

    def take(self, start: int, stop: int) -> SlabExtent:
        self._drop_before(start)
        while self._known < stop and not self._ended:
            self._pull(patience=None)
            self._drop_before(start)
        pieces = [piece for piece in self._pieces if piece.slab.start < stop]
        for piece in pieces:
            self._count_holes(piece, max(start, self._taken), stop)
            self._end = max(self._end, piece.slab.stop)
        self._taken = max(self._taken, stop)
        source = self._source.snapshot() if isinstance(self._source, Pipe) else self._source
        return SlabExtent(source, self._packing, pieces)

    def next_sample(self, position: int) -> int | None:
        self._drop_before(position)
        while not self._pieces and not self._ended:
            self._pull(patience=None)
            self._drop_before(position)
        if not self._pieces:
            self._taken = _ENDLESS  # so that damage after the last sample counts
            return None
        return max(position, self._pieces[0].slab.start)

    def ends(self) -> list[int]:
        return [self._end]

    def would_wait(self, start: int, stop: int) -> bool:
        while isinstance(self._source, Pipe) and self._known < stop and not self._ended:
            if not self._pull(patience=0.05):
                return True
            self._drop_before(start)
        return False

    def losses(self) -> Counter[str]:
        losses = self._losses.copy()
        for loss in self._pending:
            losses[loss.cause] += self._share(loss, self._taken)
        return +losses

    def _cut(self, slab: DataBlock) -> Iterator[DataBlock]:
        # A power of two, as packets and heaps are, so that a cut seldom falls inside one.
        length = 1 << max(8 * PIECE_BYTES // self._packing.coding.sample_bits, 8).bit_length() - 1
        first = max(slab.start, self._start)
        for at in range(first - (first - slab.origin) % length, slab.stop, length):
            if first < slab.stop:
                yield replace(slab, start=max(at, slab.start), stop=min(at + length, slab.stop))

    def _expanded(self, found: DataBlock | Loss) -> Iterable[DataBlock | Loss]:
        return self._cut(found) if isinstance(found, DataBlock) else [found]

    def _batched(self) -> Iterator[list[DataBlock | Loss]]:
        batch: list[DataBlock | Loss] = []
        n_bits = 0
        for finding in self._findings:
            assert not isinstance(finding, Wait)
            for found in self._expanded(finding):
                batch.append(found)
                if isinstance(found, DataBlock):
                    n_bits += (found.stop - found.start) * self._packing.coding.sample_bits
                if n_bits >= 8 * PIECE_BYTES or len(batch) >= _BATCH_FINDINGS:
                    yield batch
                    batch, n_bits = [], 0
        yield batch

    def _pull(self, patience: float | None) -> bool:
        """Learn a little more. False if a pipe had nothing ready."""
        if self._batches is not None:
            interrupts.check()
            batch = next(self._batches, None)
        elif isinstance(finding := next(self._findings, None), Wait):
            return self._wait(finding, patience)
        elif finding is None:
            batch = None
        else:
            batch = _examine(self._source, self._packing, [*self._expanded(finding)])
        self._ended = batch is None
        for found in batch or []:
            if isinstance(found, Loss):
                self._pending.append(found)
            else:
                self._pieces.append(found)
                self._known = found.slab.stop
        return True

    def _wait(self, wait: Wait, patience: float | None) -> bool:
        pipe = self._source
        assert isinstance(pipe, Pipe)
        slabs = [piece.slab for piece in self._pieces] + ([wait.held] if wait.held else [])
        pipe.keep_only([(wait.offset, pipe.size), *((slab.offset, slab.end) for slab in slabs)])
        pipe.fill(wait.size, patience)
        return pipe.size >= wait.size or pipe.ended

    def _drop_before(self, position: int) -> None:
        while self._pieces and self._pieces[0].slab.stop <= position:
            self._pieces.popleft()
        while self._pending and self._pending[0].stop <= position:
            loss = self._pending.popleft()
            self._losses[loss.cause] += self._share(loss, position)

    def _share(self, loss: Loss, stop: int) -> int:
        """How much of a loss lies between the cursor's start and `stop`."""
        overlap = min(loss.stop, stop) - max(loss.start, self._counted_from)
        return -(-loss.amount * max(overlap, 0) // (loss.stop - loss.start))

    def _count_holes(self, piece: Piece, start: int, stop: int) -> None:
        start, stop = max(start, piece.slab.start), min(stop, piece.slab.stop)
        if start < stop:
            runs = _clipped(piece.runs, start, stop)
            n_whole = int((runs[:, 1] - runs[:, 0])[runs[:, 2] == -1].sum())
            self._losses[self._packing.hole_cause] += stop - start - n_whole
