"""What `spectrum`, `fringe` and `correlate` with a model share: pairs of signals along a track."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.counting.counters import WORTH_COMPILING
from qcorr_cli.delay.track import Track
from qcorr_cli.execution.runner import Runner, start_runner
from qcorr_cli.lags.products import margin
from qcorr_cli.lags.signal import Decoder, Signal
from qcorr_cli.lags.sums import Sums
from qcorr_cli.measuring import flags
from qcorr_cli.measuring.method import choose_method
from qcorr_cli.observation.alignment import Observation, observe
from qcorr_cli.observation.spans import Span, assemble, plan_spans
from qcorr_cli.recording.blocks import Block
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Request
from qcorr_cli.stats.sampler import Method, is_dead, level_faults

PIECE_SAMPLES = 1 << 22
_PIECE_BYTES = 32 << 20
_TOLERATED_STUCK = 0.005
"""A share of stuck samples lowers ρ by a little more than that share."""


@dataclass(frozen=True)
class Pairing:
    """All that a worker needs to turn a span into signals. Small and picklable."""

    pairs: Array
    tracks: list[Track]
    method: Method
    row_length: int
    expected_length: int

    def y_range(self, positions: range, track: Track, halo: int = 0) -> range:
        ends = track.shift_at(np.linspace(positions.start, positions.stop, 3))
        return range(
            positions.start + int(ends.min()) - halo - 2,
            positions.stop + int(ends.max()) + halo + 2,
        )

    def signals(
        self, span: Span, positions: range, halos: tuple[int, int] = (0, 0)
    ) -> Iterator[tuple[Signal, Signal, tuple[Block, Block]]]:
        """x and y for each pair in turn, and the blocks that they came from."""
        padded = range(positions.start, positions.stop + margin(len(positions)))
        x_range = range(padded.start - halos[0], padded.stop + halos[0])
        y_ranges = [self.y_range(padded, track, halos[1]) for track in self.tracks]
        y_range = range(min(r.start for r in y_ranges), max(r.stop for r in y_ranges))
        compiled = max(self.expected_length, span.reached) * self.pairs.size > WORTH_COMPILING
        x_side, y_side = (
            Decoder(
                span.load(side, r.start, r.stop),
                span.zeros[side],
                r,
                self.pairs[:, side],
                self.method,
                compiled,
            )
            for side, r in enumerate((x_range, y_range))
        )
        for (i, j), track, own in zip(self.pairs.tolist(), self.tracks, y_ranges, strict=True):
            x, y = x_side.signal(i, x_range), y_side.signal(j, own)
            yield x, y.conjugated() if track.conjugate else y, (x_side.block, y_side.block)

    def pieces(self, span: Span) -> Iterator[tuple[int, range]]:
        """Each row's number, and its part of the span."""
        for row in range(span.start // self.row_length, -(-span.stop // self.row_length)):
            start = max(span.start, row * self.row_length)
            stop = min(span.stop, span.reached + 2, (row + 1) * self.row_length)
            if start < stop:
                yield row, range(start, stop)


@dataclass(frozen=True)
class PairSums:
    """One row's sums, pair by pair."""

    each: list[Any]

    def __add__(self, other: "PairSums") -> "PairSums":
        return PairSums([a + b for a, b in zip(self.each, other.each, strict=True)])


@dataclass(frozen=True)
class Tracking:
    observation: Observation
    pairing: Pairing
    request: Request
    reporter: Reporter

    @classmethod
    def open(
        cls, request: Request, reporter: Reporter, max_delay: Fraction = Fraction(0)
    ) -> "Tracking":
        observation = observe(request, reporter, max_delay)
        grid, x, y = observation.grid, observation.x.coding, observation.y.coding
        pairing = Pairing(
            grid.pairs,
            observation.course.tracks(0, 1),
            choose_method(request.estimating, (x.n_levels, y.n_levels)),
            grid.row_length,
            observation.expected_length or 0,
        )
        return cls(observation, pairing, request, reporter)

    @property
    def is_complex(self) -> bool:
        return self.observation.x.coding.is_complex

    def provenance(self) -> dict[str, str | int | float]:
        return self.observation.provenance()

    def runner(self) -> AbstractContextManager[Runner]:
        paths = None if self.observation.is_piped else self.observation.paths
        return start_runner(self.request.running, paths, self.reporter)

    def spans(
        self, runner: Runner, most_rows: int, at_least: int = 0, halo: int = 0
    ) -> Iterator[Span | None]:
        observation = self.observation
        length = max(min(PIECE_SAMPLES, int(_PIECE_BYTES / observation.bytes_per_sample)), at_least)
        length = min(length, most_rows * observation.grid.row_length)

        return plan_spans(observation, length, runner, self.reporter, halo + 2 * margin(length) + 8)

    def rows(
        self,
        work: Callable[[Span], tuple[dict[int, PairSums], int]],
        most_rows: int,
        at_least: int = 0,
    ) -> Iterator[tuple[int, int, PairSums | None]]:
        """Each row's start, length and sums."""
        row_length = self.observation.grid.row_length
        with self.runner() as runner:
            parts = runner.map(work, self.spans(runner, most_rows, at_least))
            yield from assemble(parts, row_length, row_length, self.reporter)

    def input_flags(
        self, sums: Sums | None, start: int, length: int, track: Track
    ) -> dict[str, bool]:
        """What a pair's level counts and number of samples give away."""
        if sums is None or not sums.n:
            return {"lost": True}
        observation = self.observation
        y, y_zero = observation.y, observation.zeros[1]
        # Samples whose partners lie outside y's recording are not lost.
        first = min(y.starts) - y_zero - track.shift_at(start)
        last = max(y.stops) - y_zero - track.shift_at(start + length) if y.stops else np.inf
        expected = min(start + length, last) - max(start, first)
        slack = 3 + length * 1.5 * (observation.x.header_share + y.header_share)
        sides = sums.x_counts, sums.y_counts
        step = self.pairing.method.recorded_step
        fault = max(z.max() for side in sides for z in level_faults(side, step).values())
        return {
            "dead": any(is_dead(side).any() for side in sides),
            "lost": sums.n < expected - slack,
            "levels": bool(fault > 2 * flags.SIGNIFICANT),
            "misfit": sums.n_stuck > _TOLERATED_STUCK * sums.n,
        }
