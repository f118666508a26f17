"""The three passes that a fringe search makes over each span, as tasks for workers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from qcorr_cli.arrays import Array
from qcorr_cli.delay.track import Track
from qcorr_cli.lags import tones
from qcorr_cli.lags.band import band_sums
from qcorr_cli.lags.signal import Signal
from qcorr_cli.measuring.pairing import Pairing, PairSums
from qcorr_cli.observation.spans import Span
from qcorr_cli.search import planes


@dataclass(frozen=True)
class RowPass:
    """Some pairs of one row."""

    pairing: Pairing
    row: range
    lines: list[tuple[Array, Array]]
    """For each pair, the narrow lines to remove from x and from y."""

    def of(self, chosen: slice, tracks: list[Track]) -> "RowPass":
        pairing = replace(self.pairing, pairs=self.pairing.pairs[chosen], tracks=tracks)
        return RowPass(pairing, self.row, self.lines[chosen])

    def positions(self, span: Span) -> range:
        return range(max(span.start, self.row.start), min(span.stop, self.row.stop))

    def signals(
        self, span: Span, halos: tuple[int, int] = (0, 0)
    ) -> Iterator[tuple[Signal, Signal, Track]]:
        settling = max(
            (len(lines) for pair in self.lines for lines in pair if lines.any()), default=0
        )
        decoded = self.pairing.signals(
            span, self.positions(span), (halos[0] + settling, halos[1] + settling)
        )
        for (x, y, _), track, lines in zip(decoded, self.pairing.tracks, self.lines, strict=True):
            yield tones.notched(x, lines[0]), tones.notched(y, lines[1]), track


def measure_power(task: tuple[RowPass, Span, int]) -> list[list[tuple[Array, int]]]:
    row_pass, span, size = task
    return [
        [tones.power_spectrum(side.values, side.valid, size) for side in (x, y)]
        for x, y, _ in row_pass.signals(span)
    ]


def sum_segments(task: tuple[RowPass, Span, planes.Tile]) -> list[tuple[int, Array, Array]]:
    row_pass, span, tile = task
    block = min(tile.longest_block, tile.segment)
    return [
        planes.segment_sums(x, y, track, tile, row_pass.positions(span), row_pass.row.start)
        for x, y, track in row_pass.signals(span, (block, block + block // 256 + tile.n_lags // 2))
    ]


def sum_band(task: tuple[RowPass, Span]) -> PairSums:
    row_pass, span = task
    positions = row_pass.positions(span)
    return PairSums(
        [band_sums(x, y, track, positions, row_pass.row) for x, y, track in row_pass.signals(span)]
    )
