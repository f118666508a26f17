"""Settle each stream's band, sky frequency and polarization, once for the whole job.

A stream is one channel in one polarization, as a recording holds it. Its properties come from
options, the schedule or the headers, and failing those are measured or assumed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from qcorr_cli.errors import QcorrError
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.band_zero_detection import measure_band_zero
from qcorr_cli.observation.station_schedule import Channels
from qcorr_cli.recording.recording_interface import Recording, StatedBand
from qcorr_cli.sampled_band import COMPLEX, REAL, Band


@dataclass(frozen=True)
class Stream:
    """The properties of one stream. A field is None where nothing states it."""

    sample_rate: Fraction | None
    band: Band
    sky_freq: Fraction | None = None
    """The sky frequency of the band's zero, in Hz. It is negative for a lower sideband."""
    polarization: str | None = None
    name: str | None = None
    """The name of the stream's channel in the schedule."""
    bandwidth: Fraction | None = None
    """The width of that channel in Hz, which may be less than the samples could hold."""
    if_name: str | None = None
    """The name of the IF that feeds it."""
    assumed: frozenset[str] = frozenset()
    """The names of the fields whose values were neither stated, given nor measured."""
    measured: frozenset[str] = frozenset()
    """The names of the fields whose values were measured from the samples."""


def scheduled_streams(channels: Channels, shared: Stream, band_zero: str | None) -> list[Stream]:
    """Return a copy of `shared` for each channel, with its frequency, polarization and name."""
    return [
        replace(
            shared,
            sky_freq=channel.sky_freq(band_zero),
            polarization=channel.polarization,
            name=channel.name,
            bandwidth=channel.bandwidth,
            if_name=channel.if_name,
        )
        if channel
        else shared
        for channel in channels
    ]


class StreamProperties:
    """The streams of one or two recordings, settled only when they are first asked for.

    Settling them may take a look at the samples, or give a note. Both recordings get one band,
    which must be asked for before a pipe's samples are taken.
    """

    def __init__(
        self,
        recordings: list[Recording],
        sample_rate: Fraction | None,
        stated_zeros: Sequence[str | None],
        channels: list[Channels] | None,
        reporter: Reporter,
    ) -> None:
        """Keep each recording's band zero and channels, as options and the schedule give them."""
        self._recordings, self._sample_rate, self._reporter = recordings, sample_rate, reporter
        self._stated_zeros, self._channels = stated_zeros, channels
        self.band_zero: str | None = None
        """The --band-zero in effect, `edge` or `centre`, once a complex band is settled."""

    @property
    def band(self) -> Band:
        """The band that all the streams share."""
        return self._shared_properties.band

    @cached_property
    def streams(self) -> list[list[Stream]]:
        """Each recording's streams, from the schedule if there is one, else from the headers."""
        if self._channels:
            return self.of_channels(self._channels)
        return [
            [self._from_header(band) for band in recording.description.bands]
            or [self._shared_properties] * recording.description.n_streams
            for recording in self._recordings
        ]

    def of_channels(self, channels: list[Channels]) -> list[list[Stream]]:
        """Return each recording's streams as they are when they hold these channels."""
        return [
            scheduled_streams(recorded, self._shared_properties, self.band_zero)
            for recorded in channels
        ]

    def _from_header(self, stated: StatedBand) -> Stream:
        sky_freq = -stated.sky_freq if stated.sky_freq and stated.is_lower else stated.sky_freq
        return replace(self._shared_properties, sky_freq=sky_freq, polarization=stated.polarization)

    @cached_property
    def _shared_properties(self) -> Stream:
        """A stream with only what all have in common: the sample rate and the band."""
        if not self._recordings[0].description.coding.is_complex:
            return Stream(self._sample_rate, REAL)
        stated = [
            zero or recording.description.band_zero
            for zero, recording in zip(self._stated_zeros, self._recordings, strict=True)
        ]
        zeros = [
            zero or measure_band_zero(recording)
            for zero, recording in zip(stated, self._recordings, strict=True)
        ]
        # A schedule gives its channels' edges, and DiFX takes their bands to begin there.
        usual = "edge" if self._channels else "centre"
        self.band_zero = next(filter(None, [*stated, *zeros]), usual)
        self._report(zeros)
        band = COMPLEX[self.band_zero]
        assumed = frozenset([] if any(zeros) else ["band"])
        measured = frozenset(["band"] if any(zeros) and not any(stated) else [])
        return Stream(self._sample_rate, band, assumed=assumed, measured=measured)

    def _report(self, zeros: list[str | None]) -> None:
        """Note an assumed band zero. Note two that differ, or with a schedule refuse them."""
        names = [recording.description.name for recording in self._recordings]
        if all(zeros) and zeros[0] != zeros[-1]:
            problem = (
                f"the complex band of {names[0]} has its zero at the {zeros[0]}, and that of "
                f"{names[1]} at the {zeros[1]}"
            )
            if self._channels:
                raise QcorrError(f"{problem}. If they are alike, give --band-zero.")
            self._reporter.note(f"{problem}; both are read with --band-zero {self.band_zero}.")
        elif not any(zeros):
            assumption, other = (
                ("runs from 0 to the sample rate", "centre")
                if self.band_zero == "edge"
                else ("is centred on 0", "edge")
            )
            self._reporter.note(
                f"neither headers nor bandpass show where the complex band of {names[0]} lies; "
                f"assumed that it {assumption}. Otherwise give --band-zero {other}."
            )


class UnequalStreams:
    """The streams of two recordings that differ in rate or kind, and so have a band each."""

    def __init__(self, sides: list[StreamProperties], narrow: int) -> None:
        self._sides, self._narrow = sides, sides[narrow]

    @property
    def band(self) -> Band:
        """The band of the narrower recording, to which the other is converted."""
        return self._narrow.band

    @property
    def band_zero(self) -> str | None:
        """The --band-zero in effect for either recording."""
        return self._sides[0].band_zero or self._sides[1].band_zero

    @property
    def streams(self) -> list[list[Stream]]:
        """Each recording's streams, as recorded."""
        return [side.streams[0] for side in self._sides]

    def of_channels(self, channels: list[Channels]) -> list[list[Stream]]:
        """Return each recording's streams as they are when they hold these channels."""
        return [side.of_channels([own])[0] for side, own in zip(self._sides, channels, strict=True)]
