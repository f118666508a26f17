"""Search each integration for its fringes, and measure every pair at its own peak.

A strong fringe is found from a small part of the integration, and any other by searching all the
tiles of the plane of delay and rate. The correlator then runs along the delay model plus the peak,
which gives the amplitude, the errors and the flags.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import BoolArray, IntArray, map_arrays
from qcorr_cli.checks.changing_power import level_counts
from qcorr_cli.correlator.accumulation import Accumulation
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.correlator.chunk_loading import ChunkLoader
from qcorr_cli.correlator.chunk_worker import measure_chunk
from qcorr_cli.correlator.configuration import CorrelatorConfig, configure_correlator
from qcorr_cli.correlator.integration_assembly import (
    ChunkResult,
    IntegrationBatch,
    assemble_integrations,
)
from qcorr_cli.correlator.pair_correlation import ChunkPair, PairCalibration
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.estimates import Estimates
from qcorr_cli.estimation.estimator import estimator_for
from qcorr_cli.estimation.flagging import MAX_FALSE_ALARM, RaisedFlags, flag_fringes
from qcorr_cli.execution.task_runner import Runner
from qcorr_cli.notes_and_progress import NotesOnly, Reporter
from qcorr_cli.observation.chunk_planning import Chunk, plan_chunks
from qcorr_cli.observation.observation import Observation
from qcorr_cli.search.channel_offsets import OwnFringes, own_fringes
from qcorr_cli.search.clock_jumps import ClockJump, find_jump
from qcorr_cli.search.fringe_fit import FittedFringes, fit_fringes, phase_wander, with_line_noise
from qcorr_cli.search.peak_finding import Peak
from qcorr_cli.search.search_window import (
    MIN_INTEGRATION_SAMPLES,
    Tile,
    longest_integration,
    overlapping_delays,
    search_window_of,
)
from qcorr_cli.search.strong_fringe_shortcut import find_strong_fringes
from qcorr_cli.search.tile_search import SearchIntegration, highest_peaks

HISTORY_BINS = 64
"""The number of time bins in which the phase is followed through an integration."""
_ALIASED_POWER = 32.0
"""The power of a peak with an SNR of 8.

So high a peak that vanishes when it is measured was an alias of a faster fringe.
"""


def _split_by_integration(chunk: Chunk, length: int) -> dict[int, list[tuple[Chunk, Chunk]]]:
    """Cut a chunk where integrations end. Return (part, whole chunk) by integration number."""
    parts = {}
    for number in range(chunk.start // length, -(-chunk.reached // length)):
        start, stop = max(chunk.start, number * length), min(chunk.stop, (number + 1) * length)
        if (reached := min(chunk.reached, stop)) > start:
            parts[number] = [(replace(chunk, start=start, stop=stop, reached=reached), chunk)]
    return parts


def _calibrate_chunk(
    config: CorrelatorConfig, pairs: list[int], is_thorough: bool, chunk: Chunk
) -> list[PairCalibration]:
    """Return some pairs' levels, bandpasses and lines in a chunk, which is a worker's task."""
    loader = ChunkLoader(chunk, config, range(chunk.start, chunk.reached))
    return [ChunkPair(loader, pair).calibrate_for_search(is_thorough) for pair in pairs]


def _measure_chunk(
    config: CorrelatorConfig, task: tuple[Chunk, list[PairCalibration]]
) -> ChunkResult:
    return measure_chunk(config, *task)


@dataclass(frozen=True)
class SearchResult:
    """What the search found in one integration.

    Arrays and lists have an entry for each pair. If the integration could not be searched, `peaks`
    and `polynomials` are empty, and `fringes` and `accumulation` are None.
    """

    integration: SearchIntegration
    estimates: Estimates
    raised: RaisedFlags
    usable: BoolArray
    """True for each pair that had samples and no dead input."""
    peaks: list[Peak]
    """The highest peak of each pair's plane."""
    polynomials: list[DelayPolynomial]
    """Each pair's delay polynomial, with the fitted delay and rate added."""
    fringes: FittedFringes | None = None
    accumulation: BandAccumulation | None = None
    level_counts: tuple[IntArray, ...] = ()
    """The level counts of x and of y, each (n_pairs, n_parts, n_levels)."""
    own: OwnFringes | None = None
    """Under --combine, how far each pair's own fringe lies from the joint one."""
    jump: ClockJump | None = None


