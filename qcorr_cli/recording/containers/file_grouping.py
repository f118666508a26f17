"""Find the files that a name stands for, and group them into the parts of a recording.

A part is a plain file, the chunks of a FlexBuff scan, or the disks of a Mark6 scan.
"""

import glob
import os
import re
import stat
from collections import defaultdict
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers import mark6
from qcorr_cli.recording.containers.byte_sources import Files, FileSegments, end_to_end
from qcorr_cli.recording.containers.pipes import Pipe

_MAX_DEPTH = 4
"""The most folder levels searched. Below /mnt/disks a Mark6 has module, disk, `data` and scan."""

_CHUNK_NAME = re.compile(r"(.+)\.(\d{8})", re.ASCII)
"""The name that jive5ab gives a FlexBuff chunk: the scan, and a sequence number."""
_MAX_SCANS = 16
"""The most scan names that are indexed. More are a disk's scans, and not one scan's streams."""


def open_source(name: str) -> Files | Pipe:
    """Open a file, a directory, a glob, a named pipe, or standard input for `-`."""
    try:
        if name == "-":
            if os.isatty(0):
                raise QcorrError(
                    "standard input is a terminal. Pipe a recording in, or name a file."
                )
            return Pipe(0)
        path = Path(name)
        if name and path.exists() and stat.S_ISFIFO(path.stat().st_mode):
            return Pipe(os.open(path, os.O_RDONLY))
        return Files(paths_of(name))
    except OSError as error:
        raise QcorrError(f"cannot open {name}: {error.strerror}. Check the path.") from None


def paths_of(name: str) -> list[Path]:
    """Return the files that a name stands for: a file, a directory, or a glob of either."""
    path = Path(name)
    if name and path.is_dir():
        paths = _files_in([path])
        problem = f"the directory {name} holds no files"
    elif name and path.exists():
        return [path]
    else:
        matches = [Path(match) for match in glob.glob(name)]  # noqa: PTH207
        paths = [p for p in matches if p.is_file()] or _files_in([p for p in matches if p.is_dir()])
        problem = f"no file matches {name}" if glob.has_magic(name) else f"{name}: no such file"
    if not paths:
        raise QcorrError(f"{problem}. Check the path.")
    return sorted(paths, key=name_order)


def name_order(path: Path) -> str:
    """Return a sort key by which part10 follows part9."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), str(path))


def name_distance(first: Path, second: Path) -> int:
    """Return the number of words and numbers in which two paths differ."""
    return len(_differences(str(first), str(second)))


def is_numbered_next(first: Path, second: Path) -> bool:
    """Return True if two files' names are the same but for a number that rises by one."""
    match _differences(first.name, second.name):
        case [(a, b)] if a.isdecimal() and b.isdecimal():
            return int(b) == int(a) + 1
    return False


def _differences(first: str, second: str) -> list[tuple[str, str]]:
    a, b = (re.findall(r"\d+|[^\W\d_]+", text) for text in (first, second))
    return [(x, y) for x, y in zip_longest(a, b, fillvalue="") if x != y]


def _files_in(folders: list[Path]) -> list[Path]:
    """Return the files of the first level below these folders that has any."""
    for _ in range(_MAX_DEPTH):
        entries = [
            entry
            for folder in folders
            for entry in folder.iterdir()
            if not entry.name.startswith(".") and entry.name != "lost+found"
        ]
        if files := [entry for entry in entries if entry.is_file()]:
            return files
        folders = [entry for entry in entries if entry.is_dir()]
    return []


@dataclass(frozen=True)
class RecordingPart:
    """One series of bytes in a recording: a plain file, or a scan gathered from a recorder's
    disks."""

    path: Path
    """The part's first file."""
    source: FileSegments
    scan: str | None = None
    """The name under which a Mark6 or FlexBuff recorded the part."""
    notes: tuple[str, ...] = ()


def parts_of(files: Files, name: str) -> list[RecordingPart]:
    """Group files into parts, and return those in the order of their names."""
    chunks: dict[str, list[tuple[int, Path]]] = defaultdict(list)
    disks: dict[str, list[Path]] = defaultdict(list)
    parts = []
    for path in files.paths:
        if len(files.paths) > 1 and (match := _CHUNK_NAME.fullmatch(path.name)):
            if path.stat().st_size:  # an empty chunk is a missing one
                chunks[match[1]].append((int(match[2]), path))
        elif (plain := Files([path])).read(0, 4) == mark6.SYNC:
            disks[path.name].append(path)
        else:
            parts.append(RecordingPart(path, plain))
    if len(chunks) + len(disks) > _MAX_SCANS:
        raise several_scans(name, [*chunks, *disks])
    for scan, numbered in chunks.items():
        numbers, paths = zip(*sorted(numbered), strict=True)
        if len(set(numbers)) < len(numbers):  # not one scan after all: let the stamps decide
            parts += [RecordingPart(path, Files([path])) for path in paths]
        else:
            source = end_to_end([Files([path]) for path in paths])
            parts.append(
                _numbered_part(source, np.array(numbers), scan, "FlexBuff chunks", name, [])
            )
    for scan, disk_paths in disks.items():
        source, block_numbers, notes = mark6.gather_blocks(disk_paths, name)
        parts.append(_numbered_part(source, block_numbers, scan, "Mark6 blocks", name, notes))
    return sorted(parts, key=lambda part: name_order(Path(part.scan) if part.scan else part.path))


def several_scans(name: str, scans: list[str]) -> QcorrError:
    """Return the error for a name that covers more than one scan of a recorder."""
    listed = ", ".join(scans[:3]) + ", …" * (len(scans) > 3)
    return QcorrError(
        f"{name} holds {len(scans)} scans: {listed}. Name one, with a quoted glob over the disks."
    )


def _numbered_part(
    source: FileSegments, numbers: IntArray, scan: str, kind: str, name: str, notes: list[str]
) -> RecordingPart:
    """Return the part whose segments bear these numbers, with a break wherever one is skipped."""
    (skips,) = np.nonzero(np.diff(numbers) > 1)
    source.breaks = source.starts[skips + 1]
    if len(skips):
        n_missing = int((np.diff(numbers)[skips] - 1).sum())
        notes = [
            *notes,
            f"{name}: {n_missing:,} of the {n_missing + len(numbers):,} {kind} of {scan} are "
            "missing. Check that every disk is mounted, and that the name covers it.",
        ]
    return RecordingPart(source.paths[0], source, scan, tuple(notes))
