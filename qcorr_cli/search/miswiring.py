"""Search again for missing fringes, as if polarizations or sidebands had been swapped.

Each trial is the job's first integration, with other pairs or another order of channels.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import cycle

from qcorr_cli import interrupts
from qcorr_cli.errors import QcorrError
from qcorr_cli.estimation.flagging import SURE_FALSE_ALARM
from qcorr_cli.execution.task_runner import Runner
from qcorr_cli.job_request import Length, Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.observation import Observation
from qcorr_cli.observation.observation_setup import observe
from qcorr_cli.observation.station_schedule import name_list
from qcorr_cli.observation.stream_properties import Stream
from qcorr_cli.search.channel_labels import channel_labels
from qcorr_cli.search.fringe_search import FringeSearcher
from qcorr_cli.search.search_window import DEFAULT_MAX_DELAY, longest_integration


def find_miswiring(
    observation: Observation, missing: list[int], runner: Runner, as_given: Request
) -> dict[str, str]:
    """Return a note on why some scheduled pairs have no fringe, by the fault's name, if found.

    `as_given` is the user's own request, which may have more recordings, or another order.
    """
    request, (x, y) = observation.request, observation.stations
    is_scheduled = (
        observation.scans and observation.has_geometry and request.selection.pairs == "auto"
    )
    if not (missing and is_scheduled) or observation.is_piped:
        return {}
    length = Length(samples=longest_integration(observation))
    selection = replace(request.selection, duration=length, integration=length)
    crossed = _cross_hands(observation, missing)
    if crossed and (
        found := _detected(replace(request, selection=replace(selection, pairs=crossed)), runner)
    ):
        return {
            "polarizations swapped": "the cross-hands have a fringe where the parallel hands have "
            f"none ({found}), so the "
            f"polarizations of {x} or {y} are swapped. Search with --pairs cross for the clock."
        }
    if len(missing) < len(observation.grid.pairs):
        return {}
    assert request.geometry
    named, swapped = (
        [order(own) for own in observation.streams] for order in (_names, _other_sidebands)
    )
    for sides in (0, 1), (1,), (0,):
        orders = tuple((swapped if side in sides else named)[side] for side in (0, 1))
        if any(swapped[side] == named[side] for side in sides):
            continue
        geometry = replace(request.geometry, channel_orders=orders)
        if _detected(replace(request, selection=selection, geometry=geometry), runner):
            stations = " and ".join((x, y)[side] for side in sides)
            options = _order_options(
                as_given, {request.names[side]: orders[side] for side in sides}
            )
            return {
                "sidebands swapped": f"there is a fringe with the sidebands of {stations} "
                f"swapped. Search again with: {options}"
            }
    return {}


def _order_options(request: Request, changed: dict[str, tuple[str, ...]]) -> str:
    """Return a --channel-order for each recording of a request, with some changed by name."""
    assert request.geometry
    given = cycle(request.geometry.channel_orders or [()])
    orders = (changed.get(name, order) for name, order in zip(request.names, given, strict=False))
    return " ".join(f"--channel-order {','.join(order) or 'auto'}" for order in orders)


def _cross_hands(observation: Observation, missing: list[int]) -> tuple[tuple[int, int], ...]:
    """Return the pairs that set x of each missing pair against y's other polarization."""
    streams = observation.streams[1]
    return tuple(
        (i, other)
        for i, j in observation.grid.pairs[missing].tolist()
        for other, stream in enumerate(streams)
        if stream.sky_freq == streams[j].sky_freq
        and stream.polarization not in (None, streams[j].polarization)
    )


def _names(streams: list[Stream]) -> tuple[str, ...]:
    return tuple(stream.name or "-" for stream in streams)


def _other_sidebands(streams: list[Stream]) -> tuple[str, ...]:
    """Return for each stream the channel on the other side of its oscillator, or else its own."""
    by_tuning = {(stream.sky_freq or 0, stream.polarization): stream for stream in streams}
    if len(by_tuning) < len(streams):
        return _names(streams)
    return _names([by_tuning.get((-(own.sky_freq or 0), own.polarization), own) for own in streams])


def _detected(request: Request, runner: Runner) -> str:
    """Return the channels with a sure fringe in a request's first integration, or nothing."""
    with suppress(QcorrError):
        observation = observe(request, Reporter(), request.search.max_delay or DEFAULT_MAX_DELAY)
        for result in list(FringeSearcher(observation, Reporter()).search(runner)):
            if result.fringes:
                is_sure = result.usable & (result.fringes.false_alarm < SURE_FALSE_ALARM)
                labels = zip(channel_labels(observation), is_sure, strict=True)
                return name_list([label for label, own in labels if own], ", ")
    interrupts.check()
    return ""
