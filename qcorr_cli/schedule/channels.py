"""The channels that a mode gives a station: sky frequency, sideband and polarization."""

from dataclasses import dataclass
from fractions import Fraction

from qcorr_cli.schedule.document import Definition, Document
from qcorr_cli.schedule.values import FREQUENCY, Statement, brief

MAX_CHANNELS = 4096
_POLARIZATIONS = ("R", "L", "X", "Y", "H", "V")
_HIGHEST_FREQUENCY = 1e13


@dataclass(frozen=True)
class Channel:
    """A `chan_def`, followed through $BBC to $IF."""

    name: str
    edge: Fraction
    """The sky frequency at the band's edge, in Hz; negative for a lower sideband."""
    bandwidth: Fraction
    polarization: str | None
    converter: int = 0
    label: str | None = None
    """A second name, which VEX 2 allows."""

    def sky_freq(self, band_zero: str | None) -> Fraction:
        """Of the recorded frequency 0, which in a centred complex band is the middle."""
        return self.edge + (self.bandwidth / 2 if band_zero == "centre" else 0)


def read_channels(document: Document, station: Definition, mode: Definition) -> dict[str, Channel]:
    """By their names in lower case, in the file's order."""
    frequencies = document.linked("FREQ", station, mode)
    converters = _by_link(document.linked("BBC", station, mode, needed=False).all("bbc_assign"))
    inputs = _by_link(document.linked("IF", station, mode, needed=False).all("if_def"))
    statements = frequencies.all("chan_def") or [frequencies.need("chan_def")]
    if len(statements) > MAX_CHANNELS:
        raise frequencies.heading.error(
            f"{station.name} has {len(statements):,} channels, and the limit is {MAX_CHANNELS:,}"
        )
    channels = {}
    for key, statement in _by_link(statements, 4).items():
        if statement.word(2) not in ("u", "l"):
            raise statement.unreadable(2, "the sideband, U or L,")
        edge, bandwidth = (
            statement.quantity(field, FREQUENCY, _HIGHEST_FREQUENCY, least)
            for field, least in ((1, 0), (3, 1))
        )
        converter = converters.get(statement.word(5)) if statement.has(5) else None
        channels[key] = Channel(
            statement.text(4),
            -edge if statement.word(2) == "l" else edge,
            bandwidth,
            _polarization(inputs.get(converter.word(2))) if converter else None,
            converter.integer(1, range(10**6)) if converter and converter.has(1) else 0,
            statement.text(7) if statement.has(7) and document.is_version_2 else None,
        )
    return channels


def _by_link(statements: list[Statement], field: int = 0) -> dict[str, Statement]:
    found: dict[str, Statement] = {}
    for statement in statements:
        earlier = found.setdefault(statement.word(field), statement)
        if earlier.fields != statement.fields:
            raise statement.error(
                f"{brief(statement.text(field))} is defined on line {earlier.line} as well",
                "Keep one.",
            )
    return found


def _polarization(if_def: Statement | None) -> str | None:
    if if_def is None:
        return None
    # VEX 2 retires the physical name. Some files leave its field empty, and some leave it out.
    for field in (2, 1):
        if if_def.has(field) and if_def.text(field).upper() in _POLARIZATIONS:
            return if_def.text(field).upper()
        if not if_def.has(field) or "hz" not in if_def.word(field):
            break
    raise if_def.unreadable(2, "a polarization (R, L, X, Y, H or V)")
