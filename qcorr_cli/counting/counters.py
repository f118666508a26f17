"""Choose between the two counters, which give the same tables."""

from typing import Protocol

from qcorr_cli.arrays import IntArray
from qcorr_cli.counting.plan import TablePlan
from qcorr_cli.counting.reference import ReferenceCounter
from qcorr_cli.recording.blocks import Block


class Counter(Protocol):
    def add(self, x: Block, y: Block, stretches: IntArray, /) -> None:
        """Count (n, 4) stretches, in order and apart: see `plan.stretches_of`."""

    def tables(self) -> IntArray:
        """As `TablePlan.shape`, of uint32, indexed by level."""


def make_counter(plan: TablePlan, compiled: bool) -> Counter:
    if not compiled:
        return ReferenceCounter(plan)
    from qcorr_cli.counting.compiled import CompiledCounter

    return CompiledCounter(plan)
