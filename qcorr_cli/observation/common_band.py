"""Work out the part of the sky's spectrum that each pair has in common, or that --band asks for.

If the recordings differ in rate or in kind of sample, the wider is converted to the other's. Then,
and at equal rates, a passband is cut out of both wherever they do not share the whole band.
Frequencies here are in Hz along x's axis: sky frequencies, negated if x is a lower sideband.
"""

from dataclasses import dataclass, replace
from fractions import Fraction

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.delay.sideband_tuning import SkyFreqs, mistuning
from qcorr_cli.errors import UsageError
from qcorr_cli.observation.stream_properties import Stream
from qcorr_cli.sampled_band import Band
from qcorr_cli.unit_formatting import hertz

Interval = tuple[Fraction, Fraction]
_MIN_OVERLAP = Fraction(1, 32)
"""The least share of the narrower channel that two must have in common to make a pair."""
_MIN_WIDTH = Fraction(1, 4096)
"""The narrowest passband, as a share of the sample rate. It is four bins of the finest filter."""
_WHOLE_SHARE = Fraction(999, 1000)
"""The share of a band from which it is taken whole."""


@dataclass(frozen=True)
class Conversion:
    """How the wider stream of a pair is brought to the narrower one's band."""

    side: int
    """0 if x is the wider, and 1 if y is."""
    recorded_band: Band
    shift: int
    """The place of the new band's zero in the recorded band, in bins of the conversion's FFT."""
    phase: float = 0.0
    """The phase of the oscillator at that frequency, in turns, at position 0."""


@dataclass(frozen=True)
class PairBand:
    """The band in which one pair is correlated."""

    sky_freqs: tuple[Fraction, Fraction]
    """The sky frequencies of x's and y's zeros, after any conversion."""
    width: Fraction
    """The bandwidth that is correlated, in Hz."""
    passband: Band | None = None
    """The part of x's band that is kept, in turns per sample, or None for all of it."""
    zero: Fraction = Fraction(0)
    """The frequency within x's band, in Hz, that results count from: where a passband begins."""
    conversion: Conversion | None = None

    @property
    def sky_freq(self) -> Fraction:
        """The sky frequency of the zero that results count from."""
        return self.sky_freqs[0] + self.zero


@dataclass(frozen=True)
class CommonRate:
    """The samples in which all pairs are correlated, which are those of the narrower recording."""

    sample_rate: Fraction
    band: Band
    converted_side: int | None = None
    block_length: int = 0
    """The samples in one FFT of the conversion, whose bins are the steps of its tuning."""


def are_one_band(x: Stream, y: Stream) -> bool:
    """Return True if two streams are sampled alike and tuned so nearly alike as to need no cut."""
    if x.sky_freq is None or y.sky_freq is None or not x.sample_rate:
        return False
    is_alike = (x.sample_rate, x.band) == (y.sample_rate, y.band)
    return is_alike and mistuning(x.sky_freq, y.sky_freq, x.sample_rate, x.band) is not None


def sky_interval(stream: Stream) -> Interval:
    """Return the least and the greatest sky frequency of a stream's channel, both positive."""
    low, high = sorted(map(abs, _own_interval(stream)))
    return low, high


def shared_interval(x: Stream, y: Stream) -> Interval | None:
    """Return the frequencies that two streams share, or None if they are too few for a pair."""
    if x.sky_freq is None or y.sky_freq is None or not (x.sample_rate and y.sample_rate):
        return None
    own, other = _own_interval(x), _along_x(_own_interval(y), x, y)
    low, high = max(own[0], other[0]), min(own[1], other[1])
    narrower = min(own[1] - own[0], other[1] - other[0])
    return (low, high) if high - low >= _MIN_OVERLAP * narrower else None


def reaches_into(x: Stream, y: Stream, wanted: Interval) -> bool:
    """Return True if two streams share some of the frequencies `wanted`, counted from x's zero."""
    shared, zero = shared_interval(x, y), x.sky_freq or 0
    return shared is not None and shared[0] < zero + wanted[1] and zero + wanted[0] < shared[1]


