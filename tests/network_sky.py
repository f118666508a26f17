"""Record one sky at stations of any tuning and rate, and write the schedule that goes with them.

The sky is noise that is drawn frequency by frequency, so nothing here filters or resamples. The
stations stand on one spot, and differ only in their clocks.
"""

from dataclasses import dataclass

import numpy as np

from tests.support import make_vdif, quantize

SCAN_START = "2023y078d21h00m00s"
_SECOND, _EPOCH = 77 * 86400 + 21 * 3600, 46


@dataclass(frozen=True)
class Station:
    name: str
    channels: tuple[tuple[float, str], ...] = ((1000e6, "R"),)
    """Each channel's edge in Hz, negative for a lower sideband, and its polarization."""
    width: float = 1e6
    is_complex: bool = False
    share: float = 0.3
    """The share of the station's power that is the sky's."""
    clock: object = 0.0
    """The seconds by which the sky comes late: one number, or one for each channel."""
    bits: int = 2

    @property
    def rate(self):
        return round(self.width * (1 if self.is_complex else 2))


class Sky:
    def __init__(self, seconds, seed=0, shape=None):
        """`shape` gives the sky's amplitude at any frequencies, and is 1 by default."""
        self.seconds, self._seed, self._shape = seconds, seed, shape or np.ones_like

    def _noise(self, numbers, *key):
        """Return the complex amplitudes at frequencies of numbers / seconds."""
        blocks = np.arange(numbers.min() >> 14, (numbers.max() >> 14) + 1)
        drawn = [
            np.random.default_rng([self._seed, block, *key]).standard_normal(2 << 14).view(complex)
            for block in blocks
        ]
        return np.concatenate(drawn)[numbers - (blocks[0] << 14)]

    def voltages(self, station, channels=None):
        """Return a station's analogue samples, (n_channels, n), with a σ of 1 in each part."""
        n_bins, series = round(station.width * self.seconds), []
        channels = channels or station.channels
        clocks = np.broadcast_to(station.clock, len(channels))
        for (edge, hand), clock in zip(channels, clocks, strict=True):
            numbers = round(abs(edge) * self.seconds) + int(np.sign(edge)) * np.arange(n_bins)
            frequencies = numbers / self.seconds
            sky = self._noise(numbers, ord(hand)) * self._shape(frequencies)
            sky *= np.exp(-2j * np.pi * frequencies * clock)
            own = self._noise(numbers, ord(hand), *station.name.encode())
            spectrum = np.sqrt(station.share) * sky + np.sqrt(1 - station.share) * own
            spectrum = spectrum if edge > 0 else spectrum.conj()
            values = (
                np.fft.ifft(spectrum) if station.is_complex else np.fft.irfft(spectrum, 2 * n_bins)
            )
            series.append(values / values.real.std())
        return np.array(series)

    def record(self, folder, station, voltages=None):
        """Write a station's VDIF in frames of 1 or 2 ms, with its rate in the headers."""
        voltages = self.voltages(station) if voltages is None else voltages
        bytes_per_second = round(2 * station.width * len(voltages) * station.bits / 8)
        per_second = 500 if bytes_per_second % 8000 else 1000
        made = make_vdif(
            quantize(voltages, station.bits),
            threads=(0,),
            channels=len(voltages),
            bits=station.bits,
            is_complex=station.is_complex,
            payload=bytes_per_second // per_second,
            per_second=per_second,
            second=_SECOND,
            epoch=_EPOCH,
            extended=(1 << 24 | round(station.width / 1000), 0xACABFEED, 0, 0),
        )
        return made.write(folder / f"{station.name}.vdif")

    def observe(self, folder, *stations, **options):
        """Write all the recordings and their schedule, and return the arguments that name them."""
        paths = [self.record(folder, station) for station in stations]
        return [*paths, "--vex", write_schedule(folder, *stations, **options)]


def write_schedule(folder, *stations, scans=((0, 600),), apart=0, more=""):
    """Write a schedule with scans of (start, length) seconds, and stations `apart` metres apart."""
    blocks = dict.fromkeys(["MODE", "STATION", "SITE", "FREQ", "DATASTREAMS"], "")
    for number, own in enumerate(stations):
        name, kind = own.name, "complex" if own.is_complex else "real"
        blocks["MODE"] += f"ref $FREQ = {name} : {name}; ref $DATASTREAMS = {name} : {name};\n"
        blocks["STATION"] += f"def {name}; ref $SITE = {name}; ref $ANTENNA = dish; enddef;\n"
        equatorial = 4_123_000 * np.exp(1j * (0.25 + number * apart / 4_123_000))
        place = f"{equatorial.real:.3f} m : {equatorial.imag:.3f} m : 4850000 m"
        blocks["SITE"] += f"def {name}; site_position = {place}; enddef;\n"
        definitions = places = ""
        for index, (edge, hand) in enumerate(own.channels):
            band = f"{abs(edge):.0f} Hz : {'U' if edge > 0 else 'L'} : {own.width:.0f} Hz"
            converter = hand + "AB"[index >= len(own.channels) / 2 and len(own.channels) > 2]
            definitions += f"chan_def = : {band} : &CH{index} : &{converter} : &cal;\n"
            places += f"channel = &d : &t : &CH{index} : {index};\n"
        blocks["FREQ"] += f"def {name}; {definitions} enddef;\n"
        thread = f"0 : {len(own.channels)} : {2 * own.width:.0f} Hz : {own.bits} : {kind}"
        blocks["DATASTREAMS"] += f"def {name}; thread = &d : &t : {thread};\n{places} enddef;\n"
    blocks["MODE"] = f"def m; ref $BBC = b; ref $IF = i;\n{blocks['MODE']} enddef;\n"
    links = [hand + letter for hand in "RL" for letter in "AB"]
    blocks["BBC"] = "def b;" + "".join(f"BBC_assign = &{k} : 1 : &{k};" for k in links) + "enddef;"
    blocks["IF"] = (
        "def i;" + "".join(f"if_def = &{k} : A : {k[0]} : 1 MHz : U;" for k in links) + "enddef;"
    )
    blocks["ANTENNA"] = "def dish; axis_type = az : el; axis_offset = 0 m; enddef;"
    blocks["SOURCE"] = "def S; ra = 06h00m00s; dec = 60d00'00\"; enddef;"
    blocks["SCHED"] = "".join(
        f"scan No{number}; start = {SCAN_START[:-3]}{start:09.6f}s; mode = m; source = S;"
        + "".join(f"station = {own.name} : 0 sec : {length} sec;" for own in stations)
        + "endscan;\n"
        for number, (start, length) in enumerate(scans)
    )
    text = "".join(f"${name};\n{body}\n" for name, body in blocks.items())
    (path := folder / "test.vex").write_text(f"VEX_rev = 2.0;\n{text}{more}")
    return path
