"""Read a schedule's stations: their names, and the positions and mounts that the delay needs."""

from dataclasses import dataclass
from fractions import Fraction

from qcorr_cli.delay.mount_and_troposphere import Site
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.schedule.vex_file import (
    LENGTH,
    TIME,
    YEAR,
    Definition,
    Statement,
    VexFile,
    abbreviated,
    per,
)

_FIXED_AXES = {"azel": "up", "altaz": "up", "hadec": "pole", "xyew": "east", "xyns": "north"}
"""The direction of the fixed axis, as `Site` names it, for each `axis_type`."""
_MAX_SITE_SPEED = float(10 / YEAR)
"""The fastest site velocity accepted, in m/s: 10 m a year, like the ice at the South Pole."""
_MAX_AXIS_OFFSET_M = 100


@dataclass(frozen=True)
class Station:
    """One entry of $STATION."""

    definition: Definition
    other_names: tuple[str, ...]
    """The id and the name of the station's site."""

    @property
    def name(self) -> str:
        """The station's name in $STATION, such as `Ef`."""
        return self.definition.name


def read_stations(vex: VexFile) -> list[Station]:
    """Return all the schedule's stations, in the file's order."""
    stations = {}
    for definition in vex.block("STATION"):
        site = vex.linked("SITE", definition, needed=False)
        names = [
            statement.text()
            for statement in site.all("site_id") + site.all("site_name")
            if statement.has(0)
        ]
        stations[definition.name] = Station(definition, tuple(names))
    return list(stations.values())


def stations_called(stations: list[Station], name: str) -> list[Station]:
    """Return the stations that match a name best: exactly, else in any case, else by their site."""
    lower = name.lower()
    return (
        [station for station in stations if station.name == name]
        or [station for station in stations if station.name.lower() == lower]
        or [station for station in stations if lower in map(str.lower, station.other_names)]
    )


def read_site(vex: VexFile, station: Station, time: Fraction, reporter: Reporter) -> Site:
    """Return a station's position at `time`, and its mount. Refuse a station in orbit."""
    site = vex.linked("SITE", vex.find("STATION", station.definition.heading))
    kind = site.one("site_type")
    if (kind and "orbit" in kind.word()) or site.all("semi-major_axis"):
        raise (kind or site.heading).error(
            f"station {station.name} is in orbit, and qcorr's model is of stations on the ground",
            "Give the delay by hand, with --delay and --delay-rate.",
        )
    position = _vector(site.need("site_position"), LENGTH, 1e12)
    if moving := site.one("site_velocity"):
        velocity = _vector(moving, per(LENGTH, TIME), _MAX_SITE_SPEED)
        epoch = site.one("site_position_epoch")
        if any(velocity) and epoch and epoch.has(0) and epoch.word().strip("0."):
            elapsed = time - epoch.epoch()
            position = [at + speed * elapsed for at, speed in zip(position, velocity, strict=True)]
        elif any(velocity):
            reporter.note(
                f"{vex.file} gives {station.name} a velocity but no site_position_epoch, so "
                "its position is taken as it stands."
            )
    x, y, z = map(float, position)
    return Site(station.name, (x, y, z), *_mount(vex, station, reporter))


def _vector(statement: Statement, units: dict[str, Fraction], maximum: float) -> list[Fraction]:
    """Read a statement's three components, in SI units."""
    if len(statement.fields) != 3:
        raise statement.error(f"{statement.key} needs three values")
    return statement.quantities(units, maximum)


def _mount(vex: VexFile, station: Station, reporter: Reporter) -> tuple[str, float]:
    """Return the direction of a station's fixed axis, and its axis offset in metres."""
    antenna = vex.linked("ANTENNA", station.definition, needed=False)
    stated, kind = antenna.one("axis_offset"), antenna.one("axis_type")
    if stated is None:
        reporter.note(f"{vex.file} gives {station.name} no axis_offset; assumed 0.")
        return "up", 0.0
    # Early files name the axis first.
    offset = float(stated.quantity(len(stated.fields) - 1, LENGTH, _MAX_AXIS_OFFSET_M))
    axes = "".join(kind.fields[:2]).lower() if kind else "none"
    if offset and axes not in _FIXED_AXES:
        reporter.note(
            f"{vex.file} gives {station.name} an axis_type that qcorr does not know "
            f"({abbreviated(axes)}), so its axis offset of {offset:g} m is left out."
        )
        return "up", 0.0
    return _FIXED_AXES.get(axes, "up"), offset