def _sampled_interval(stream: Stream) -> Interval:
    zero, rate = stream.sky_freq or Fraction(0), stream.sample_rate or Fraction(0)
    return zero + Fraction(stream.band.low) * rate, zero + Fraction(stream.band.high) * rate


def _own_interval(stream: Stream) -> Interval:
    """Return a stream's band along its own axis. An oversampled channel fills only part of it."""
    low, high = _sampled_interval(stream)
    spare = max(high - low - (stream.bandwidth or high - low), Fraction(0))
    below = spare / 2 * (stream.band.middle == 0)
    return low + below, high - spare + below


def _along_x(interval: Interval, x: Stream, y: Stream) -> Interval:
    """Turn an interval from y's axis to x's, or back."""
    is_opposite = (x.sky_freq or 0) * (y.sky_freq or 0) < 0
    return (-interval[1], -interval[0]) if is_opposite else interval


@dataclass(frozen=True)
class BandPlanner:
    """The rule by which a job's pairs get their bands."""

    common: CommonRate
    wanted: Interval | None = None
    """The frequencies of --band."""

    def plan(
        self, streams: list[list[Stream]], pairs: IntArray, sky_freqs: SkyFreqs
    ) -> list[PairBand]:
        """Return the band of each pair, whose streams were recorded at these sky frequencies."""
        return [
            _plan_band(
                replace(streams[0][i], sky_freq=x),
                replace(streams[-1][j], sky_freq=y),
                self.common,
                self.wanted,
            )
            for (i, j), (x, y) in zip(pairs.tolist(), sky_freqs, strict=True)
        ]


def _plan_band(x: Stream, y: Stream, common: CommonRate, wanted: Interval | None) -> PairBand:
    """Return how a pair is correlated. `wanted` is --band, counted from x's recorded zero."""
    assert x.sky_freq is not None and y.sky_freq is not None
    interval = _sampled_interval(x) if are_one_band(x, y) else shared_interval(x, y)
    if interval is None:
        raise UsageError(
            f"--sky-freq {float(x.sky_freq):.12g} Hz for x and {float(y.sky_freq):.12g} Hz for y "
            "are not the same band. To give one per channel, list them with commas."
        )
    low, high = interval
    if wanted:
        low, high = max(low, x.sky_freq + wanted[0]), min(high, x.sky_freq + wanted[1])
        if high - low < _MIN_WIDTH * common.sample_rate:
            raise UsageError(
                f"--band from {hertz(wanted[0])} to {hertz(wanted[1])} misses a pair that has "
                f"{hertz(interval[0] - x.sky_freq)} to {hertz(interval[1] - x.sky_freq)} in "
                "common, counted from the zero of x's band. Take at least "
                f"{hertz(_MIN_WIDTH * common.sample_rate)} of that, or choose other --pairs."
            )
    streams, conversion = [x, y], None
    if (side := common.converted_side) is not None:
        streams[side], conversion = _converted(streams[side], streams[1 - side], side, common)
    zero, y_zero = (stream.sky_freq or Fraction(0) for stream in streams)
    whole = _sampled_interval(streams[0])
    if high - low >= _WHOLE_SHARE * (whole[1] - whole[0]):
        return PairBand((zero, y_zero), high - low, conversion=conversion)
    edges = (float((edge - zero) / common.sample_rate) for edge in (low, high))
    return PairBand((zero, y_zero), high - low, Band(*edges), low - zero, conversion)


def _converted(
    wide: Stream, narrow: Stream, side: int, common: CommonRate
) -> tuple[Stream, Conversion]:
    """Return the wide stream as it is once it covers the narrow one's band, in its own sideband."""
    assert wide.sky_freq is not None
    low, _ = _along_x(_sampled_interval(narrow), wide, narrow)
    zero, step = (
        low - Fraction(common.band.low) * common.sample_rate,
        common.sample_rate / common.block_length,
    )
    shift = round((zero - wide.sky_freq) / step)
    stream = replace(
        wide,
        sample_rate=common.sample_rate,
        band=common.band,
        sky_freq=wide.sky_freq + shift * step,
    )
    return stream, Conversion(side, wide.band, shift)
