"""Index a recording of data blocks for a cursor, and load their samples.

Large blocks are cut into sections, each of which is searched for holes: runs of zeros or fill that
lost packets left.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Protocol

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.recording.blocks.block_finding_and_ordering import DataBlock, Finding, PipeWait
from qcorr_cli.recording.containers.byte_sources import ByteSource, Files
from qcorr_cli.recording.containers.pipes import Pipe
from qcorr_cli.recording.loss_statistics import Loss, LossStatistics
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
from qcorr_cli.recording.recording_interface import Mapper, RecordingDescription
from qcorr_cli.recording.time_ordered_cursor import ENDLESS, Cursor

SECTION_BYTES = 16 << 20
"""The rough size of the sections that are searched for holes, on a grid that no option moves."""
_MAX_BATCH_FINDINGS = 1024
"""The most sections and losses in one worker's task. It bounds the message if blocks are tiny."""


class Packing(Protocol):
    """The way in which a data block's bytes hold its samples. It is small and can be pickled."""

    @property
    def coding(self) -> Coding:
        """The coding of the samples once they are unpacked."""

    @property
    def is_native(self) -> bool:
        """True if the bytes already are as `coding` says."""

    @property
    def best_load_bytes(self) -> int:
        """The number of bytes that is most efficient to unpack at a time."""

    @property
    def hole_cause(self) -> str:
        """The cause of loss under which the samples outside `valid_runs` are counted."""

    def unpack(self, source: ByteSource, block: DataBlock) -> Iterator[tuple[int, ByteArray]]:
        """Yield successive arrays that cover a block's samples, each after its first sample.

        Their bytes are as `coding` says, with MARGIN spare ones on both sides.
        """

    def valid_runs(self, source: ByteSource, block: DataBlock) -> IntArray:
        """Return a block's valid runs as (n_runs, 3): START, STOP and MASK of
        `PackedSamples.runs`."""


@dataclass(frozen=True)
class BlockSection:
    """A data block narrowed to some of its samples, with their (n_runs, 3) valid runs."""

    block: DataBlock
    runs: IntArray


@dataclass
class BlockRecording:
    """A `Recording` that consists of data blocks, as DADA, GUPPI and Mark4 do."""

    description: RecordingDescription
    source: Files | Pipe
    packing: Packing
    findings: Callable[[int], Iterator[Finding]]
    """A function that yields the blocks and losses in time order, from about a given sample."""

    def cursor(self, threads: list[int], start: int, mapper: Mapper) -> Cursor:
        """Return a cursor from sample `start`. All streams are of one thread."""
        return Cursor(BlockIndex(self, start, mapper), self.source, n_threads=1)

    def bytes_read(self) -> int:
        """Return the number of bytes that this process has read from the recording so far."""
        return self.source.n_read


def describe_blocks(
    name: str,
    family: str,
    source: Files | Pipe,
    coding: Coding,
    rate: Fraction,
    epoch: Fraction,
    blocks: list[DataBlock],
) -> RecordingDescription:
    """Return the description that all these formats share.

    `blocks` run from the first to, in files, the last.
    """
    return RecordingDescription(
        name=name,
        format=family,
        coding=coding,
        thread_ids=[0],
        sample_rate=rate,
        epoch=epoch,
        starts=[blocks[0].start],
        stops=None if isinstance(source, Pipe) else [blocks[-1].stop],
        paths=[] if isinstance(source, Pipe) else source.paths,
    )


