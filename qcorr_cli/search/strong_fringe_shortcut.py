"""Find a strong fringe from a small share of an integration, and say whether that can be trusted.

A few blocks, spread through the integration, are correlated at every delay and added in power. If
one delay stands far above all others, a sample of every segment then gives the rate there.

Within the blocks, that incoherent sum bounds every other peak. A higher one could still lie between
them, but would take a share of the power from this one while it lasted. So the peak stands only if
the whole integration, measured along it, is steady and holds most of the power that the blocks
showed. Otherwise, as when the source or the delay changes, the whole plane must be searched.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import BoolArray, RealArray, any_along_last, ratio
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.execution.task_runner import Runner
from qcorr_cli.search.fringe_fit import MAX_STEP, FittedFringes
from qcorr_cli.search.peak_finding import Peak, PlaneAxes
from qcorr_cli.search.search_window import GUARD_LAGS, Tile, fft_size_from
from qcorr_cli.search.tile_search import (
    SearchIntegration,
    TileTask,
    correlate_segments,
    highest_peaks,
    tile_tasks,
)

N_BLOCKS = 16
"""The number of blocks that are correlated at every delay."""
_MIN_FFT_SIZE = 4096
"""The shortest FFT for those blocks. With a wider window it is twice as long as the lags."""
_MAX_BLOCK_SHARE = 1 / 8
"""The greatest share of the samples that those blocks may take. Beyond it they save too little."""
_MAX_RIVAL_SHARE = 0.5
"""The most power that the blocks may show at any other delay, as a share of that at the best."""
_MIN_COHERENT_SHARE = 0.75
"""The least share of the blocks' power that the whole integration must hold at one rate."""
_MIN_STEADY_SHARE, _STEADY_SIGMAS = 0.75, 4.5
"""The least share of its mean amplitude that a fringe must always keep, less so many errors."""
_MAX_EDGE_SHARE = 0.15
"""The most power beyond the window's edge, as a share of the peak's. From 0.2 a row is flagged."""
_SAMPLED_SNR = 60
"""The SNR to aim for when segments are sampled. The peak's error is then under MAX_STEP / 5."""
_MIN_SAMPLED_SHARE = 1 / 64
"""The least share of each segment that is sampled, so that the fit starts within a few errors."""


@dataclass(frozen=True)
class StrongFringes:
    """The fringes that a sample of an integration shows, by pair."""

    peaks: dict[int, Peak]
    powers: RealArray
    """Half the SNR² per sample in the blocks, (n_pairs,). Under --combine it is the pairs' sum."""

    def confirmed(
        self,
        band: BandAccumulation,
        fringes: FittedFringes,
        integration: SearchIntegration,
        n_parts: int,
    ) -> BoolArray:
        """Return, for each pair, whether the measurement at its peak shows it to be the highest."""
        powers = ratio(np.abs(band.uncorrected) ** 2 * n_parts / 2, band.colour * band.n)
        if integration.is_combined:
            powers = powers.sum() + 0 * powers
        steps = np.maximum(
            np.abs(fringes.delay), np.abs(fringes.frequency) * len(integration.positions)
        )
        holds = (powers > _MIN_COHERENT_SHARE * self.powers) & (steps < 0.9 * MAX_STEP)
        holds &= _is_steady(band)
        return holds & holds.all() if integration.is_combined else holds


def _is_steady(band: BandAccumulation) -> BoolArray:
    """Return, for each pair, whether its amplitude never falls far in any time bin."""
    along = (band.history * np.exp(-1j * np.angle(band.rho))[:, None]).real
    noise = np.sqrt(ratio(band.noise[:, :1], band.n[:, None]) * band.history_n)
    least = _MIN_STEADY_SHARE * np.abs(band.rho)[:, None] * band.history_n - _STEADY_SIGMAS * noise
    return ~any_along_last(along < least)


