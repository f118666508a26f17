"""Sort files into parts: a plain file, the chunks of a FlexBuff scan, or a Mark6 scan's disks."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers import mark6
from qcorr_cli.recording.containers.naming import name_order
from qcorr_cli.recording.containers.sources import Files, Gathered, end_to_end

_CHUNK_NAME = re.compile(r"(.+)\.(\d{8})", re.ASCII)
"""As jive5ab names a FlexBuff chunk: the scan, and a sequence number."""
_MAX_SCANS = 16
"""More names than this are a disk's scans and not one scan's streams. Do not index them all."""


@dataclass(frozen=True)
class Part:
    """One stream of bytes."""

    path: Path
    """Its first file."""
    source: Gathered
    scan: str | None = None
    """The name under which a Mark6 or FlexBuff recorded it."""
    notes: tuple[str, ...] = ()


def parts_of(files: Files, name: str) -> list[Part]:
    """In the order of their names."""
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
            parts.append(Part(path, plain))
    if len(chunks) + len(disks) > _MAX_SCANS:
        raise several_scans(name, [*chunks, *disks])
    for scan, numbered in chunks.items():
        numbers, paths = zip(*sorted(numbered), strict=True)
        if len(set(numbers)) < len(numbers):  # not one scan after all: let the stamps decide
            parts += [Part(path, Files([path])) for path in paths]
        else:
            source = end_to_end([Files([path]) for path in paths])
            parts.append(_numbered(source, np.array(numbers), scan, "FlexBuff chunks", name, []))
    for scan, own in disks.items():
        source, block_numbers, notes = mark6.gather_blocks(own, name)
        parts.append(_numbered(source, block_numbers, scan, "Mark6 blocks", name, notes))
    return sorted(parts, key=lambda part: name_order(Path(part.scan) if part.scan else part.path))


def several_scans(name: str, scans: list[str]) -> QcorrError:
    """The refusal of a name that covers more than one scan of a recorder."""
    listed = ", ".join(scans[:3]) + ", …" * (len(scans) > 3)
    return QcorrError(
        f"{name} holds {len(scans)} scans: {listed}. Name one, with a quoted glob over the disks."
    )


def _numbered(
    source: Gathered, numbers: IntArray, scan: str, kind: str, name: str, notes: list[str]
) -> Part:
    """Each of the source's segments has a number, and there is a break wherever one is skipped."""
    (skips,) = np.nonzero(np.diff(numbers) > 1)
    source.breaks = source.starts[skips + 1]
    if len(skips):
        n_missing = int((np.diff(numbers)[skips] - 1).sum())
        notes = [
            *notes,
            f"{name}: {n_missing:,} of the {n_missing + len(numbers):,} {kind} of {scan} are "
            "missing. Check that every disk is mounted, and that the name covers it.",
        ]
    return Part(source.paths[0], source, scan, tuple(notes))
