"""Choose the window in delay and fringe rate to search, and cut it into tiles that fit in memory.

Delays are in samples and fringe rates in turns per sample, both as offsets from the delay model.
"""

from dataclasses import dataclass
from fractions import Fraction
from math import ceil, inf

from qcorr_cli.delay.station_and_baseline_delays import MAX_DELAY_RATE
from qcorr_cli.errors import UsageError
from qcorr_cli.observation.observation import Observation
from qcorr_cli.sampled_band import Band

DEFAULT_MAX_DELAY = Fraction(128, 10**6)
"""The default --max-delay in seconds, which is more than a station's clock is usually out by."""
GUARD_LAGS = 16
"""The lags kept beyond a tile's own, to interpolate a peak at its edge or see one just outside."""
MIN_INTEGRATION_SAMPLES = 1024
"""The shortest integration that can be searched."""
MAX_TILE_CELLS = 5 << 20
"""The most segments × lags in a tile, at 8 bytes each.

The default search of complex samples at 32 MHz just fits.
"""
_DEFAULT_DELAY_SAMPLES = 256
"""The fewest samples of delay searched on either side by default."""
_DEFAULT_TURNS = 64
"""The turns over an integration of the fastest fringe that is searched by default."""
_MAX_SEGMENTS = 512
"""The most segments in one tile. A wider range of rates is cut into more tiles."""
_MAX_TILES = 10**4
_MAX_HELD_BYTES = 256 << 20
"""The most bytes of samples that a search may need in memory at once."""


@dataclass(frozen=True)
class Tile:
    """A rectangle in the plane of delay and fringe rate.

    It covers `delay` ± `half_width` samples, and `frequency` ± `half_range` turns per sample.
    """

    delay: int
    half_width: int
    frequency: float
    half_range: float
    segment: int
    """The samples that are summed coherently in one segment.

    They make a quarter turn at the tile's edge, which loses a tenth there.
    """
    n_segments: int
    outer_sides: tuple[bool, bool]
    """True for the tile's least and greatest delay where each is an edge of the search window."""
    n_sampled: int = 0
    """The samples that are correlated in the middle of each segment, or 0 for all of them."""
    is_scattered: bool = False
    """True to take those samples at irregular places, which no period can keep in step with."""

    @property
    def block_length(self) -> int:
        """The samples of x in one FFT, for which the lags at both ends cost least."""
        return _block_length(self.reach)

    @property
    def reach(self) -> int:
        """The lags that are correlated on either side of the tile's centre."""
        return self.half_width + GUARD_LAGS

    def n_points(self, band: Band) -> int:
        """Return the number of points in delay, which are twice as dense as the band needs."""
        return 2 * self.reach * points_per_lag(band) + 1


def fft_size_from(min_size: int) -> int:
    """Return the next of 4, 5 or 6 times a power of two, for which FFTW is at its best."""
    unit = 1 << max((min_size - 1).bit_length() - 3, 1)
    return next(size for factor in (4, 5, 6, 8) if (size := factor * unit) >= min_size)


def _block_length(reach: int) -> int:
    """Return what is left for x of an FFT that is about three times as long as the lags."""
    return fft_size_from(max(6 * reach, 4096)) - 2 * reach


def points_per_lag(band: Band) -> int:
    """Return the points in delay per sample: 1 for a real band, and 2 for a complex one."""
    return round(2 * band.width)


@dataclass(frozen=True)
class SearchWindow:
    """The delays and fringe rates to search, on either side of the delay model."""

    max_shift: int
    """The greatest delay searched, in samples."""
    max_frequency: float | None
    """The greatest fringe rate searched, or None to choose it by the integration's length."""
    lowest_sky: float
    """The lowest sky frequency in turns per sample, or infinity if none is known.

    Where it is known, a fringe rate is a delay rate, and moves y as well.
    """
    band: Band

    def frequency_range(self, length: int) -> float:
        """Return the greatest fringe rate searched in an integration of `length` samples."""
        by_default = min(_DEFAULT_TURNS / length, 1 / 64, MAX_DELAY_RATE * self.lowest_sky)
        return self.max_frequency or by_default

    def reach(self, length: int) -> int:
        """Return how many samples from the delay model y may be wanted.

        A peak is followed to twice the range of rates.
        """
        drift = 2 * self.frequency_range(length) / self.lowest_sky * length
        return self.max_shift + int(drift) + len(self.tiles(length)) + 2 * GUARD_LAGS

    def tiles(self, length: int) -> list[Tile]:
        """Return the tiles that cover the search window, for an integration of `length` samples."""
        max_frequency = self.frequency_range(length)
        n_rates = ceil(4 * max_frequency * length / _MAX_SEGMENTS)
        half_range = max_frequency / n_rates
        segment = max(int(min(1 / (4 * half_range), length / 8)), 1)
        n_segments = -(-length // segment)
        widest = min(MAX_TILE_CELLS // (2 * n_segments * points_per_lag(self.band)), 1 << 16)
        n_delays = max(-(-self.max_shift // widest), 1)
        half_width = -(-self.max_shift // n_delays)
        if segment > 4 * (block := _block_length(half_width + GUARD_LAGS)):
            segment -= segment % block  # so that no FFT is partly empty
            n_segments = -(-length // segment)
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
    """Return the samples in an integration, or in the whole observation if that is shorter."""
    return min(
        observation.grid.integration_length, observation.expected_length or observation.limit
    )


def overlapping_delays(observation: Observation, positions: range) -> tuple[float, float]:
    """Return the least and greatest delay from the model at which y's recording meets `positions`.

    They are infinite where a pipe hides how far a recording goes.
    """
    y, origin, model = observation.y, observation.origins[1], observation.delay_model
    if not positions:
        return -inf, inf
    last = positions.stop - 1
    least = min(y.starts) - origin - last - model.shift_at(last)
    most = (
        (max(y.stops) if y.stops else inf)
        - origin
        - positions.start
        - model.shift_at(positions.start)
    )
    return least, most


def search_window_of(observation: Observation) -> SearchWindow:
    """Return the search window of a request, refusing one that is senseless or too big."""
    asked, rate = observation.request.search, observation.grid.sample_rate
    if not rate:
        raise UsageError("a fringe search needs the sample rate. Give --sample-rate.")
    max_shift = ceil((asked.max_delay or DEFAULT_MAX_DELAY) * rate)
    if asked.max_delay is None:
        max_shift = max(max_shift, _DEFAULT_DELAY_SAMPLES)
    least, most = overlapping_delays(observation, range(observation.expected_length or 0))
    max_shift = max(int(min(max_shift, max(-least, most))), 1)
    max_frequency = float((asked.max_rate or 0) / rate)
    if (length := longest_integration(observation)) < MIN_INTEGRATION_SAMPLES:
        raise UsageError(
            f"a fringe search needs {MIN_INTEGRATION_SAMPLES} samples. Give a longer --integration."
        )
    if max_frequency > 1 / 16:
        raise UsageError("--max-rate is more than 1/16 of the sample rate. Check its unit.")
    lowest_sky = min(
        abs(tuning.sky_freq) or float("inf") for tuning in observation.delay_model.tunings
    )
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
    search_window = SearchWindow(max_shift, max_frequency or None, lowest_sky, observation.band)
    if (
        max_frequency * length > _MAX_SEGMENTS / 4 * _MAX_TILES
        or len(search_window.tiles(length)) > _MAX_TILES
    ):
        raise UsageError(
            "that search is too large. Give a model and a smaller --max-delay or --max-rate, "
            "or a shorter --integration."
        )
    return search_window
