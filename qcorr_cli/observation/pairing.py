"""Choose which streams to correlate with which.

Without a schedule, `choose_pairs` goes by the streams' numbers. With one, `match_channels` goes by
sky frequency and polarization. A *hand* is a polarization, whether circular or linear.
"""

from bisect import bisect_left, bisect_right
from fractions import Fraction

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.delay.sideband_tuning import SkyFreqs, mistuning
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.job_request import Pairs, Selection, check_pair_count
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.common_band import (
    Interval,
    are_one_band,
    reaches_into,
    shared_interval,
    sky_interval,
)
from qcorr_cli.observation.station_schedule import name_list
from qcorr_cli.observation.stream_properties import Stream
from qcorr_cli.recording.recording_interface import RecordingDescription
from qcorr_cli.unit_formatting import hertz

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
        raise UsageError(
            f"{x.name} has only one stream. Give a second recording to pair it with; or see its "
            "bandpass with `qcorr spectrum`."
        )
    check_pair_count(len(pairs))
    for recording, streams in zip((x, y), pairs.T, strict=True):
        if streams.max() >= recording.n_streams:
            raise UsageError(
                f"--pairs names stream {streams.max()}, but {recording.name} has streams 0 to "
                f"{recording.n_streams - 1}. `qcorr info` lists them."
            )
    return pairs


def self_pairs(
    selection: Selection, n_streams: list[int], streams: list[Stream] | None
) -> IntArray:
    """Return each stream paired with itself. Of scheduled `streams`, those with a channel count.

    `n_streams` has an entry for each recording.
    """
    if not selection.allows_self:
        raise UsageError("--pairs self gives only power spectra. Use it with `qcorr spectrum`.")
    if len(n_streams) > 1:
        raise UsageError("--pairs self is for one recording. Run it on each in turn.")
    if (last := max(selection.own_streams, default=0)) >= n_streams[0]:
        raise UsageError(
            f"--pairs names stream {last}, but the recording has streams 0 to {n_streams[0] - 1}. "
            "`qcorr info` lists them."
        )
    numbers = list(selection.own_streams) or [
        i for i in range(n_streams[0]) if not streams or streams[i].sky_freq is not None
    ]
    if not numbers:
        raise QcorrError("the schedule gives no stream a channel. Leave out --vex.")
    return np.stack([numbers, numbers], axis=1)


def pairs_in_band(
    pairs: IntArray, streams: list[list[Stream]], wanted: Interval, reporter: Reporter
) -> IntArray:
    """Return the pairs that reach into --band, and note the others. If none do, return them all."""
    is_kept = np.array([reaches_into(streams[0][i], streams[-1][j], wanted) for i, j in pairs])
    if is_kept.all() or not is_kept.any():
        return pairs
    listed = name_list([f"{i}:{j}" for i, j in pairs[~is_kept]])
    reporter.note(f"the pair(s) {listed} lie outside --band, and are left out.")
    return pairs[is_kept]


def match_channels(
    is_cross: bool, streams: list[list[Stream]], stations: list[str], reporter: Reporter
) -> IntArray:
    """Return the (n_pairs, 2) streams that hold the same channel, and note those left over.

    Two stations are paired in their parallel or their cross hands, and a single station in its two
    hands. Channels that only overlap are paired if no two are the same band. `streams` and
    `stations` have an entry for each recording.
    """
    if len(streams) == 1:
        pairs = _match_one_station(streams[0])
        used = [{stream for pair in pairs for stream in pair}]
    else:
        pairs, overlapping = _same_bands(is_cross, *streams), _overlapping(is_cross, *streams)
        if pairs and (more := _among_unpaired(overlapping, pairs)):
            listed = name_list([f"{i}:{j}" for i, j in more])
            reporter.note(
                f"the pairs {listed} share part of a band, and are left out. See --pairs."
            )
        pairs = pairs or overlapping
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
        if must_agree and not (are_one_band(x, y) or shared_interval(x, y)):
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


def _overlapping(is_cross: bool, x: list[Stream], y: list[Stream]) -> list[tuple[int, int]]:
    """Return all the pairs of streams in the wanted hands that share some of the sky's spectrum."""
    known = [(sky_interval(stream), j) for j, stream in enumerate(y) if stream.sky_freq is not None]
    known.sort()
    lows, widest = [low for (low, _), _ in known], max((b - a for (a, b), _ in known), default=0)
    pairs = []
    for i, stream in enumerate(x):
        low, high = sky_interval(stream)
        for _, j in known[bisect_left(lows, low - widest) : bisect_right(lows, high)]:
            hands = stream.polarization, y[j].polarization
            differ = all(hands) and hands[0] != hands[1]
            if differ == is_cross and (are_one_band(stream, y[j]) or shared_interval(stream, y[j])):
                pairs.append((i, j))
        check_pair_count(len(pairs))
    return sorted(pairs)


def _same_bands(is_cross: bool, x: list[Stream], y: list[Stream]) -> list[tuple[int, int]]:
    """Pair two stations' streams that are one band, the closest in frequency first.

    A stream gets one partner, or for cross hands one partner of each other hand.
    """

    def apart(pair: tuple[int, int]) -> Fraction:
        own, other = x[pair[0]], y[pair[1]]
        assert own.sky_freq is not None and other.sky_freq is not None and own.sample_rate
        return mistuning(own.sky_freq, other.sky_freq, own.sample_rate, own.band) or Fraction(0)

    pairs: list[tuple[int, int]] = []
    taken: set[tuple[int, int, str | None]] = set()
    alike = [(i, j) for i, j in _overlapping(is_cross, x, y) if are_one_band(x[i], y[j])]
    for i, j in sorted(alike, key=apart):
        hands = (x[i].polarization, y[j].polarization) if is_cross else (None, None)
        if taken.isdisjoint(claims := {(0, i, hands[1]), (1, j, hands[0])}):
            taken |= claims
            pairs.append((i, j))
    return sorted(pairs)


def _among_unpaired(
    candidates: list[tuple[int, int]], pairs: list[tuple[int, int]]
) -> list[tuple[int, int]]:
    """Return those candidates of which at least one stream is in none of the pairs."""
    x_used, y_used = ({pair[side] for pair in pairs} for side in (0, 1))
    return [(i, j) for i, j in candidates if i not in x_used or j not in y_used]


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
            "recording, or list --pairs; `qcorr spectrum` also takes --pairs self."
        )
    both = " and ".join(stations)
    if _overlapping(not is_cross, *streams):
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
