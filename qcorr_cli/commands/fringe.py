"""`qcorr fringe`: search each pair for delay and fringe rate, then measure along what was found."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import reduce
from math import ceil
from operator import add

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.delay.polynomial import MAX_DELAY_RATE
from qcorr_cli.delay.track import Track
from qcorr_cli.errors import UsageError
from qcorr_cli.execution.runner import Runner
from qcorr_cli.lags import tones
from qcorr_cli.measuring import flags
from qcorr_cli.measuring.pairing import Tracking
from qcorr_cli.observation.spans import Span, assemble
from qcorr_cli.output.columns import FRINGE, Batch, Result
from qcorr_cli.output.pictures import FringePlane
from qcorr_cli.reporter import NotesOnly, Reporter
from qcorr_cli.request import Request, Search
from qcorr_cli.search import planes
from qcorr_cli.search.advice import advise
from qcorr_cli.search.passes import RowPass, measure_power, sum_band, sum_segments
from qcorr_cli.search.refine import Fringe, refine

DETECTION = 1e-3
"""A false-alarm probability above this is flagged `no_fringe`."""
_DEFAULT_DELAY = Fraction(128, 10**6)
_DEFAULT_DELAY_SAMPLES = 256
_DEFAULT_TURNS = 64
_MAX_TILES = 10**4
_MAX_HELD_BYTES = 256 << 20
_CELLS_AT_ONCE = 1 << 23
_SHORTEST_ROW = 1024
_MEASURED = [column.name for column in FRINGE[5:]]


@dataclass
class Findings:
    """What the rows so far have shown, beyond their columns."""

    plane: FringePlane | None = None
    """Round the strongest peak."""
    best_snr: float = -1.0
    detections: dict[int, tuple[float, Track]] = field(default_factory=dict)
    """Each pair's best signal-to-noise ratio, and the track that goes with it."""
    advice: list[str] = field(default_factory=list)
    """Notes on what to do next, once all rows are done."""