def find_strong_fringes(
    config: CorrelatorConfig, integration: SearchIntegration, tiles: list[Tile], runner: Runner
) -> StrongFringes:
    """Return the peaks of the pairs that have one delay far above all others in these `tiles`."""
    n_pairs, length = len(config.layout.grid.pairs), len(integration.positions)
    fastest = max(abs(tile.frequency) + tile.half_range for tile in tiles)
    size = fft_size_from(max(4 * tiles[0].reach, _MIN_FFT_SIZE))
    block = min(size - 2 * tiles[0].reach, int(1 / (4 * fastest)))
    # A band that is cut needs all of its samples filtered, and so a sample of them saves little.
    if N_BLOCKS * size > _MAX_BLOCK_SHARE * length or config.pair_bands:
        return StrongFringes({}, np.zeros(n_pairs))
    in_blocks = [
        replace(
            tile,
            frequency=0.0,
            segment=-(-length // N_BLOCKS),
            n_segments=N_BLOCKS,
            n_sampled=block,
            is_scattered=True,
        )
        for tile in tiles
        if tile.frequency == tiles[0].frequency
    ]
    delays, powers, rivals = _best_delays(config, integration, in_blocks, runner)
    low, high = tiles[0].delay - tiles[0].half_width, tiles[-1].delay + tiles[-1].half_width
    # At the window's edge, a peak may be the flank of one beyond it.
    is_strong = (rivals < _MAX_RIVAL_SHARE * powers) & (np.minimum(delays - low, high - delays) > 2)
    powers, strong = powers / block, np.flatnonzero(is_strong).tolist()
    if not strong:
        return StrongFringes({}, powers)
    by_rate = [
        {pair: _narrow_tile(tile, delays[pair], powers[pair]) for pair in strong}
        for tile in tiles
        if tile.delay == tiles[0].delay
    ]
    peaks = highest_peaks(config, integration, by_rate, runner)
    within = {pair: peak for pair, peak in peaks.items() if abs(peak.frequency) < fastest}
    return StrongFringes(
        within if len(within) == n_pairs or not integration.is_combined else {}, powers
    )


def _narrow_tile(tile: Tile, delay: float, power: float) -> Tile:
    """Return a narrow tile at a delay, sampled enough for a fringe of this `power` per sample."""
    n_wanted = max(
        _SAMPLED_SNR**2 / (2 * power * tile.n_segments), _MIN_SAMPLED_SHARE * tile.segment
    )
    narrow = replace(tile, delay=round(delay), half_width=GUARD_LAGS, outer_sides=(False, False))
    size = 1 << int(max(n_wanted + 2 * narrow.reach, 512) - 1).bit_length()
    return replace(narrow, n_sampled=min(size - 2 * narrow.reach, tile.segment))


def _power_by_delay(config: CorrelatorConfig, task: TileTask) -> RealArray:
    """Return the blocks' mean power at each delay over the noise's, less 1: (n_pairs, n_points)."""
    return np.array(
        [
            (np.square(sums.view(np.float32)).sum(axis=0).reshape(-1, 2) @ np.ones(2) * scale - 1)
            * (scale > 0)
            for _, sums, scale in correlate_segments(config, task)
        ]
    )


def _best_delays(
    config: CorrelatorConfig, integration: SearchIntegration, tiles: list[Tile], runner: Runner
) -> tuple[RealArray, RealArray, RealArray]:
    """Return each pair's best delay, its power there, and the most beyond that peak's main lobe."""
    pairs = range(len(config.layout.grid.pairs))
    by_tile = [
        tile_tasks(config, integration, dict.fromkeys(pairs, tile), runner) for tile in tiles
    ]
    results = runner.map(partial(_power_by_delay, config), (t for own in by_tile for t in own))
    found = np.zeros((len(tiles), len(pairs), 3))
    for tile, tasks, by_pair in zip(tiles, by_tile, found, strict=True):
        interrupts.check()
        profiles = np.concatenate([next(results) for _ in tasks])
        if integration.is_combined:
            profiles = profiles.sum(axis=0, keepdims=True)
        by_pair[:] = [_peak_and_rival(own, PlaneAxes(tile, config.band)) for own in profiles]
    best = found[..., 1].argmax(axis=0)
    delays, powers, _ = found[best, pairs].T
    found[best, pairs, 1] = 0
    return delays, powers, found[..., 1:].max(axis=(0, 2))


def _peak_and_rival(profile: RealArray, axes: PlaneAxes) -> tuple[float, float, float]:
    """Return the delay and power of a tile's peak, and the most power beyond its flanks.

    Power beyond the search window's edge counts more, since it would raise the flag `window`.
    """
    lags, tile, rival = axes.lags, axes.tile, 0.0
    guards = lags < -tile.half_width, lags > tile.half_width
    for guard, is_outer in zip(guards, tile.outer_sides, strict=True):
        if is_outer:
            halves = profile[guard].reshape(2, -1).mean(axis=1)
            rival = max(rival, halves.max() * _MAX_RIVAL_SHARE / _MAX_EDGE_SHARE)
    profile, lags = profile[~(guards[0] | guards[1])], lags[~(guards[0] | guards[1])]
    peak = int(profile.argmax())
    for flank in profile[peak:], profile[peak::-1]:
        rises = np.flatnonzero(flank[1:] > flank[:-1])
        rival = max(rival, flank[rises[0] :].max() if len(rises) else flank[-1])
    return tile.delay + lags[peak], profile[peak], rival
