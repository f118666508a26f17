"""The facts about each stream, settled once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from qcorr_cli.errors import QcorrError
from qcorr_cli.frequency_band import COMPLEX, REAL, Band
from qcorr_cli.observation.band_zero import measure_band_zero
from qcorr_cli.observation.station_setup import Channels
from qcorr_cli.recording.interface import Recording, StatedBand
from qcorr_cli.reporter import Reporter


@dataclass(frozen=True)
class Stream:
    """None is a fact that nothing states."""

    sample_rate: Fraction | None
    band: Band
    sky_freq: Fraction | None = None
    """Of the band's zero, in Hz; negative for a lower sideband."""
    polarization: str | None = None
    name: str | None = None
    assumed: frozenset[str] = frozenset()
    """The names of the fields above that were neither stated, given nor measured."""
    measured: frozenset[str] = frozenset()
    """The names of those that were measured from the samples."""


def scheduled_streams(channels: Channels, plain: Stream, band_zero: str | None) -> list[Stream]:
    """`plain` with each channel's frequency, polarization and name."""
    return [
        replace(
            plain, sky_freq=each.sky_freq(band_zero), polarization=each.polarization, name=each.name
        )
        if each
        else plain
        for each in channels
    ]


class StreamFacts:
    """Settled when first asked for, since that may take a look at the samples, or a note.

    Both recordings get one band, which must be asked for before a pipe's samples are taken.
    """

    def __init__(
        self,
        recordings: list[Recording],
        sample_rate: Fraction | None,
        stated_zeros: Sequence[str | None],
        channels: list[Channels] | None,
        reporter: Reporter,
    ) -> None:
        """`stated_zeros` and `channels` are for each recording, from options and the schedule."""
        self._recordings, self._sample_rate, self._reporter = recordings, sample_rate, reporter
        self._stated_zeros, self._channels = stated_zeros, channels
        self.band_zero: str | None = None
        """`edge` or `centre`, once a complex band is settled."""

    @property
    def band(self) -> Band:
        return self._plain.band

    @cached_property
    def streams(self) -> list[list[Stream]]:
        """Of each recording."""
        if self._channels:
            return self.of_channels(self._channels)
        return [
            [self._from_header(band) for band in each.description.bands]
            or [self._plain] * each.description.n_streams
            for each in self._recordings
        ]

    def of_channels(self, channels: list[Channels]) -> list[list[Stream]]:
        """The streams as they are when they hold these channels."""
        return [scheduled_streams(own, self._plain, self.band_zero) for own in channels]

    def _from_header(self, stated: StatedBand) -> Stream:
        sky_freq = -stated.sky_freq if stated.sky_freq and stated.is_lower else stated.sky_freq
        return replace(self._plain, sky_freq=sky_freq, polarization=stated.polarization)

    @cached_property
    def _plain(self) -> Stream:
        """What all the streams share."""
        if not self._recordings[0].description.coding.is_complex:
            return Stream(self._sample_rate, REAL)
        stated = [
            zero or each.description.band_zero
            for zero, each in zip(self._stated_zeros, self._recordings, strict=True)
        ]
        zeros = [
            zero or measure_band_zero(each)
            for zero, each in zip(stated, self._recordings, strict=True)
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
        names = [each.description.name for each in self._recordings]
        if all(zeros) and zeros[0] != zeros[-1]:
            problem = (
                f"the complex band of {names[0]} has its zero at the {zeros[0]}, and that of "
                f"{names[1]} at the {zeros[1]}"
            )
            if self._channels:
                raise QcorrError(f"{problem}. If they are alike, give --band-zero.")
            self._reporter.note(f"{problem}; both are read with --band-zero {self.band_zero}.")
        elif not any(zeros):
            own, other = (
                ("runs from 0 to the sample rate", "centre")
                if self.band_zero == "edge"
                else ("is centred on 0", "edge")
            )
            self._reporter.note(
                f"neither headers nor bandpass show where the complex band of {names[0]} lies; "
                f"assumed that it {own}. Otherwise give --band-zero {other}."
            )
