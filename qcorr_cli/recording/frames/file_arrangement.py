"""Arrange a recording's parts end to end where they follow each other, and else side by side.

Each series of parts that follow each other is a datastream, and is indexed by itself.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import IntArray, select
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import FileSegments, end_to_end
from qcorr_cli.recording.containers.file_grouping import (
    RecordingPart,
    is_numbered_next,
    name_distance,
    several_scans,
)
from qcorr_cli.recording.frames.format_detection import MAX_BLANK_BYTES, is_other_format
from qcorr_cli.recording.frames.frame_format import (
    MAX_THREAD_IDS,
    THREAD_IDS,
    Datastream,
    FrameFormat,
    Frames,
    read_header,
)
from qcorr_cli.recording.frames.header_scan import HeaderScanner

MAX_DATASTREAMS = 1024
"""The most datastreams in one recording."""
_NUMBER_BITS = 24
"""The bits of a frame number, above which `_stamps` puts the second."""


@dataclass(frozen=True)
class Arrangement:
    """A recording's parts as one source, in which each datastream has its own range of offsets."""

    source: FileSegments
    datastreams: list[Datastream]
    notes: list[str]


@dataclass
class _PartChain:
    """A part, or several that continue each other, with the frames at its two ends."""

    parts: list[RecordingPart]
    rank: int
    """The place of its first part in the order of names."""
    head: Frames
    tail: Frames
    n_left_over: int
    """The number of bytes after the last frame."""
    threads: set[int]
    broken: list[int] = field(default_factory=list)
    """The indices of the parts before which frames are missing."""

    def __post_init__(self) -> None:
        # Medians, since a stamp may be wild.
        self.first, self.last = _median(_stamps(self.head)[:5]), _median(_stamps(self.tail)[-5:])

    def extend(self, other: "_PartChain") -> None:
        """Append the parts that follow these in time."""
        is_next = is_numbered_next(self.parts[-1].path, other.parts[0].path)
        if not is_next and _skips(self.tail, other.head):
            self.broken.append(len(self.parts))
        self.broken += [len(self.parts) + index for index in other.broken]
        self.parts += other.parts
        self.tail, self.last, self.n_left_over = other.tail, other.last, other.n_left_over
        self.threads |= other.threads

    def source(self) -> FileSegments:
        """Return the bytes of these parts, end to end."""
        return end_to_end([part.source for part in self.parts], self.broken)


def arrange_datastreams(parts: list[RecordingPart], format: FrameFormat, name: str) -> Arrangement:
    """Arrange parts, which are given in the order of their names, into datastreams."""
    notes = [note for part in parts for note in part.notes]
    links, foreign = _join_cut_parts(parts, format) if len(parts) > 1 else ([], [])
    if not links:
        source = end_to_end([part.source for part in parts])
        return Arrangement(source, [Datastream(0, source.size)], notes)
    if foreign:
        notes.append(
            f"{name}: left out {foreign[0].path.name}"
            f"{f' and {len(foreign) - 1} more' * (len(foreign) > 1)}, whose frames differ from "
            f"those of {links[0].parts[0].path.name}."
        )
    links.sort(key=lambda link: link.first)
    notes += _check_one_scan(links, name)
    chains = sorted(_chained(links, name), key=lambda chain: chain.rank)
    sources = [chain.source() for chain in chains]
    shifts = _thread_shifts(chains, sources, format, name)
    if any(shifts):
        first_paths = [chains[shifts.index(shift)].parts[0].path for shift in sorted(set(shifts))]
        notes.append(
            f"{name}: files that run side by side hold different samples under one thread id. "
            f"They are read as separate threads, in the order {first_paths[0]}, {first_paths[1]}"
            f"{', …' * (len(first_paths) > 2)}."
        )
    bounds = np.cumsum([0, *(source.size for source in sources)]).tolist()
    datastreams = [
        Datastream(start, stop, shift, frozenset(thread + shift for thread in chain.threads))
        for (start, stop), shift, chain in zip(pairwise(bounds), shifts, chains, strict=True)
    ]
    return Arrangement(end_to_end(sources, range(1, len(sources))), datastreams, notes)


def _join_cut_parts(
    parts: list[RecordingPart], format: FrameFormat
) -> tuple[list[_PartChain], list[RecordingPart]]:
    """Join the parts that were cut in mid-frame. Also return the parts of another format."""
    links: list[_PartChain] = []
    foreign: list[RecordingPart] = []
    scraps: list[RecordingPart] = []
    """Parts without a whole frame, since the last that had one."""
    for rank, part in enumerate(parts):
        head = _frames_at_end(part.source, format, is_head=True)
        if not len(head):
            (foreign if is_other_format(part.source, format) else scraps).append(part)
            continue
        tail = _frames_at_end(part.source, format, is_head=False)
        tail = tail if len(tail) else head
        n_left_over = part.source.size - int(tail.offset[-1]) - format.stride
        threads = {*head.thread.tolist(), *tail.thread.tolist()}
        link = _PartChain([part], rank, head, tail, n_left_over, threads)
        begins_cut = head.offset[0] % format.stride != format.gap_bytes
        if scraps and (begins_cut or not links):  # they may be pieces of frames
            link.parts, link.head = scraps + link.parts, select(head, slice(0)) if links else head
        elif scraps:
            links[-1].parts += scraps
        if links and begins_cut and (scraps or _completes(links[-1], link, format)):
            links[-1].extend(link)
        else:
            links.append(link)
        scraps = []
    if links:
        links[-1].parts += scraps
    return links, foreign