def fringe(request: Request, reporter: Reporter, findings: Findings) -> Result:
    options = request.search
    max_delay = options.max_delay or _DEFAULT_DELAY
    tracking = Tracking.open(request, reporter, max_delay)
    observation = tracking.observation
    searcher = _Searcher(tracking, options, max_delay, findings)

    def batches() -> Iterator[Batch]:
        row_length = observation.grid.row_length
        with tracking.runner() as runner:
            planner = replace(tracking, reporter=NotesOnly(reporter))
            spans = filter(None, planner.spans(runner, most_rows=1, halo=searcher.halo))
            parts = (({span.start // row_length: [span]}, span.reached) for span in spans)
            for start, length, own in assemble(parts, row_length, row_length, reporter):
                yield searcher.rows(range(start, start + length), own or [], runner)
        findings.advice = advise(tracking, findings.detections, searcher.searched)

    provenance = tracking.provenance() | {"maxdelay": searcher.max_shift / searcher.rate}
    return Result(
        "fringe", FRINGE, batches(), provenance, observation.grid.start_ns, observation.paths
    )


class _Searcher:
    def __init__(
        self, tracking: Tracking, options: Search, max_delay: Fraction, findings: Findings
    ) -> None:
        observation = tracking.observation
        if not observation.grid.sample_rate:
            raise UsageError("a fringe search needs the sample rate. Give --sample-rate.")
        self._tracking, self._options, self._findings = tracking, options, findings
        self.rate = float(observation.grid.sample_rate)
        self.max_shift = ceil(max_delay * observation.grid.sample_rate)
        if options.max_delay is None:
            self.max_shift = max(self.max_shift, _DEFAULT_DELAY_SAMPLES)
        self._max_frequency = None
        if options.max_rate is not None:
            self._max_frequency = float(options.max_rate) / self.rate
        length = min(observation.grid.row_length, observation.expected_length or observation.limit)
        if length < _SHORTEST_ROW:
            raise UsageError(
                f"a fringe search needs {_SHORTEST_ROW} samples. Give a longer --integration."
            )
        if (self._max_frequency or 0) > 1 / 16:
            raise UsageError("--max-rate is more than 1/16 of the sample rate. Check its unit.")
        # Where the sky frequency is known, a fringe rate is a delay rate, and moves y as well.
        self._sky = min(abs(track.sky_freq) or np.inf for track in tracking.pairing.tracks)
        if max(self._max_frequency or 0, 1 / length) > MAX_DELAY_RATE * self._sky:
            raise UsageError(
                f"at that --sky-freq the search would pass a delay rate of {MAX_DELAY_RATE}. "
                "Check its unit; or give a smaller --max-rate, or a longer --integration."
            )
        held = 2 * self.max_shift + length * observation.is_piped
        if held * observation.bytes_per_sample > _MAX_HELD_BYTES:
            raise UsageError(
                f"the search would hold more than {_MAX_HELD_BYTES >> 20} MiB of samples at once. "
                "Give a rough --delay and a smaller --max-delay; from a pipe, a shorter "
                "--integration."
            )
        if (self._max_frequency or 0) * length > 128 * _MAX_TILES or len(
            self._tiles(length)
        ) > _MAX_TILES:
            raise UsageError(
                "that search is too large. Give a model and a smaller --max-delay or --max-rate, "
                "or a shorter --integration."
            )
        self.searched = self.max_shift / self.rate, self._frequency_range(length) * self.rate
        drift = int(self._frequency_range(length) / self._sky * length) + 1
        self.halo = (
            self.max_shift
            + drift
            + 2 * tones.MAX_RESOLUTION
            + 8 * min(self.max_shift, 1 << 16)
            + (1 << 14)
        )

    def _frequency_range(self, length: int) -> float:
        return self._max_frequency or min(
            _DEFAULT_TURNS / length, 1 / 64, MAX_DELAY_RATE * self._sky
        )

    def _tiles(self, length: int) -> list[planes.Tile]:
        return planes.plan_tiles(
            length, self.max_shift, self._frequency_range(length), self._tracking.is_complex
        )

    def rows(self, row: range, spans: list[Span], runner: Runner) -> Batch:
        tracking, pairing = self._tracking, self._tracking.pairing
        spans = [span for span in spans if span.start < row.stop]
        if len(row) < self.halo:  # rows in a gap, near enough to data to have been given spans
            spans = [span for span in spans if len(span.load(0, span.start, span.stop).runs)]
        nothing = np.zeros(0, bool)
        whole = RowPass(pairing, row, [(nothing, nothing)] * len(pairing.pairs))
        found: list[dict[str, object]]
        if not spans or len(row) < _SHORTEST_ROW:
            found = [{"n": 0, "flags": "few" if spans else "lost"}] * len(pairing.pairs)
        else:
            lines = self._find_lines(whole, spans, runner)
            if not tracking.request.cleaning.keep_tones:
                whole = replace(whole, lines=lines)
            peaks = self._find_peaks(whole, spans, runner)
            middle = row.start + len(row) / 2
            tracks = [
                t.adjusted(p.delay, p.frequency, middle)
                for t, p in zip(pairing.tracks, peaks, strict=True)
            ]
            along = whole.of(slice(None), tracks)
            sums = reduce(add, runner.map(sum_band, [(along, span) for span in spans]))
            found = []
            for pair, (each, track, peak) in enumerate(zip(sums.each, tracks, peaks, strict=True)):
                raised = tracking.input_flags(each, row.start, len(row), track)
                raised["tone"] = any(side.any() for side in lines[pair])
                values: dict[str, object] = {"n": each.n}
                if each.n and not raised["dead"]:
                    extent = 2 * self.max_shift, 2 * self._frequency_range(len(row))
                    measured = refine(each, track, row, extent)
                    raised["no_fringe"] = not measured.false_alarm <= DETECTION
                    values |= self._columns(measured, middle)
                    self._remember(pair, measured, peak)
                found.append(values | {"flags": flags.as_text((), **raised)[0]})
        return {
            **tracking.observation.grid.leading_columns(
                np.array([row.start]), np.array([len(row)])
            ),
            **{name: np.array([each.get(name, np.nan) for each in found]) for name in _MEASURED},
        }

    def _find_lines(
        self, whole: RowPass, spans: list[Span], runner: Runner
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """A line shows in a stream's spectrum long before it fakes a fringe: a few spans do."""
        size = tones.resolution_for(min(len(whole.row), len(whole.positions(spans[0]))))
        tasks = [(whole, span, size) for span in spans[:: -(-len(spans) // 4)]]
        results = list(runner.map(measure_power, tasks))

        def lines(pair: int, side: int) -> np.ndarray:
            powers, counts = zip(*(result[pair][side] for result in results), strict=True)
            return tones.find_lines(np.sum(powers, axis=0), sum(counts))

        return [(lines(pair, 0), lines(pair, 1)) for pair in range(len(whole.lines))]

    def _find_peaks(self, whole: RowPass, spans: list[Span], runner: Runner) -> list[planes.Peak]:
        is_complex, tracks = self._tracking.is_complex, whole.pairing.tracks
        middle = whole.row.start + len(whole.row) / 2
        best: dict[int, planes.Peak] = {}
        tiles, share_done = self._tiles(len(whole.row)), 0.0
        for tile in tiles:
            shape = tile.n_segments, (tile.n_lags - 1) * (1 + is_complex) + 1
            step = max(_CELLS_AT_ONCE // (shape[0] * shape[1] * runner.depth), 1)
            for first in range(0, len(tracks), step):
                chosen = slice(first, first + step)
                moved = [
                    track.adjusted(tile.delay, tile.frequency, middle) for track in tracks[chosen]
                ]
                sums = np.zeros((len(moved), *shape), np.complex64)
                overlap = np.zeros((len(moved), tile.n_lags))
                tasks = [(whole.of(chosen, moved), span, tile) for span in spans]
                for result in runner.map(sum_segments, tasks):
                    interrupts.check()
                    share_done += len(moved) / (len(tiles) * len(tracks) * len(spans))
                    self._tracking.observation.report_progress(
                        whole.row.start + share_done * len(whole.row), self._tracking.reporter
                    )
                    for index, (segment, part, counts) in enumerate(result):
                        sums[index, segment : segment + len(part)] += part
                        overlap[index] += counts
                for pair, (own, counts) in enumerate(zip(sums, overlap, strict=True), first):
                    peak = planes.find_peak(own, counts, tile, is_complex)
                    if pair not in best or peak.strength > best[pair].strength:
                        best[pair] = peak
        return [best[pair] for pair in range(len(tracks))]

    def _columns(self, measured: Fringe, middle: float) -> dict[str, object]:
        return {
            "delay": measured.track.delay_at(middle) / self.rate,
            "delay_err": measured.delay_error / self.rate,
            "fringe_rate": self._fringe_rate(measured.track, middle),
            "fringe_rate_err": measured.frequency_error * self.rate,
            "amp": abs(measured.rho),
            "amp_err": measured.amplitude_error,
            "phase": np.angle(measured.rho, deg=True),
            "snr": measured.snr,
            "false_alarm": measured.false_alarm,
        }

    def _fringe_rate(self, track: Track, middle: float) -> float:
        return (track.frequency_at(middle) - track.oscillator_offset) * self.rate

    def _remember(self, pair: int, measured: Fringe, peak: planes.Peak) -> None:
        findings = self._findings
        if (
            measured.false_alarm <= DETECTION
            and measured.snr > findings.detections.get(pair, (0,))[0]
        ):
            findings.detections[pair] = measured.snr, measured.track
        if measured.snr > findings.best_snr and peak.plane.size:
            given = self._tracking.pairing.tracks[pair]
            findings.best_snr = measured.snr
            findings.plane = FringePlane(
                delays=(given.delay_at(measured.time) + peak.delays) / self.rate,
                rates=self._fringe_rate(given, measured.time) + peak.frequencies * self.rate,
                snr=np.sqrt(peak.plane / max(peak.strength, 1e-30)) * measured.snr,
                title="streams {}:{}, SNR {:.1f}, false alarm {}".format(
                    *self._tracking.pairing.pairs[pair],
                    measured.snr,
                    "< 1e-99" if measured.false_alarm < 1e-99 else f"{measured.false_alarm:.1g}",
                ),
            )
