"""Which of a schedule's stations made each recording."""

import re
from collections.abc import Sequence
from pathlib import PurePath

from qcorr_cli.errors import UsageError
from qcorr_cli.reporter import Reporter
from qcorr_cli.schedule.stations import Station, stations_called
from qcorr_cli.schedule.values import brief


def identify(
    stations: list[Station],
    given: Sequence[str],
    names: Sequence[str],
    header_ids: Sequence[str | None],
    reporter: Reporter,
) -> list[Station | None]:
    """From --stations, else the id in the headers, else the file's name; None if none tells."""
    by_header = [_only(stations_called(stations, id or "")) for id in header_ids]
    by_name = [_in_path(stations, name) for name in names]
    if given:
        chosen: list[Station | None] = [*_given(stations, given, len(names))]
    elif len(set(by_header)) < len(set(by_name)) and all(by_name):
        chosen = by_name  # two recorders left at one id
    else:
        chosen = [header or name for header, name in zip(by_header, by_name, strict=True)]
    for name, own, header, path in zip(names, chosen, by_header, by_name, strict=True):
        if own and header and own != header:
            reporter.note(f"{name} is taken as {own.name}, though its headers say {header.name}.")
        elif own and path and own != path:
            reporter.note(f"{name} is taken as {own.name}, though its name says {path.name}.")
    return chosen


def require(
    chosen: list[Station | None], stations: list[Station], names: Sequence[str]
) -> list[Station]:
    """Refuse a recording whose station is unknown."""
    for name, station in zip(names, chosen, strict=True):
        if station is None:
            raise UsageError(
                f"nothing tells which station made {'standard input' if name == '-' else name}. "
                f"Give --stations, with one per recording of {_choices(stations)}."
            )
    return [station for station in chosen if station]


def _given(stations: list[Station], given: Sequence[str], n_recordings: int) -> list[Station]:
    if len(given) != n_recordings:
        raise UsageError(
            f"--stations names {len(given)} station(s) for {n_recordings} recording(s). "
            "Give one each, in their order."
        )
    chosen = []
    for name in given:
        if (station := _only(stations_called(stations, name))) is None:
            raise UsageError(
                f"--stations names {brief(name)}, which is not one station of the schedule. "
                f"Choose from {_choices(stations)}."
            )
        chosen.append(station)
    return chosen


def _in_path(stations: list[Station], name: str) -> Station | None:
    """The one station that a word of the name calls, as in n17c3_ef_no0002; else of its folder."""
    path = PurePath(name)
    for part in (path.stem, path.name, path.parent.name):
        words = re.findall(r"[^\W_]+", part)
        if found := {each for word in words for each in stations_called(stations, word)}:
            return _only(list(found))
    return None


def _only(found: list[Station]) -> Station | None:
    return found[0] if len(found) == 1 else None


def _choices(stations: list[Station]) -> str:
    return ", ".join(brief(station.name) for station in stations[:64])