def _frames_at_end(source: FileSegments, format: FrameFormat, is_head: bool) -> Frames:
    """Return the frames at the start of a source if `is_head`, and otherwise those at its end."""
    scanner = HeaderScanner(source, format)
    n_bytes = min(scanner.spot_bytes, 256 * format.stride)
    while True:
        frames = scanner.look(0 if is_head else source.size - n_bytes, n_bytes + 8)
        if len(frames) or n_bytes >= min(source.size, MAX_BLANK_BYTES):
            return frames
        n_bytes *= 8


def _completes(link: _PartChain, following: _PartChain, format: FrameFormat) -> bool:
    """Return True if the first bytes of one part are the rest of the last frame of another."""
    fits = (link.n_left_over + following.head.offset[0]) % format.stride == 0
    is_next = name_distance(link.parts[-1].path, following.parts[0].path) == 1
    return bool(fits) and is_next and following.first >= link.first


def _skips(tail: Frames, head: Frames) -> bool:
    """Return True if more is missing between two parts than the one frame that may straddle
    them."""
    if not len(head):
        return False
    second, number = divmod(int(_stamps(tail).max()), 1 << _NUMBER_BITS)
    next_second, next_number = divmod(int(_stamps(head).min()), 1 << _NUMBER_BITS)
    if next_second <= second:
        return next_second == second and next_number > number + 2
    return next_second - second + next_number > 2


def _check_one_scan(links: list[_PartChain], name: str) -> list[str]:
    """Refuse a recorder's scans that follow each other, and note gaps between plain files."""
    scans = [link for link in links if link.parts[0].scan]
    if scans and scans[-1].first > min(link.last for link in scans) and len(scans) > 1:
        raise several_scans(name, [part.scan for link in scans for part in link.parts if part.scan])
    reached = np.maximum.accumulate([link.last >> _NUMBER_BITS for link in links]).tolist()
    gaps = [
        (link, (link.first >> _NUMBER_BITS) - second)
        for link, second in zip(links[1:], reached, strict=False)
        if (link.first >> _NUMBER_BITS) - second > 1
    ]
    if not gaps:
        return []
    link, seconds = gaps[0]
    return [
        f"{name} may hold {len(gaps) + 1} scans, which are read as one recording: "
        f"{link.parts[0].path.name} starts at "
        f"{timescale.iso_time(link.first >> _NUMBER_BITS)}, about "
        f"{seconds:,} s after the files before it end. To keep scans apart, name each alone."
    ]


def _chained(links: list[_PartChain], name: str) -> list[_PartChain]:
    """Put each link, in the order of time, behind one of its threads that has ended."""
    chains: list[_PartChain] = []
    for link in links:
        ended = [
            other for other in chains if other.last <= link.first and other.threads & link.threads
        ]
        if ended:
            path = link.parts[0].path
            min(ended, key=lambda chain: name_distance(chain.parts[-1].path, path)).extend(link)
        elif len(chains) < MAX_DATASTREAMS:
            chains.append(link)
        else:
            raise QcorrError(
                f"{name} has more than {MAX_DATASTREAMS:,} files side by side in time, which is "
                "the limit. Name fewer."
            )
    return chains


def _thread_shifts(
    chains: list[_PartChain], sources: list[FileSegments], format: FrameFormat, name: str
) -> list[int]:
    """Return what to add to each chain's thread ids, so that no id stands for two signals."""
    shifts: list[int] = []
    for chain, source in zip(chains, sources, strict=True):
        taken: set[int] = set()
        for other, other_source, shift in zip(chains, sources, shifts, strict=False):
            overlaps = other.first <= chain.last and chain.first <= other.last
            if shift not in taken and overlaps and other.threads & chain.threads:
                start = max(chain.first, other.first)
                if _differ((other_source, source), start, format, name):
                    taken.add(shift)
        free = sorted(set(range(0, MAX_THREAD_IDS, THREAD_IDS)) - taken)
        if not free:
            raise QcorrError(
                f"{name}: more than {len(taken)} files hold different samples under one thread "
                "id and time, which is the limit. Name fewer."
            )
        shifts.append(free[0])
    return shifts


def _differ(
    sources: tuple[FileSegments, FileSegments], stamp: int, format: FrameFormat, name: str
) -> bool:
    """Return True if the frames that two sources share from `stamp` on differ in samples."""
    frames_and_indices = []
    for source in sources:
        scanner = HeaderScanner(source, format)
        at = scanner.bisect(0, source.size, lambda frames: _median(_stamps(frames)) >= stamp)
        frames = scanner.look(at, 16 * scanner.spot_bytes)
        identities = zip(frames.thread.tolist(), _stamps(frames).tolist(), strict=True)
        frames_and_indices.append(
            (frames, {identity: index for index, identity in enumerate(identities)})
        )
    (a, in_a), (b, in_b) = frames_and_indices
    pairs = [(index, in_b[identity]) for identity, index in in_a.items() if identity in in_b]
    if 2 * sum(a.digest[i] != b.digest[j] for i, j in pairs) <= len(pairs):
        return False
    stations = [
        format.station(read_header(source, format, int(frames.offset[index])))
        for source, frames, index in zip(sources, (a, b), pairs[0], strict=True)
    ]
    if stations[0] != stations[1]:
        raise QcorrError(
            f"{name} mixes stations {stations[0]} and {stations[1]} under one thread id. Give "
            "each as its own recording."
        )
    return True


def _stamps(frames: Frames) -> IntArray:
    """Return one number for each frame, which rises with time whatever the frame rate."""
    return frames.second << _NUMBER_BITS | frames.number


def _median(values: IntArray) -> int:
    return int(np.sort(values)[len(values) // 2])
