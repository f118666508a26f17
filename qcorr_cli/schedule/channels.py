"""Read a station's channels in a mode from $FREQ, and their polarizations through $BBC and $IF.

A station may be given several definitions of one converter or IF. They need agree only in what
qcorr uses.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from fractions import Fraction

from qcorr_cli.schedule.vex_file import FREQUENCY, Definition, Statement, VexFile, abbreviated

MAX_CHANNELS = 4096
"""The most channels that a station may have in one mode."""
_POLARIZATIONS = ("R", "L", "X", "Y", "H", "V")
_MAX_FREQUENCY_HZ = 1e13


@dataclass(frozen=True)
class Channel:
    """One `chan_def`, followed through $BBC to $IF for its polarization."""

    name: str
    edge: Fraction
    """The sky frequency at the band's edge, in Hz. It is negative for a lower sideband."""
    bandwidth: Fraction
    """The channel's width in Hz."""
    polarization: str | None
    converter: int = field(default=0, compare=False)
    """The number of the channel's baseband converter, or 0 if it is unknown."""
    is_if_inverted: bool = field(default=False, compare=False)
    """True if the IF is a lower sideband, so that the converter's sideband is not the sky's."""
    label: str | None = field(default=None, compare=False)
    """The channel's second name, which VEX 2 allows."""
    if_name: str | None = field(default=None, compare=False)
    """The name of the channel's IF, if it is known."""

    def sky_freq(self, band_zero: str | None) -> Fraction:
        """Return the sky frequency of the recorded 0 Hz, which a centred band has in its middle."""
        return self.edge + (self.bandwidth / 2 if band_zero == "centre" else 0)


def read_channels(vex: VexFile, station: Definition, mode: Definition) -> dict[str, Channel]:
    """Return a station's channels in a mode, by their names in lower case, in the file's order."""
    frequencies = vex.linked("FREQ", station, mode)
    converters = _by_link(vex.linked("BBC", station, mode, needed=False).all("bbc_assign"))
    inputs = _by_link(vex.linked("IF", station, mode, needed=False).all("if_def"))
    statements = frequencies.all("chan_def") or [frequencies.need("chan_def")]
    if len(statements) > MAX_CHANNELS:
        raise frequencies.heading.error(
            f"{station.name} has {len(statements):,} channels, and the limit is {MAX_CHANNELS:,}"
        )
    channels: dict[str, Channel] = {}
    for link, definitions in _by_link(statements, 4).items():
        for statement in definitions:
            assigned = converters.get(statement.word(5), []) if statement.has(5) else []
            channel = _channel(statement, assigned, inputs, vex.is_version_2)
            if channels.setdefault(link, channel) != channel:
                raise _defined_twice(statement, 4, definitions[0])
    return channels


def _channel(
    chan_def: Statement,
    assigned: list[Statement],
    inputs: dict[str, list[Statement]],
    has_label: bool,
) -> Channel:
    """Read a `chan_def`, whose converter has the `bbc_assign` statements in `assigned`."""
    if chan_def.word(2) not in ("u", "l"):
        raise chan_def.unreadable(2, "the sideband, U or L,")
    edge, bandwidth = (
        chan_def.quantity(index, FREQUENCY, _MAX_FREQUENCY_HZ, minimum)
        for index, minimum in ((1, 0), (3, 1))
    )
    links = dict.fromkeys(converter.word(2) for converter in assigned)
    if_defs = [if_def for link in links for if_def in inputs.get(link, [])]
    for other in if_defs[1:]:
        if _polarization(other) != _polarization(if_defs[0]):
            if other.word(0) == if_defs[0].word(0):
                raise _defined_twice(other, 0, if_defs[0])
            raise _defined_twice(assigned[-1], 0, assigned[0])
    has_number = bool(assigned) and assigned[0].has(1)
    return Channel(
        chan_def.text(4),
        -edge if chan_def.word(2) == "l" else edge,
        bandwidth,
        _polarization(if_defs[0]) if if_defs else None,
        assigned[0].integer(1, range(10**6)) if has_number else 0,
        bool(if_defs) and _is_inverted(if_defs[0]),
        chan_def.text(7) if chan_def.has(7) and has_label else None,
        if_defs[0].text(0) if if_defs else None,
    )


def _by_link(statements: list[Statement], index: int = 0) -> dict[str, list[Statement]]:
    """Group statements by the link in one of their fields, leaving out exact repeats."""
    by_link: dict[str, dict[tuple[str, ...], Statement]] = defaultdict(dict)
    for statement in statements:
        by_link[statement.word(index)].setdefault(statement.fields, statement)
    return {link: list(distinct.values()) for link, distinct in by_link.items()}


def _defined_twice(statement: Statement, index: int, earlier: Statement) -> Exception:
    name = abbreviated(statement.text(index))
    return statement.error(f"{name} is defined on line {earlier.line} as well", "Keep one.")


def _polarization(if_def: Statement) -> str:
    """Return the polarization that an `if_def` gives."""
    # VEX 2 retires the physical name. Some files leave its field empty, and some leave it out.
    for index in (2, 1):
        if if_def.has(index) and if_def.text(index).upper() in _POLARIZATIONS:
            return if_def.text(index).upper()
        if not if_def.has(index) or "hz" not in if_def.word(index):
            break
    raise if_def.unreadable(2, "a polarization (R, L, X, Y, H or V)")


def _is_inverted(if_def: Statement) -> bool:
    """Return True if an `if_def` gives a lower sideband, in the field after its oscillator."""
    words = [text.lower() for text in if_def.fields]
    after = next((index + 1 for index in (3, 2) if "hz" in "".join(words[index : index + 1])), 4)
    return words[after : after + 1] == ["l"]
