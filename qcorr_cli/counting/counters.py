"""Choose between the two counters, which give the same tables."""

from typing import Protocol

from qcorr_cli.arrays import Array
from qcorr_cli.counting.plan import TablePlan
from qcorr_cli.counting.reference import ReferenceCounter
from qcorr_cli.recording.blocks import Block

WORTH_COMPILING = 3 * 10**7
"""Table entries that numpy counts in the time numba takes to load."""


class Counter(Protocol):
    def add(self, x: Block, y: Block, start: int, stop: int, /) -> None:
        """Count x's samples from `start` to `stop`."""

    def tables(self) -> Array:
        """As `TablePlan.shape`, of uint32, indexed by level."""


def make_counter(plan: TablePlan, compiled: bool) -> Counter:
    if not compiled:
        return ReferenceCounter(plan)
    from qcorr_cli.counting.compiled import CompiledCounter

    return CompiledCounter(plan)
