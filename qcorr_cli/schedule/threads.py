"""Read the VDIF threads of a station, and choose those that a recording holds.

VEX 2 defines threads in $DATASTREAMS. JIVE's VEX 1.5 files have $THREADS for it, which SFXC reads.
"""

import re
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from pathlib import Path

from qcorr_cli.recording.recording_interface import RecordingDescription
from qcorr_cli.schedule.channels import MAX_CHANNELS
from qcorr_cli.schedule.vex_file import SAMPLE_RATE, Definition, Statement, abbreviated

MAX_SAMPLE_RATE_HZ = 1e12
BAND_ZEROS = {"real": None, "complex": "edge", "complexdsb": "centre"}
"""The value of --band-zero that each of VEX 2's kinds of sampling implies."""
_THREAD_IDS = range(1024)


@dataclass(frozen=True)
class Thread:
    """One VDIF thread. A field is None where the schedule leaves it to other blocks."""

    statement: Statement
    id: int
    channel_names: tuple[str | None, ...]
    """The name of the channel at each place in the thread's frames, or None for an empty place."""
    bits: int | None
    payload_bytes: int
    rate: Fraction | None = None
    sampling: str | None = None
    """One of the keys of `BAND_ZEROS`."""
    datastream_names: tuple[str, ...] = ()
    """The datastream's label, if it has one, and its link."""


def read_datastreams(block: Definition) -> list[Thread]:
    """Return the threads of $DATASTREAMS in order of id. They are defined as follows.

    datastream = &datastream : format : label
    thread = &datastream : &thread : id : channels : rate : bits : sampling : payload bytes
    channel = &datastream : &thread : &channel : place
    """
    labels = {line.word(0): (line.text(2),) for line in block.all("datastream") if line.has(2)}
    threads = {}
    for line in block.all("thread"):
        if line.word(6) not in BAND_ZEROS:
            raise line.unreadable(6, "real, complex or complexDSB")
        threads[line.word(0), line.word(1)] = Thread(
            line,
            line.integer(2, _THREAD_IDS),
            (None,) * line.integer(3, range(1, MAX_CHANNELS + 1)),
            line.integer(5, range(1, 33)),
            line.integer(7, range(1 << 27)) if line.has(7) else 0,
            line.quantity(4, SAMPLE_RATE, MAX_SAMPLE_RATE_HZ, minimum=1),
            line.word(6),
            (*labels.get(line.word(0), ()), line.text(0)),
        )
        _check_size(block, list(threads.values()))
    for line in block.all("channel") or [block.need("channel")]:
        if (key := (line.word(0), line.word(1))) not in threads:
            raise line.error(f"thread {abbreviated(line.text(1))} is not defined")
        place = line.integer(3, range(len(threads[key].channel_names)))
        threads[key] = _with_channel(threads[key], line, line.text(2), place)
    datastreams = list(dict.fromkeys(name for name, _ in threads))
    in_order = sorted(threads, key=lambda key: (threads[key].id, datastreams.index(key[0])))
    return [threads[key] for key in in_order]


def read_jive_threads(block: Definition) -> list[Thread]:
    """Return the threads of $THREADS in order of id. They are defined as follows.

    thread = id : back end : recorder : Mb/s : channels : bits : format : extension : payload bytes
    channel = name : thread id : place

    As in SFXC, the `channel` statements count for more than a thread's number of channels.
    """
    lines_of: dict[int, list[Statement]] = {}
    for line in block.all("channel") or [block.need("channel")]:
        lines_of.setdefault(line.integer(1, _THREAD_IDS), []).append(line)
    defined = {line.integer(0, _THREAD_IDS): line for line in block.all("thread")}
    if len(defined) == len(lines_of) == 1:  # SFXC does not look at a lone thread's id
        lines_of = dict(zip(defined, lines_of.values(), strict=True))
    for id in lines_of.keys() - defined.keys():
        raise lines_of[id][0].error(f"thread {id} is not defined")
    threads: list[Thread] = []
    for id, line in sorted(defined.items()):
        channels = lines_of.get(id, [])
        size = line.integer(4, range(MAX_CHANNELS + 1)) if line.has(4) else 0
        places = [0] * len(channels)
        if len(channels) > 1 or size > 1:
            places = [channel.integer(2, range(MAX_CHANNELS)) for channel in channels]
        thread = Thread(
            line,
            id,
            (None,) * max(size, max(places, default=0) + 1),
            line.integer(5, range(1, 33)) if line.has(5) else None,
            line.integer(8, range(1 << 27)) if line.has(8) else 0,
        )
        _check_size(block, [*threads, thread])
        for channel, place in zip(channels, places, strict=True):
            thread = _with_channel(thread, channel, channel.text(0), place)
        threads.append(thread)
    return threads


