"""Choose which streams to correlate with which.

Without a schedule, `choose_pairs` goes by the streams' numbers. With one, `match_channels` goes by
sky frequency and polarization. A *hand* is a polarization, whether circular or linear.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.delay.sideband_tuning import SkyFreqs, mistuning
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.frequency_formatting import hertz
from qcorr_cli.job_request import Pairs, check_pair_count
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.station_schedule import name_list
from qcorr_cli.observation.stream_properties import Stream
from qcorr_cli.recording.recording_interface import RecordingDescription

_FIRST_HANDS = ("R", "X", "H")
"""The polarizations that become x in a single recording, so that all phases have one sign."""


def choose_pairs(
    rule: Pairs, recordings: list[RecordingDescription], reporter: Reporter
) -> IntArray:
    """Return the (n_pairs, 2) streams for --pairs: x in the first recording, y in the last."""
    x, y = recordings[0], recordings[-1]
    is_single, n = len(recordings) == 1, min(x.n_streams, y.n_streams)
    if rule == "auto" and is_single:
        rule = "halves" if x.two_polarizations else "adjacent"
        if rule == "adjacent" and len(x.thread_ids) == 1 and n > 2:
            reporter.note(
                f"{x.name} does not say which of its {n} channels belong together, so --pairs "
                "adjacent (0:1, 2:3 …) is a guess. `qcorr info` suggests some; see also --vex."
            )
    if rule == "cross":
        raise UsageError("--pairs cross needs the polarizations. Give --vex, or list the pairs.")
    if rule == "all":
        check_pair_count(n * (n - 1) // 2 if is_single else x.n_streams * y.n_streams)
        wanted = np.ones((x.n_streams, y.n_streams), bool)
        pairs = np.argwhere(np.triu(wanted, 1) if is_single else wanted)
    elif isinstance(rule, str):
        first = {
            "auto": np.arange(n),
            "adjacent": np.arange(0, n - 1, 2),
            "halves": np.arange(n // 2),
        }
        distance = {"auto": 0, "adjacent": 1, "halves": n // 2}
        pairs = np.stack([first[rule], first[rule] + distance[rule]], axis=1)
    else:
        pairs = np.array(rule)
    if not len(pairs):
        raise UsageError(f"{x.name} has only one stream. Give a second recording to pair it with.")
    check_pair_count(len(pairs))
    for recording, streams in zip((x, y), pairs.T, strict=True):
        if streams.max() >= recording.n_streams:
            raise UsageError(
                f"--pairs names stream {streams.max()}, but {recording.name} has streams 0 to "
                f"{recording.n_streams - 1}. `qcorr info` lists them."
            )
    return pairs


def match_channels(
    is_cross: bool, streams: list[list[Stream]], stations: list[str], reporter: Reporter
) -> IntArray:
    """Return the (n_pairs, 2) streams that hold the same channel, and note those left over.

    Two stations are paired in their parallel or their cross hands, and a single station in its two
    hands. `streams` and `stations` have an entry for each recording.
    """
    if len(streams) == 1:
        pairs = _match_one_station(streams[0])
        used = [{stream for pair in pairs for stream in pair}]
    else:
        pairs = _match_two_stations(is_cross, *streams)
        used = [{pair[side] for pair in pairs} for side in (0, 1)]
    if not pairs:
        raise _no_pairs(is_cross, streams, stations)
    for recorded, taken, station in zip(streams, used, stations, strict=True):
        if unpaired := [
            stream.name for i, stream in enumerate(recorded) if stream.name and i not in taken
        ]:
            reporter.note(f"{station} has no partner for {name_list(unpaired)}, which is left out.")
    return np.array(pairs)


def sky_freqs_of(streams: list[list[Stream]], pairs: IntArray, must_agree: bool) -> SkyFreqs:
    """Return each pair's sky frequencies. With `must_agree`, refuse a pair of different bands.

    Without a model they need not agree: a pair may be of any two channels, and x's serves for both.
    """
    sky_freqs = []
    for i, j in pairs.tolist():
        x, y = streams[0][i], streams[-1][j]
        if x.sky_freq is None or y.sky_freq is None:
            raise UsageError(
                f"the schedule gives no channel to a stream of the pair {i}:{j}. Choose others "
                "with --pairs, or name it with --channel-order."
            )
        if must_agree and _distance(x, y) is None:
            raise UsageError(
                f"the pair {i}:{j} is of different bands, {_described(x)} and {_described(y)}. "
                "Leave --pairs to the schedule, or correct it with --channel-order."
            )
        sky_freqs.append((x.sky_freq, y.sky_freq if must_agree else x.sky_freq))
    return sky_freqs


def polarizations_of(streams: list[list[Stream]], pairs: IntArray) -> list[str]:
    """Return each pair's polarization product, such as `RL`, with `?` for an unknown hand."""
    return [
        (streams[0][i].polarization or "?") + (streams[-1][j].polarization or "?")
        for i, j in pairs.tolist()
    ]


