"""A schedule's stations: their names, positions and mounts."""

from dataclasses import dataclass
from fractions import Fraction

from qcorr_cli.delay.antenna import Site
from qcorr_cli.reporter import Reporter
from qcorr_cli.schedule.vex_file import (
    LENGTH,
    TIME,
    YEAR,
    Definition,
    Statement,
    VexFile,
    brief,
    per,
)

_FIXED_AXES = {"azel": "up", "altaz": "up", "hadec": "pole", "xyew": "east", "xyns": "north"}
_MOST_SPEED = float(10 / YEAR)
"""10 m a year, in m/s: as fast as the ice under the South Pole's telescope."""
_MOST_AXIS_OFFSET = 100


@dataclass(frozen=True)
class Station:
    """An entry of $STATION."""

    definition: Definition
    other_names: tuple[str, ...]
    """Its site's id and name."""

    @property
    def name(self) -> str:
        return self.definition.name


def read_stations(document: VexFile) -> list[Station]:
    """In the file's order."""
    stations = {}
    for definition in document.block("STATION"):
        site = document.linked("SITE", definition, needed=False)
        names = [each.text() for each in site.all("site_id") + site.all("site_name") if each.has(0)]
        stations[definition.name] = Station(definition, tuple(names))
    return list(stations.values())


def stations_called(stations: list[Station], name: str) -> list[Station]:
    """Those that answer to a name best: by their own, then in any case, then by their site's."""
    lower = name.lower()
    return (
        [each for each in stations if each.name == name]
        or [each for each in stations if each.name.lower() == lower]
        or [each for each in stations if lower in map(str.lower, each.other_names)]
    )


def read_site(document: VexFile, station: Station, time: Fraction, reporter: Reporter) -> Site:
    """Where the station is at `time`, and its mount."""
    site = document.linked("SITE", document.find("STATION", station.definition.heading))
    kind = site.one("site_type")
    if (kind and "orbit" in kind.word()) or site.all("semi-major_axis"):
        raise (kind or site.heading).error(
            f"station {station.name} is in orbit, and qcorr's model is of stations on the ground",
            "Give the delay by hand, with --delay and --delay-rate.",
        )
    position = _vector(site.need("site_position"), LENGTH, 1e12)
    if moving := site.one("site_velocity"):
        velocity = _vector(moving, per(LENGTH, TIME), _MOST_SPEED)
        epoch = site.one("site_position_epoch")
        if any(velocity) and epoch and epoch.has(0) and epoch.word().strip("0."):
            elapsed = time - epoch.epoch()
            position = [at + speed * elapsed for at, speed in zip(position, velocity, strict=True)]
        elif any(velocity):
            reporter.note(
                f"{document.file} gives {station.name} a velocity but no site_position_epoch, so "
                "its position is taken as it stands."
            )
    x, y, z = map(float, position)
    return Site(station.name, (x, y, z), *_mount(document, station, reporter))


def _vector(statement: Statement, units: dict[str, Fraction], most: float) -> list[Fraction]:
    if len(statement.fields) != 3:
        raise statement.error(f"{statement.key} needs three values")
    return statement.quantities(units, most)


def _mount(document: VexFile, station: Station, reporter: Reporter) -> tuple[str, float]:
    """The fixed axis, and the axis offset in metres."""
    antenna = document.linked("ANTENNA", station.definition, needed=False)
    stated, kind = antenna.one("axis_offset"), antenna.one("axis_type")
    if stated is None:
        reporter.note(f"{document.file} gives {station.name} no axis_offset; assumed 0.")
        return "up", 0.0
    # Early files name the axis first.
    offset = float(stated.quantity(len(stated.fields) - 1, LENGTH, _MOST_AXIS_OFFSET))
    axes = "".join(kind.fields[:2]).lower() if kind else "none"
    if offset and axes not in _FIXED_AXES:
        reporter.note(
            f"{document.file} gives {station.name} an axis_type that qcorr does not know "
            f"({brief(axes)}), so its axis offset of {offset:g} m is left out."
        )
        return "up", 0.0
    return _FIXED_AXES.get(axes, "up"), offset
