"""The extent of a search, and its parts that fit in memory. Units are samples and turns/sample."""

from dataclasses import dataclass
from fractions import Fraction
from math import ceil

from qcorr_cli.delay.station_delay import MAX_DELAY_RATE
from qcorr_cli.errors import UsageError
from qcorr_cli.frequency_band import Band
from qcorr_cli.observation.observation import Observation

DEFAULT_DELAY = Fraction(128, 10**6)
"""Seconds: more than a station's clock is usually out by."""
GUARD = 16
"""Lags beyond a tile's own, for interpolating a peak at its edge and seeing one just outside."""
SHORTEST_ROW = 1024
TILE_CELLS = 5 << 20
"""Segments × lags, of 8 bytes each. The default search of complex samples at 32 MHz just fits."""
_DEFAULT_DELAY_SAMPLES = 256
_DEFAULT_TURNS = 64
_MAX_SEGMENTS = 512
_MAX_TILES = 10**4
_MAX_HELD_BYTES = 256 << 20


@dataclass(frozen=True)
class Tile:
    """A part of the plane of delay and fringe rate, as offsets from the model."""

    delay: int
    half_width: int
    frequency: float
    half_range: float
    segment: int
    """Samples summed coherently: a quarter turn at the tile's edge, which loses a tenth there."""
    n_segments: int
    outer_sides: tuple[bool, bool]
    """Whether its least and its greatest delay are the search's own."""

    @property
    def reach(self) -> int:
        return self.half_width + GUARD

    def n_points(self, band: Band) -> int:
        """Along the delay axis, which is sampled twice as finely as the band needs."""
        return 2 * self.reach * points_per_lag(band) + 1


def points_per_lag(band: Band) -> int:
    return round(2 * band.width)


@dataclass(frozen=True)
class SearchWindow:
    """On either side of the model."""

    max_shift: int
    max_frequency: float | None
    """None leaves it to the length of the row."""
    lowest_sky: float
    """Where the sky frequency is known, a fringe rate is a delay rate, and moves y as well."""
    band: Band

    def frequency_range(self, length: int) -> float:
        by_default = min(_DEFAULT_TURNS / length, 1 / 64, MAX_DELAY_RATE * self.lowest_sky)
        return self.max_frequency or by_default

    def reach(self, length: int) -> int:
        """How far from the model y may be wanted. A peak is followed to twice the range."""
        drift = 2 * self.frequency_range(length) / self.lowest_sky * length
        return self.max_shift + int(drift) + len(self.tiles(length)) + 2 * GUARD

    def tiles(self, length: int) -> list[Tile]:
        max_frequency = self.frequency_range(length)
        n_rates = ceil(4 * max_frequency * length / _MAX_SEGMENTS)
        half_range = max_frequency / n_rates
        segment = max(int(min(1 / (4 * half_range), length / 8)), 1)
        n_segments = -(-length // segment)
        widest = min(TILE_CELLS // (2 * n_segments * points_per_lag(self.band)), 1 << 16)
        n_delays = max(-(-self.max_shift // widest), 1)
        half_width = -(-self.max_shift // n_delays)
        return [
            Tile(
                (2 * i + 1 - n_delays) * half_width,
                half_width,
                (2 * j + 1 - n_rates) * half_range,
                half_range,
                segment,
                n_segments,
                (i == 0, i == n_delays - 1),
            )
            for j in range(n_rates)
            for i in range(n_delays)
        ]


def longest_integration(observation: Observation) -> int:
    return min(
        observation.grid.integration_length, observation.expected_length or observation.limit
    )


def search_window_of(observation: Observation) -> SearchWindow:
    """Refuses a search that makes no sense, or would not fit."""
    asked, rate = observation.request.search, observation.grid.sample_rate
    if not rate:
        raise UsageError("a fringe search needs the sample rate. Give --sample-rate.")
    max_shift = ceil((asked.max_delay or DEFAULT_DELAY) * rate)
    if asked.max_delay is None:
        max_shift = max(max_shift, _DEFAULT_DELAY_SAMPLES)
    max_frequency = float((asked.max_rate or 0) / rate)
    if (length := longest_integration(observation)) < SHORTEST_ROW:
        raise UsageError(
            f"a fringe search needs {SHORTEST_ROW} samples. Give a longer --integration."
        )
    if max_frequency > 1 / 16:
        raise UsageError("--max-rate is more than 1/16 of the sample rate. Check its unit.")
    lowest_sky = min(abs(each.sky_freq) or float("inf") for each in observation.delay_model.tunings)
    if max(max_frequency, 1 / length) > MAX_DELAY_RATE * lowest_sky:
        raise UsageError(
            f"at that --sky-freq the search would pass a delay rate of {MAX_DELAY_RATE}. "
            "Check its unit; or give a smaller --max-rate, or a longer --integration."
        )
    held = 2 * max_shift + length * observation.is_piped
    if held * observation.bytes_per_sample > _MAX_HELD_BYTES:
        raise UsageError(
            f"the search would hold more than {_MAX_HELD_BYTES >> 20} MiB of samples at once. "
            "Give a rough --delay and a smaller --max-delay; from a pipe, a shorter "
            "--integration."
        )
    extent = SearchWindow(max_shift, max_frequency or None, lowest_sky, observation.band)
    if (
        max_frequency * length > _MAX_SEGMENTS / 4 * _MAX_TILES
        or len(extent.tiles(length)) > _MAX_TILES
    ):
        raise UsageError(
            "that search is too large. Give a model and a smaller --max-delay or --max-rate, "
            "or a shorter --integration."
        )
    return extent