def _check_size(block: Definition, threads: list[Thread]) -> None:
    if sum(len(thread.channel_names) for thread in threads) > MAX_CHANNELS:
        raise block.heading.error(f"the threads have more than {MAX_CHANNELS:,} channels")


def _with_channel(thread: Thread, line: Statement, name: str, place: int) -> Thread:
    """Return a thread with the channel of a statement put in its place."""
    names = thread.channel_names
    if (names[place] or name).lower() != name.lower():
        raise line.error(f"place {place} of thread {abbreviated(line.text(1))} is taken twice")
    return replace(thread, channel_names=(*names[:place], name, *names[place + 1 :]))


def recorded_threads(threads: list[Thread], recording: RecordingDescription) -> list[Thread] | None:
    """Return the scheduled thread for each of a recording's, or None if that is unclear."""
    n_channels, ids = recording.coding.n_channels, recording.thread_ids
    fitting = [thread for thread in threads if len(thread.channel_names) == n_channels]
    paths = recording.thread_paths or [Path(recording.name)] * len(ids)
    chosen: dict[int, Thread] = {}
    for path in dict.fromkeys(paths):
        places = [place for place, own in enumerate(paths) if own == path]
        if not (in_file := _threads_of_file(fitting, [ids[place] for place in places], path)):
            return None
        chosen |= zip(places, in_file, strict=True)
    is_distinct = len(set(map(id, chosen.values()))) == len(ids)
    return [chosen[place] for place in range(len(ids))] if is_distinct else None


def _threads_of_file(threads: list[Thread], ids: list[int], path: Path) -> list[Thread] | None:
    """Return the threads of a file that holds these ids, or None if that is unclear.

    Where several datastreams use the same ids, a label or else a link in the name of the file or of
    its folder tells which this is. A label in the file's name counts for more than the ids, unless
    it is a bare number, which may mean anything.
    """
    labels, links = slice(None, -1), slice(-1, None)
    for text, which in product((path.name, path.parent.name), (labels, links)):
        chosen = _named_in(text, [thread for thread in threads if thread.id in ids], which)
        if [thread.id for thread in chosen] == ids:
            return chosen
    without_numbers = re.sub(r"(?<![^\W_])\d+(?![^\W_])", "", path.name)
    if len(labelled := _named_in(without_numbers, threads, labels)) == len(ids):
        return labelled
    chosen = [thread for thread in threads if thread.id in ids]
    return chosen if [thread.id for thread in chosen] == ids else None


def _named_in(text: str, threads: list[Thread], which: slice) -> list[Thread]:
    """Return the threads whose datastream has a name that is a word of the text.

    A FlexBuff puts `ds` before it. A name that is only a part of another one found does not count.
    """
    found = {
        name
        for thread in threads
        for name in thread.datastream_names[which]
        if re.search(rf"(?<![^\W_])(ds)?{re.escape(name)}(?![^\W_])", text, re.IGNORECASE)
    }
    whole = {name for name in found if not any(name in other for other in found - {name})}
    return [thread for thread in threads if whole.intersection(thread.datastream_names[which])]
