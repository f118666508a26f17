"""A worker's task in a search: one tile of one row, for some pairs."""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.arrays import RealArray
from qcorr_cli.delay.track import Track
from qcorr_cli.lags.pair import signal_of
from qcorr_cli.lags.signal import Signal, valid_runs
from qcorr_cli.lags.weights import Weights
from qcorr_cli.measuring.loading import Loader, Piece
from qcorr_cli.measuring.previews import Task
from qcorr_cli.measuring.recipe import Recipe
from qcorr_cli.recording.blocks import START
from qcorr_cli.search import planes
from qcorr_cli.search.segments import SegmentSums
from qcorr_cli.search.tiles import Tile

_LEVEL_SAMPLES = 1 << 14
"""Enough to choose where to requantize."""


@dataclass(frozen=True)
class Row:
    positions: range
    tasks: list[Task]
    """Its spans that hold samples."""

    @property
    def middle(self) -> float:
        return self.positions.start + len(self.positions) / 2

    @property
    def tracks(self) -> list[Track]:
        """The model's, at the middle."""
        early = [task for task in self.tasks if task.span.start <= self.middle]
        return (early[-1] if early else self.tasks[0]).span.tracks

    def along(self, offsets: dict[int, tuple[float, float]]) -> list[Task]:
        """The spans, with some pairs' tracks moved by a delay and a fringe rate."""
        moved = []
        for task in self.tasks:
            tracks = list(task.span.tracks)
            for pair, (delay, frequency) in offsets.items():
                tracks[pair] = tracks[pair].adjusted(delay, frequency, self.middle)
            moved.append(replace(task, span=replace(task.span, tracks=tracks)))
        return moved


@dataclass(frozen=True)
class Scan:
    row: Row
    tile: Tile
    rate_ratios: dict[int, float]
    """For each pair to search, its fringe rate over the plane's."""
    is_combined: bool


def scan(recipe: Recipe, task: Scan) -> list[planes.Peak] | tuple[RealArray, int]:
    """Each pair's peak; or if combined, the sum of their planes, and how many had samples."""
    tile, axes = task.tile, planes.Axes(task.tile, recipe.band)
    found = _segment_sums(recipe, task)
    peaks, total, n_summed = [], None, 0
    for pair, own in found.items():
        preview = task.row.tasks[0].preview.pairs[pair]
        noise = preview.continuum_noise if recipe.cleaning.remove_tones else preview.noise
        scale = planes.noise_scale(own.overlap, noise[0], recipe.band)
        power_at = planes.power_of(own.sums, scale, axes, task.rate_ratios[pair] < 0)
        if not task.is_combined:
            fraction = task.row.tracks[pair].shift_at(task.row.middle)
            compiled = recipe.is_compiled(task.row.positions.stop)
            by_column = planes.rough_maxima(own.sums, scale, axes, compiled)
            peak = planes.highest_point(power_at, by_column, axes, 1)
            peaks.append(planes.zoomed(peak, own.sums, scale, axes, fraction))
            continue
        if total is None:
            total = np.zeros((axes.n_rates, tile.n_points(recipe.band)), np.float32)
        if own.sums.any():
            n_summed += 1
            for columns in planes.in_columns(total.shape[1]):
                total[:, columns] += power_at(columns, np.arange(axes.n_rates))
    return peaks if total is None else (total, n_summed)


def _segment_sums(recipe: Recipe, task: Scan) -> dict[int, SegmentSums]:
    tile, row, ratios = task.tile, task.row, task.rate_ratios
    if not ratios:
        return {}
    found = {
        pair: SegmentSums(tile, round(tile.segment / abs(ratio)), row.positions, recipe.band)
        for pair, ratio in ratios.items()
    }
    for part in row.along({pair: (tile.delay, tile.frequency * r) for pair, r in ratios.items()}):
        span, positions = part.span, range(part.span.start, part.span.reached)
        own_tracks = replace(span, tracks=[span.tracks[pair] for pair in ratios])
        piece = Loader(own_tracks, recipe, positions).load(positions, recipe.halo, tile.reach)
        for pair, sums in found.items():
            x, y = (_signal(recipe, part, piece, pair, side) for side in (0, 1))
            sums.add(x, y, span.tracks[pair], positions)
    return found


def _signal(recipe: Recipe, task: Task, piece: Piece, pair: int, side: int) -> Signal:
    block, zero = piece.blocks[side], task.span.zeros[side]
    stream, coding = int(recipe.tally.grid.pairs[pair, side]), block.coding
    counts = np.ones((coding.n_levels, coding.n_parts), int)
    is_conjugate = side == 1 and task.span.tracks[pair].conjugate
    is_requantized = recipe.method.n_levels(coding.n_levels) < coding.n_levels
    if is_requantized and len(runs := valid_runs(block, stream, 0)):
        some = [stream], int(runs[0, START]), int(runs[0, START]) + _LEVEL_SAMPLES
        levels = block.levels(*some)[0][:, block.validity(*some)[0]]
        counts = np.stack([np.bincount(part, minlength=coding.n_levels) for part in levels], 1)
        counts[:, 1:] = counts[:: -1 if is_conjugate else 1, 1:].copy()
    weights = Weights.choose(counts, recipe.method)
    signal = signal_of(
        block, stream, zero, weights, is_conjugate, recipe.is_compiled(task.span.reached)
    )
    lines = task.preview.pairs[pair].lines
    return (
        signal.filtered(lines.notches[side]) if lines and recipe.cleaning.remove_tones else signal
    )