def _distance(x: Stream, y: Stream) -> float | None:
    """Return the Hz between two streams' bands, or None unless they are known to be one band."""
    if x.sky_freq is None or y.sky_freq is None or not x.sample_rate:
        return None
    apart = mistuning(x.sky_freq, y.sky_freq, x.sample_rate, x.band)
    return None if apart is None else float(apart)


def _neighbours(x: list[Stream], y: list[Stream]) -> Iterator[tuple[float, int, int]]:
    """Yield (Hz apart, index in x, index in y) for every two streams of one band."""

    def middle(stream: Stream) -> float:
        return abs(float(stream.sky_freq or 0) + stream.band.middle * rate)

    rate = float(x[0].sample_rate or 0)
    order = sorted(range(len(y)), key=lambda j: middle(y[j]))
    middles = [middle(y[j]) for j in order]
    for i, stream in enumerate(x):
        low, high = (
            bisect_left(middles, middle(stream) - rate / 20),
            bisect_right(middles, middle(stream) + rate / 20),
        )
        for j in order[low:high]:
            if (apart := _distance(stream, y[j])) is not None:
                yield apart, i, j


def _match_two_stations(is_cross: bool, x: list[Stream], y: list[Stream]) -> list[tuple[int, int]]:
    """Pair two stations' streams, the closest in frequency first.

    A stream gets one partner, or for cross hands one partner of each other hand.
    """
    pairs: list[tuple[int, int]] = []
    taken: set[tuple[int, int, str | None]] = set()
    for _, i, j in sorted(_neighbours(x, y)):
        hands = x[i].polarization, y[j].polarization
        differ = all(hands) and hands[0] != hands[1]
        claims = {(0, i, hands[1] if is_cross else None), (1, j, hands[0] if is_cross else None)}
        if differ == is_cross and taken.isdisjoint(claims):
            taken |= claims
            pairs.append((i, j))
    return sorted(pairs)


def _match_one_station(streams: list[Stream]) -> list[tuple[int, int]]:
    """Pair each stream with one of the same sky frequency and another polarization."""
    waiting: dict[object, list[int]] = {}
    pairs = []
    for j, stream in enumerate(streams):
        if stream.polarization:
            others = waiting.setdefault(stream.sky_freq, [])
            i = next((i for i in others if streams[i].polarization != stream.polarization), None)
            if i is None:
                others.append(j)
            else:
                others.remove(i)
                pairs.append((i, j) if streams[i].polarization in _FIRST_HANDS else (j, i))
    return sorted(pairs, key=min)


def _described(stream: Stream) -> str:
    """Return a stream's sky frequency and polarization, for a message."""
    return f"{hertz(stream.sky_freq or 0)} {stream.polarization or '?'}"


def _no_pairs(is_cross: bool, streams: list[list[Stream]], stations: list[str]) -> QcorrError:
    """Return the error that says why the schedule gives no pair."""
    if len(streams) == 1:
        return QcorrError(
            f"the schedule gives {stations[0]} no channel in two polarizations. Give a second "
            "recording, or list --pairs."
        )
    both = " and ".join(stations)
    if _match_two_stations(not is_cross, *streams):
        hands, other = ("cross", "auto") if is_cross else ("parallel", "cross")
        return QcorrError(f"{both} have no {hands} hands in any channel. Give --pairs {other}.")
    firsts = [
        _described(next((stream for stream in recorded if stream.name), recorded[0]))
        for recorded in streams
    ]
    return QcorrError(
        f"{both} have no channel in common: theirs begin with {' and '.join(firsts)}. Check "
        "--stations; `qcorr info --vex` lists the channels."
    )
