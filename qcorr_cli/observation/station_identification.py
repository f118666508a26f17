"""Find out which of a schedule's stations made each recording.

The station decides a recording's format and channels, and its position and clock in the model.
"""

import re
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import PurePath

from qcorr_cli.errors import UsageError
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.schedule.stations import Station, stations_called
from qcorr_cli.schedule.vex_file import abbreviated


def identify_stations(
    stations: list[Station],
    given: Sequence[str],
    names: Sequence[str],
    header_ids: Sequence[str | None],
    reporter: Reporter,
) -> list[Station | None]:
    """Return the station of each recording in `names`, or None where nothing tells.

    --stations (`given`) comes first, then the id in the headers, then the file's name. A note says
    where these disagree.
    """
    by_header = [_only(stations_called(stations, id or "")) for id in header_ids]
    by_name = [_in_path(stations, name) for name in names]
    if given:
        chosen: list[Station | None] = [*_given(stations, given, len(names))]
    elif len(set(by_header)) < len(set(by_name)) and all(by_name):
        chosen = by_name  # two recorders left at one id
    else:
        chosen = [header or name for header, name in zip(by_header, by_name, strict=True)]
    for name, station, header, path in zip(names, chosen, by_header, by_name, strict=True):
        if station and header and station != header:
            reporter.note(
                f"{name} is taken as {station.name}, though its headers say {header.name}."
            )
        elif station and path and station != path:
            reporter.note(f"{name} is taken as {station.name}, though its name says {path.name}.")
    return chosen


def require_stations(
    chosen: list[Station | None],
    stations: list[Station],
    names: Sequence[str],
    header_ids: Sequence[str | None] = (),
) -> list[Station]:
    """Return the chosen stations, and refuse a recording whose station is unknown."""
    for name, station, id in zip_longest(names, chosen, header_ids):
        if station is None:
            says = f": its headers say {abbreviated(id)}, which the schedule lacks" if id else ""
            raise UsageError(
                "nothing tells which station made "
                f"{'standard input' if name == '-' else name}{says}. "
                f"Give --stations, with one per recording of {_choices(stations)}."
            )
    return [station for station in chosen if station]


def _given(stations: list[Station], given: Sequence[str], n_recordings: int) -> list[Station]:
    """Return the stations that --stations names, one for each recording."""
    if len(given) != n_recordings:
        raise UsageError(
            f"--stations names {len(given)} station(s) for {n_recordings} recording(s). "
            "Give one each, in their order."
        )
    chosen = []
    for name in given:
        if (station := _only(stations_called(stations, name))) is None:
            raise UsageError(
                f"--stations names {abbreviated(name)}, which is not one station of the schedule. "
                f"Choose from {_choices(stations)}."
            )
        chosen.append(station)
    return chosen


def _in_path(stations: list[Station], name: str) -> Station | None:
    """Return the one station that a word of a file's name calls, as in n17c3_ef_no0002.

    If no word calls any, the name of the file's folder is tried.
    """
    path = PurePath(name)
    for part in (path.stem, path.name, path.parent.name):
        words = re.findall(r"[^\W_]+", part)
        if matches := {station for word in words for station in stations_called(stations, word)}:
            return _only(list(matches))
    return None


def _only(matches: list[Station]) -> Station | None:
    """Return the station if there is exactly one, else None."""
    return matches[0] if len(matches) == 1 else None


def _choices(stations: list[Station]) -> str:
    """Return the stations' names as a list for a message."""
    return ", ".join(abbreviated(station.name) for station in stations[:64])