class FringeSearcher:
    """The fringe search of one observation, with its search window and correlator configuration."""

    def __init__(self, observation: Observation, reporter: Reporter) -> None:
        self._observation, self._reporter = observation, reporter
        self.search_window = search_window_of(observation)
        asked, rate = observation.request.search.max_delay, observation.delay_model.sample_rate
        if asked and (searched := self.search_window.max_shift / rate) < asked / 2:
            reporter.note(
                f"--max-delay is {float(asked):g} s, but the recordings overlap only within "
                f"{searched:.3g} s of the model. All of that is searched; check the unit."
            )
        self._is_combined = observation.request.search.combine
        config = configure_correlator(observation, reporter, is_search=True)
        length = longest_integration(observation)
        tiles = self.search_window.tiles(length)
        n_cells = len(tiles) * tiles[0].n_segments * tiles[0].n_points(observation.band)
        self.config = replace(
            config,
            n_history_bins=HISTORY_BINS,
            search_cells_per_sample=n_cells / length,
        )
        self._n_pairs, self._reached = len(observation.grid.pairs), 0.0

    def search(self, runner: Runner) -> Iterator[SearchResult]:
        """Yield each integration's result. A few are searched at once, to keep the workers busy."""
        return runner.coordinate(partial(self._search, runner), self._integrations(runner))

    def _integrations(
        self, runner: Runner
    ) -> Iterator[tuple[SearchIntegration, list[Chunk]] | None]:
        """Yield each integration beside the whole chunks that it lies in.

        From a pipe, None follows each, so that its rows are written at once.
        """
        observation, config = self._observation, self.config
        integration_length = observation.grid.integration_length
        halo = config.halo + self.search_window.reach(longest_integration(observation))
        reporter = NotesOnly(self._reporter)
        chunks = filter(None, plan_chunks(observation, config.chunk_length, runner, reporter, halo))
        by_chunk = ((_split_by_integration(c, integration_length), c.reached) for c in chunks)
        calibrate = partial(_calibrate_chunk, config, list(range(self._n_pairs)), False)
        calibrations: dict[int, list[PairCalibration]] = {}
        for start, n, gathered in assemble_integrations(
            by_chunk, integration_length, integration_length, self._reporter
        ):
            within = [(part, whole) for part, whole in gathered or [] if part.start < start + n]
            parts, wholes = [part for part, _ in within], [whole for _, whole in within]
            # Short integrations share a chunk, in which lines stand out that none shows alone.
            new = [whole for whole in wholes if whole.start not in calibrations]
            calibrations |= zip(
                [whole.start for whole in new], runner.map(calibrate, new), strict=True
            )
            calibrations = {whole.start: calibrations[whole.start] for whole in wholes}
            positions, by_part = range(start, start + n), list(calibrations.values())
            yield SearchIntegration(positions, parts, by_part, self._is_combined), wholes
            if observation.is_piped:
                yield None

    def _search(self, runner: Runner, task: tuple[SearchIntegration, list[Chunk]]) -> SearchResult:
        """Return an integration's result, after a second search if faint tones spoilt the first.

        The first search seeks lines in a subset of the samples. If the tone check then fails, all
        the samples are examined, and the search is repeated if they show lines.
        """
        integration, wholes = task
        if not integration.chunks or len(integration.positions) < MIN_INTEGRATION_SAMPLES:
            return self._measure_at_peaks(integration, {}, runner)
        result = self._find_and_measure(integration, runner)
        may_hide = np.any(
            [[s.spectra.may_hide_lines for s in row] for row in integration.calibrations], 0
        )
        spoilt = np.flatnonzero(result.estimates.has_tones[0] & may_hide).tolist()
        if spoilt:
            calibrations = [list(row) for row in integration.calibrations]
            thorough = runner.map(partial(_calibrate_chunk, self.config, spoilt, True), wholes)
            has_lines = False
            for row, found in zip(calibrations, thorough, strict=True):
                for pair, own in zip(spoilt, found, strict=True):
                    row[pair], has_lines = own, has_lines or own.spectra.lines is not None
            if has_lines:
                result = self._find_and_measure(
                    replace(integration, calibrations=calibrations), runner
                )
        self._report_progress(integration.positions, 1)
        return self._with_jumps_and_offsets(result, runner)

    def _with_jumps_and_offsets(self, result: SearchResult, runner: Runner) -> SearchResult:
        """Return a result with the flags for a clock that jumps, and for channels that differ."""
        if result.fringes is None or result.accumulation is None:
            return result

        def search(integration: SearchIntegration, pairs: list[int]) -> dict[int, Peak]:
            return self.search_plane(integration, pairs, runner) if integration.chunks else {}

        detected = result.usable & (result.fringes.false_alarm <= MAX_FALSE_ALARM)
        raised, own = dict(result.raised), None
        if jump := find_jump(
            result.accumulation, result.fringes, detected, result.integration, search
        ):
            raised["incoherent"] = raised["incoherent"] | np.isin(range(self._n_pairs), jump.pairs)
        # A fringe that comes and goes is not Gaussian as a whole, and blanking would not cure that.
        raised["misfit"] = raised["misfit"] & ~(raised["incoherent"] & result.estimates.is_misfit)
        if self._is_combined and detected.any():
            evidence = result.integration, result.peaks, search
            own = own_fringes(result.fringes, result.accumulation, result.usable, *evidence)
            raised["offset"] = own.is_offset
        return replace(result, raised=raised, own=own, jump=jump)

    def _find_and_measure(self, integration: SearchIntegration, runner: Runner) -> SearchResult:
        """Return an integration's result, searching the whole plane only where that is needed."""
        strong = find_strong_fringes(self.config, integration, self._tiles(integration), runner)
        others = [pair for pair in range(self._n_pairs) if pair not in strong.peaks]
        peaks = strong.peaks | self.search_plane(integration, others, runner)
        result = self._measure_at_peaks(integration, peaks, runner)
        is_confirmed = np.zeros(self._n_pairs, bool)
        if result.accumulation and result.fringes:
            n_parts = self.config.codings[0].n_parts
            is_confirmed = strong.confirmed(
                result.accumulation, result.fringes, integration, n_parts
            )
        if doubtful := [pair for pair in strong.peaks if not is_confirmed[pair]]:
            peaks |= self.search_plane(integration, doubtful, runner)
            result = self._measure_at_peaks(integration, peaks, runner)
        return result

    def _tiles(self, integration: SearchIntegration) -> list[Tile]:
        """Return the tiles that hold delays at which y's recording overlaps the integration."""
        tiles = self.search_window.tiles(len(integration.positions))
        least, most = overlapping_delays(self._observation, integration.positions)
        return [t for t in tiles if least - t.reach < t.delay < most + t.reach] or tiles[:1]

    def search_plane(
        self, integration: SearchIntegration, pairs: list[int], runner: Runner
    ) -> dict[int, Peak]:
        """Return the highest peaks of some pairs, from all the samples and in all the tiles."""
        rounds = [dict.fromkeys(pairs, tile) for tile in self._tiles(integration) if pairs]
        report = partial(self._report_progress, integration.positions)
        return highest_peaks(self.config, integration, rounds, runner, report)

    def _report_progress(self, positions: range, share: float) -> None:
        """Report that a share of an integration is done, unless a later one has got further."""
        self._reached = max(self._reached, positions.start + share * len(positions))
        self._observation.report_progress(self._reached, self._reporter)

    def accumulate_at_peaks(
        self,
        integration: SearchIntegration,
        peaks: list[Peak],
        config: CorrelatorConfig,
        runner: Runner,
    ) -> Accumulation:
        """Correlate an integration with each pair's delay model moved to its peak."""
        tasks = integration.offset_chunks(
            {pair: (peak.delay, peak.frequency) for pair, peak in enumerate(peaks)}
        )
        total = Accumulation(np.zeros((1, self._n_pairs, *config.layout.table_shape), np.int64))
        for result in runner.map(partial(_measure_chunk, config), tasks):
            interrupts.check()
            total = total + result.accumulation if result.accumulation else total
        return total

    def _measure_at_peaks(
        self, integration: SearchIntegration, by_pair: dict[int, Peak], runner: Runner
    ) -> SearchResult:
        """Correlate an integration at its peaks, fit the fringes, and raise their flags."""
        config, length = self.config, len(integration.positions)
        peaks = [by_pair[pair] for pair in sorted(by_pair)]
        accumulation = self.accumulate_at_peaks(integration, peaks, config, runner)
        max_residual_delay = max((abs(peak.delay) + 1 for peak in peaks), default=0)
        estimator = estimator_for(self._observation, config, max_residual_delay)
        batch = IntegrationBatch(
            integration.positions.start, length, accumulation, {}, range(self._n_pairs)
        )
        counts = tuple(level_counts(accumulation.tables[0]))
        estimates, nothing = estimator.estimates(batch), np.zeros(self._n_pairs)
        if not peaks or accumulation.band is None:
            raised = flag_fringes(estimates, nothing + np.nan)
            return SearchResult(
                integration, estimates, raised, nothing > 0, [], [], level_counts=counts
            )

        band: BandAccumulation = map_arrays(lambda array: array[0], accumulation.band)
        usable = ~estimates.dead[0] & (band.n > 0)
        searched = 2 * self.search_window.max_shift, 2 * self.search_window.frequency_range(length)
        ratios = integration.rate_ratios if self._is_combined else None
        fringes = fit_fringes(band, length, searched, usable, ratios)
        if accumulation.lines is not None:
            lines = map_arrays(lambda array: array[0], accumulation.lines)
            fringes = with_line_noise(fringes, band, lines, length)
        polynomials = [
            polynomial.adjusted(peak.delay + delay, peak.frequency + frequency, integration.middle)
            for polynomial, peak, delay, frequency in zip(
                integration.polynomials,
                peaks,
                fringes.delay.tolist(),
                fringes.frequency.tolist(),
                strict=True,
            )
        ]
        asked = self._observation.request.cleaning
        has_lines = np.any(
            [[bool(s.spectra.lines) for s in row] for row in integration.calibrations], 0
        )
        peak_power = np.array([peak.power for peak in peaks])
        power = (fringes.snr[usable] ** 2).sum() / 2 if self._is_combined else fringes.snr**2 / 2
        has_vanished = (peak_power > _ALIASED_POWER) & (power < peak_power / 4) & usable
        raised = flag_fringes(
            estimates,
            np.where(usable, fringes.false_alarm, np.nan),
            has_lines & (not asked.keep_tones and not asked.remove_tones),
            np.array([peak.may_be_sidelobe for peak in peaks]),
            has_vanished,
            *phase_wander(band),
        )
        return SearchResult(
            integration, estimates, raised, usable, peaks, polynomials, fringes, band, counts
        )
