"""Sum up a fringe test of many stations: notes, a table of the stations, and their clocks."""

from collections import defaultdict
from fractions import Fraction

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.delay.station_and_baseline_delays import ClockPolynomial
from qcorr_cli.errors import QcorrError
from qcorr_cli.observation.station_schedule import name_list
from qcorr_cli.output.number_formatting import printable
from qcorr_cli.output.plot_data import BaselineSnrs, NetworkPage
from qcorr_cli.schedule.clocks import clock_definition
from qcorr_cli.search.channel_labels import channel_labels
from qcorr_cli.search.clock_verdict import ClockEstimate
from qcorr_cli.search.network import Network
from qcorr_cli.search.search_summary import SearchSummary
from qcorr_cli.search.station_clocks import Baseline, fit_clocks, misclosures, suspect_baselines

_HEADINGS = "station", "fringe", "SNR", "clock error/us", "rate/(ps/s)", "faults"


def report_on(network: Network) -> NetworkPage:
    """Return the report on a network whose rows have all been read."""
    summaries = {own: search.summary for own, search in network.searches.items()}
    measured = {own: s.verdict.clock for own, s in summaries.items() if s.verdict.clock}
    clocks = fit_clocks(measured, len(network.participants))
    notes = [
        f"{network.name_of(baseline)}: {note}"
        for baseline, summary in summaries.items()
        for note in summary.verdict.notes
    ]
    notes += _closure_notes(network, measured) + _reference_notes(network, summaries)
    first = next(iter(network.searches.values())).observation
    time = next((clock.time for clock in clocks.values()), first.grid.start_time)
    return NetworkPage(
        stations=[own.name for own in network.participants],
        source=first.source,
        start=timescale.iso_time(first.grid.start_time),
        baselines=[_snrs_of(network, baseline) for baseline in network.searches],
        notes=notes,
        table=_aligned(
            [
                _HEADINGS,
                *(_entry(network, summaries, clocks, n) for n in range(len(network.participants))),
            ]
        ),
        faulty=[
            bool(_faults(network, summaries, n)) or not _fringes(summaries, n)
            for n in range(len(network.participants))
        ],
        clock_block=_clock_block(network, clocks, time),
    )


def _snrs_of(network: Network, baseline: Baseline) -> BaselineSnrs:
    search = network.searches[baseline]
    labels, detections = channel_labels(search.observation), search.summary.detections
    snrs = [detections[pair][0] if pair in detections else np.nan for pair in range(len(labels))]
    return BaselineSnrs(baseline, np.array(snrs))


def _fringes(summaries: dict[Baseline, SearchSummary], station: int) -> list[SearchSummary]:
    """Return the summaries of a station's baselines that have a fringe."""
    return [summary for own, summary in summaries.items() if station in own and summary.detections]


def _faults(network: Network, summaries: dict[Baseline, SearchSummary], station: int) -> list[str]:
    """Return a station's sampler faults, and the faults that its baselines put down to it."""
    if network.participants[station].error:
        return ["cannot be read"]
    own = {baseline: summary for baseline, summary in summaries.items() if station in baseline}
    streams: dict[str, set[int]] = defaultdict(set)
    for baseline, summary in own.items():
        for fault, numbers in summary.sampler_faults[baseline.index(station)].items():
            streams[fault] |= numbers
    faults = [
        f"{fault} in stream {name_list(list(map(str, sorted(numbers))))}"
        for fault, numbers in streams.items()
    ]
    given_up = not own or all(baseline in network.failures for baseline in own)
    return faults + sorted(_common_faults(summaries, station)) + ["not searched"] * given_up


def _common_faults(summaries: dict[Baseline, SearchSummary], station: int) -> set[str]:
    """Return the faults that all a station's telling baselines show, unless the reference has them.

    A baseline tells something if it has a fringe or a named fault.
    """
    telling = [
        set(summary.verdict.faults)
        for baseline, summary in summaries.items()
        if station in baseline and (summary.detections or summary.verdict.faults)
    ]
    # One baseline cannot tell its ends apart, and then the reference is trusted.
    if len(telling) <= (station == 0):
        return set()
    return set.intersection(*telling) - (_common_faults(summaries, 0) if station else set())


def _entry(
    network: Network,
    summaries: dict[Baseline, SearchSummary],
    clocks: dict[int, ClockEstimate],
    station: int,
) -> tuple[str, ...]:
    """Return a station's line of the table, with the SNR of its best baseline's median channel."""
    fringe, snr = "no", "-"
    if with_fringe := _fringes(summaries, station):
        best = max(with_fringe, key=lambda own: (len(own.detections) / own.n_pairs, own.median_snr))
        fringe, snr = f"{len(best.detections)} of {best.n_pairs}", f"{best.median_snr:.1f}"
    delay, rate = ("reference", "-") if station == 0 else ("-", "-")
    if clock := clocks.get(station):
        delay, rate = clock.delay_text, clock.rate_text or "-"
    faults = "; ".join(_faults(network, summaries, station))
    return printable(network.participants[station].name), fringe, snr, delay, rate, faults


def _aligned(rows: list[tuple[str, ...]]) -> list[str]:
    """Return rows as lines, with names and faults to the left and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), faults]).rstrip()
        for name, *numbers, faults in rows
    ]


def _closure_notes(network: Network, measured: dict[Baseline, ClockEstimate]) -> list[str]:
    """Return a note that names the triangles whose delays do not close, if there are any."""
    sums = misclosures(measured)
    if not (
        open_ones := [
            f"{network.name_of(own)} {total * 1e9:+.1f} ns" for own, total in sums.items() if total
        ]
    ):
        return []
    suspects = name_list([network.name_of(own) for own in suspect_baselines(measured)], ", ")
    ending = (
        f"{suspects} is left out of the clocks" if suspects else "The clocks are their best fit"
    )
    return [f"the delays do not close round {name_list(open_ones, ', ')}. {ending}."]


def _reference_notes(network: Network, summaries: dict[Baseline, SearchSummary]) -> list[str]:
    """Return a note that suggests another reference, if this one has no fringe."""
    others = [n for n, own in enumerate(network.participants) if n and not own.error]
    if _fringes(summaries, 0) or len(others) < 2:
        return []
    best = max(
        others, key=lambda n: (len(_fringes(summaries, n)), -len(_faults(network, summaries, n)))
    )
    return [
        f"the reference {network.participants[0].name} shows no fringe with any station, and may "
        f"itself be at fault. Try --reference {network.participants[best].name}."
    ]


def _clock_block(network: Network, clocks: dict[int, ClockEstimate], time: Fraction) -> list[str]:
    """Return the lines of $CLOCK. A station whose clock was not measured keeps the schedule's."""
    if not clocks:
        return []
    lines = ["$CLOCK;"]
    named = {own.name for own in network.participants if not own.error}
    for number, own in enumerate(network.participants):
        if own.station is None or (own.error and own.name in named):
            continue
        clock = clocks.get(number)
        correction = (
            ClockPolynomial(clock.delay, clock.significant_rate) if clock else ClockPolynomial()
        )
        try:
            line = clock_definition(
                network.vex, own.station, correction, clock.time if clock else time
            )
        except QcorrError:  # it was reported when the station was tried
            continue
        lines.append(printable(line) + " * not measured" * (clock is None and number > 0))
    return lines
