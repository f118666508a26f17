"""What a walk through a recording finds, and how it is put in time order."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from qcorr_cli.arrays import ByteArray, IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.sources import Bytes, Pipe
from qcorr_cli.recording.losses import LOST
from qcorr_cli.recording.packed_samples import Coding

MAX_SLAB_BYTES = 1 << 30
"""Eight times a usual GUPPI block. A pipe's slab is held whole."""
COMPILING_BYTES = 48 << 20
"""numpy reorders about this much in the time that numba takes to load."""
_MAX_OVERTAKEN = 8
"""A slab may come this many places early; one that is further ahead has a wild stamp."""
_MAX_LATE = 16
"""More slabs than this from the past, in a row, are no accident."""


@dataclass(frozen=True)
class DataBlock:
    """Bytes `offset` to `end` hold samples from `origin` on; `start` to `stop` are used."""

    offset: int
    end: int
    origin: int
    start: int
    stop: int
    fault: str | None = None
    """Why it cannot be used, as a key of `LOST`."""


@dataclass(frozen=True)
class Loss:
    """An entry for `Cursor.losses`, spread evenly over the samples from `start` to `stop`."""

    cause: str
    amount: int = 1
    start: int = 0
    stop: int = 0


@dataclass(frozen=True)
class Wait:
    """The walk goes on when a pipe has delivered `size` bytes, and needs those from `offset`."""

    offset: int
    size: int
    held: DataBlock | None = None


Finding = DataBlock | Loss | Wait


class Packing(Protocol):
    """How a slab's bytes hold its samples. Small and picklable."""

    @property
    def coding(self) -> Coding: ...

    @property
    def is_native(self) -> bool:
        """Whether the bytes already are as `coding` says."""

    @property
    def best_load_bytes(self) -> int: ...

    @property
    def hole_cause(self) -> str:
        """The key under which the samples outside `valid_runs` are counted."""

    def unpack(self, source: Bytes, slab: DataBlock) -> Iterator[tuple[int, ByteArray]]:
        """Successive parts that cover the slab's samples, each with its first sample.

        Their bytes are as `coding` says, with MARGIN spare ones on both sides.
        """

    def valid_runs(self, source: Bytes, slab: DataBlock) -> IntArray:
        """(n_runs, 3): start, stop and mask, as in `Block.runs`."""


def is_worth_compiling(source: Bytes) -> bool:
    """Whether to reorder its bytes with a kernel, or with numpy. Both give the same."""
    return source.size > COMPILING_BYTES


def arrival(source: Bytes, offset: int, size: int) -> Generator[Wait, None, None]:
    """Wait until a pipe has `size` bytes or has ended."""
    while isinstance(source, Pipe) and source.size < size and not source.ended:
        yield Wait(offset, size)


def fill(source: Bytes, size: int) -> None:
    """As `arrival`, but it does the waiting."""
    if isinstance(source, Pipe):
        source.fill(size)


def patiently(findings: Iterable[Finding], source: Bytes) -> Iterator[DataBlock]:
    """The slabs alone. This does the waiting, and lets go of no bytes."""
    for finding in findings:
        if isinstance(finding, Wait):
            fill(source, finding.size)
        elif isinstance(finding, DataBlock):
            yield finding


class Sequence:
    """Passes slabs on in time order and without overlaps, and counts what lies between them.

    `step` is the distance between slabs in samples, or None if they have any length. The first is
    expected at sample `origin`, and none can lie past `last_sample`.
    """

    def __init__(self, name: str, step: int | None, origin: int, last_sample: int) -> None:
        self._name, self._step, self._last_sample = name, step, last_sample
        self._expected = self._covered = origin
        self._previous: int | None = None
        self._held: DataBlock | None = None
        self._n_overtaken = self._n_explained = self._n_late = 0

    def order(self, findings: Iterable[Finding]) -> Iterator[Finding]:
        """A slab after a gap is held until the next one shows whether to believe it."""
        for finding in findings:
            if isinstance(finding, Wait):
                yield replace(finding, held=self._held)
            elif isinstance(finding, Loss):
                yield self._loss(finding.cause, finding.amount)
            elif finding.fault or finding.stop > self._last_sample:
                yield self._loss(finding.fault or "wild_time")
            elif finding.stop <= self._covered:
                yield self._from_the_past(finding)
            else:
                yield from self._place(finding)
        if self._held:
            yield from [self._loss("wild_time")] if self._n_overtaken else self._pass(self._held)

    def _place(self, slab: DataBlock) -> Iterator[Finding]:
        self._n_late = 0
        if held := self._held:
            self._n_overtaken += 1
            if slab.origin >= held.origin:
                self._held = None
                yield from self._pass(held)
            elif slab.origin > self._expected or self._n_overtaken > _MAX_OVERTAKEN:
                self._held = None
                yield self._loss("wild_time")
        if slab.stop <= self._covered:
            yield self._from_the_past(slab)
        elif slab.origin > self._expected:
            self._held, self._n_overtaken = slab, 0
        else:
            yield from self._pass(slab)
            if (held := self._held) and held.origin <= self._expected:
                self._held = None
                yield from self._pass(held) if held.stop > self._covered else []

    def _pass(self, slab: DataBlock) -> Iterator[Finding]:
        gap = slab.origin - self._expected
        if gap > 0 and self._step:
            n_missing = -(-gap // self._step) - self._n_explained
            yield Loss("missing", max(n_missing, 0), self._expected, slab.origin)
        elif gap > 0:
            yield Loss("gap_samples", gap, self._expected, slab.origin)
        start = max(slab.start, self._covered)
        if self._step:
            yield Loss("frames", 1, start, slab.stop)
        yield replace(slab, start=start)
        self._expected = slab.origin + self._step if self._step else slab.stop
        self._covered, self._previous, self._n_explained = slab.stop, slab.origin, 0

    def _from_the_past(self, slab: DataBlock) -> Loss:
        if slab.origin == self._previous:
            return self._loss("duplicate")
        self._n_late += 1
        if self._n_late > _MAX_LATE:
            raise runs_backwards(self._name)
        return self._loss("late")

    def _loss(self, cause: str, amount: int = 1) -> Loss:
        self._n_explained += cause in LOST
        return Loss(cause, amount, self._covered, self._covered + 1)


def runs_backwards(name: str) -> QcorrError:
    """The error for scans that were joined in the wrong order."""
    return QcorrError(
        f"{name}: its time stamps jump back and stay there. Give scans or bands that were joined "
        "as separate files."
    )