@dataclass(frozen=True)
class BlockExtent:
    """The `Extent` of some sections of data blocks."""

    source: ByteSource
    packing: Packing
    sections: list[BlockSection]

    @property
    def best_load_bytes(self) -> int:
        """The number of bytes that is most efficient to load at a time."""
        return self.source.view_bytes if self.packing.is_native else self.packing.best_load_bytes

    def load(self, start: int, stop: int) -> PackedSamples:
        """Read the samples from `start` to `stop`, without copying where the layout allows it."""
        coding = self.packing.coding
        blocks, runs = [], []
        for section in self.sections:
            low, high = max(section.block.start, start), min(section.block.stop, stop)
            if low < high and len(valid_runs := _clipped(section.runs, low, high)):
                blocks.append(
                    replace(section.block, start=int(valid_runs[0, 0]), stop=int(valid_runs[-1, 1]))
                )
                runs.append(valid_runs)
        if not blocks:
            return PackedSamples(coding, padded(0), np.empty((0, 5), np.int64))
        data, bits = (self.packing.is_native and self._in_place(blocks)) or self._unpacked(blocks)
        table = np.zeros((sum(map(len, runs)), 5), np.int64)
        table[:, [START, STOP, MASK]] = np.concatenate(runs)
        firsts = np.repeat([block.start for block in blocks], list(map(len, runs)))
        table[:, BIT] = np.repeat(bits, list(map(len, runs)))
        table[:, BIT] += (table[:, START] - firsts) * coding.sample_bits
        return PackedSamples(coding, data, table)

    def _in_place(self, blocks: list[DataBlock]) -> tuple[ByteArray, list[int]] | None:
        """Return the data and the bit at which each block starts, or None if they lie far apart."""
        width = self.packing.coding.sample_bits
        firsts = [8 * block.offset + (block.start - block.origin) * width for block in blocks]
        sizes = [(block.stop - block.start) * width for block in blocks]
        low, high = min(firsts) // 8, -(-max(map(sum, zip(firsts, sizes, strict=True))) // 8)
        if high - low > sum(sizes) // 4 + MARGIN:
            return None
        return self.source.view(low, high - low), [bit + 8 * (MARGIN - low) for bit in firsts]

    def _unpacked(self, blocks: list[DataBlock]) -> tuple[ByteArray, list[int]]:
        """Return the blocks' data in stream order, and the bit at which each block starts."""
        parts: list[ByteArray] = []
        bits, size = [], MARGIN
        for block in blocks:
            firsts, arrays = zip(*self.packing.unpack(self.source, block), strict=True)
            bits.append(8 * size + (block.start - firsts[0]) * self.packing.coding.sample_bits)
            parts += arrays
            size += sum(len(part) - 2 * MARGIN for part in arrays)
        if len(parts) == 1:
            return parts[0], bits
        data = padded(size - MARGIN)
        np.concatenate([part[MARGIN:-MARGIN] for part in parts], out=data[MARGIN:-MARGIN])
        return data, bits


def _clipped(runs: IntArray, start: int, stop: int) -> IntArray:
    runs = runs[(runs[:, 0] < stop) & (runs[:, 1] > start)]
    runs[:, :2] = runs[:, :2].clip(start, stop)
    return runs


def _find_holes(
    source: ByteSource, packing: Packing, batch: list[DataBlock | Loss]
) -> list[BlockSection | Loss]:
    """Search each block of a batch for holes, and pass the losses on as they are."""
    return [
        BlockSection(finding, packing.valid_runs(source, finding))
        if isinstance(finding, DataBlock)
        else finding
        for finding in batch
    ]


class BlockIndex:
    """The `UnitIndex` of a recording of data blocks. In files, the workers search them for
    holes."""

    def __init__(self, recording: BlockRecording, start: int, mapper: Mapper) -> None:
        self._source, self._packing = recording.source, recording.packing
        self._findings = recording.findings(start)
        self._start = start
        self._statistics = LossStatistics(start, recording.description.starts[0])
        self._batches: Iterator[list[BlockSection | Loss]] | None = None
        if not isinstance(self._source, Pipe):
            self._batches = mapper(
                partial(_find_holes, self._source, self._packing), self._batched()
            )
        self._sections: deque[BlockSection] = deque()
        self._known = self._taken = -ENDLESS
        """The samples up to which blocks have been found, and up to which they were handed out."""
        self._ended = False

    def reader_for(self, start: int, stop: int) -> "BlockIndex | None":
        """Return this index as its own reader, until it has found the blocks up to `stop`."""
        return self if self._known < stop and not self._ended else None

    def reader_for_next(self, position: int) -> "BlockIndex | None":
        """Return this index as its own reader, until it holds a block or has ended."""
        return None if self._sections or self._ended else self

    def first_sample(self) -> int | None:
        """Return the first sample of the earliest section that is held, or None if none is."""
        return self._sections[0].block.start if self._sections else None

    def drop_before(self, position: int) -> None:
        """Let go of the sections that end at or before the sample `position`."""
        while self._sections and self._sections[0].block.stop <= position:
            self._sections.popleft()
        self._statistics.pass_to(position)

    def hand_out(
        self, start: int, stop: int, source: ByteSource, n_job_entries: float
    ) -> tuple[BlockExtent, IntArray, IntArray]:
        """Count a range's holes, and return its extent and its sections' threads and ends."""
        sections = [section for section in self._sections if section.block.start < stop]
        for section in sections:
            self._count_holes(section, max(start, self._taken), stop)
        self._taken = max(self._taken, stop)
        ends = np.array([section.block.stop for section in sections], np.int64)
        return BlockExtent(source, self._packing, sections), np.zeros_like(ends), ends

    def losses(self, is_exhausted: bool) -> Counter[str]:
        """Return the losses so far. At the end, they include damage after the last sample."""
        return self._statistics.totals(ENDLESS if is_exhausted else self._taken)

    def _cut(self, block: DataBlock) -> Iterator[DataBlock]:
        """Yield the sections of a block that reach past the cursor's start."""
        # A power of two, as packets and heaps are, so that a cut seldom falls inside one.
        length = 1 << max(8 * SECTION_BYTES // self._packing.coding.sample_bits, 8).bit_length() - 1
        first = max(block.start, self._start)
        for at in range(first - (first - block.origin) % length, block.stop, length):
            if first < block.stop:
                yield replace(block, start=max(at, block.start), stop=min(at + length, block.stop))

    def _expanded(self, finding: DataBlock | Loss) -> Iterable[DataBlock | Loss]:
        return self._cut(finding) if isinstance(finding, DataBlock) else [finding]

    def _batched(self) -> Iterator[list[DataBlock | Loss]]:
        """Yield the sections and losses of files, in batches that each make one worker's task."""
        batch: list[DataBlock | Loss] = []
        n_bits = 0
        for finding in self._findings:
            assert not isinstance(finding, PipeWait)
            for item in self._expanded(finding):
                batch.append(item)
                if isinstance(item, DataBlock):
                    n_bits += (item.stop - item.start) * self._packing.coding.sample_bits
                if n_bits >= 8 * SECTION_BYTES or len(batch) >= _MAX_BATCH_FINDINGS:
                    yield batch
                    batch, n_bits = [], 0
        yield batch

    def read_more(self, timeout: float | None) -> bool:
        """Index a little more. Return False if a pipe had nothing ready within `timeout`
        seconds."""
        if self._batches is not None:
            interrupts.check()
            batch = next(self._batches, None)
        elif isinstance(finding := next(self._findings, None), PipeWait):
            return self._wait(finding, timeout)
        elif finding is None:
            batch = None
        else:
            batch = _find_holes(self._source, self._packing, [*self._expanded(finding)])
        self._ended = batch is None
        for item in batch or []:
            if isinstance(item, Loss):
                self._statistics.hold(item)
            else:
                self._sections.append(item)
                self._known = item.block.stop
        return True

    def _wait(self, wait: PipeWait, timeout: float | None) -> bool:
        """Let go of the pipe's bytes that no block needs, and wait for those that the search
        does."""
        pipe = self._source
        assert isinstance(pipe, Pipe)
        blocks = [section.block for section in self._sections] + ([wait.held] if wait.held else [])
        pipe.keep_only([(wait.offset, pipe.size), *((block.offset, block.end) for block in blocks)])
        return pipe.wait_for(wait.size, timeout)

    def _count_holes(self, section: BlockSection, start: int, stop: int) -> None:
        """Count a section's samples from `start` to `stop` that any stream has lost."""
        start, stop = max(start, section.block.start), min(stop, section.block.stop)
        if start < stop:
            runs = _clipped(section.runs, start, stop)
            n_whole = int((runs[:, 1] - runs[:, 0])[runs[:, 2] == -1].sum())
            self._statistics.counts[self._packing.hole_cause] += stop - start - n_whole
