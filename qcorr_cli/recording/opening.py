"""Recognize the format of each recording by its bytes, whatever its name, and open it."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import Files
from qcorr_cli.recording.containers.file_grouping import open_source
from qcorr_cli.recording.containers.pipes import Pipe
from qcorr_cli.recording.formats.format_strings import StatedFormat
from qcorr_cli.recording.formats.registry import (
    HeaderKind,
    format_named,
    format_names,
    formats_with,
)
from qcorr_cli.recording.frames.framed_recording import open_framed, recognize_framed
from qcorr_cli.recording.recording_interface import ReadingHints, Recording, RecordingDescription

_TEXT_BYTES = 1 << 12
"""The bytes that are read to recognize a text header: a usual DADA one, or 51 GUPPI cards."""
_MAX_PARTS_TRIED = 8
"""The most files tried for a text header. Notes and logs may sort before the first part."""


def open_recordings(
    names: list[str],
    hints: ReadingHints,
    formats: list[StatedFormat | None],
    rates: Sequence[Fraction | None] = (),
) -> list[Recording]:
    """Open one or two recordings. Each may lend the other the date that its headers lack.

    A single format string for two recordings is for whichever are of its format, and --signed is
    not for a 1- or 2-bit recording beside one with more bits. `rates` are for recordings that
    differ in sample rate.
    """
    sources = [open_source(name) for name in names]
    names = ["standard input" if name == "-" else name for name in names]
    sources = list(map(_without_side_files, sources, names))
    families, can_show_sign = zip(*map(_recognize, sources, names), strict=True)
    if len(formats) < len(names):
        stated = formats[0] if formats else None
        family = stated and stated.shape.family
        formats = [
            stated if shown == family or family not in families else None for shown in families
        ]

    opened: dict[int, Recording] = {}
    for index in sorted(
        range(len(names)), key=lambda i: not format_named(families[i]).states_full_date
    ):
        signed = hints.signed and (can_show_sign[index] or not any(can_show_sign))
        own_hints = replace(hints, format=formats[index], signed=signed)
        if rates:
            own_hints = replace(own_hints, sample_rate=rates[index])
        lender = next((recording.description for recording in opened.values()), None)
        if lender and not lender.date_assumed and own_hints.ref_time is None:
            own_hints = replace(own_hints, ref_time=lender.epoch)
        opened[index] = _open(sources[index], families[index], own_hints, names[index])
    if note := leap_second_note(opened[0].description, opened[len(names) - 1].description):
        opened[0].description.notes.append(note)
    return [opened[index] for index in range(len(names))]


def _without_side_files(source: Files | Pipe, name: str) -> Files | Pipe:
    """Leave out any file that is only a text header, if the others hold frames.

    dspsr needs such a header beside VDIF, whose own headers tell qcorr enough.
    """
    if isinstance(source, Pipe) or len(source.paths) == 1:
        return source
    recorded = [
        path
        for path, size in zip(source.paths, source.sizes.tolist(), strict=True)
        if path.suffix.lower() != ".hdr" and (size > _TEXT_BYTES or not _text_format(Files([path])))
    ]
    if len(recorded) in (0, len(source.paths)) or _text_format(others := Files(recorded)):
        return source
    return others if others.size and recognize_framed(others, name) else source


def _recognize(source: Files | Pipe, name: str) -> tuple[str, bool]:
    """Return the name of a recording's format, and whether it has frames of 4 bits or more."""
    source.wait_for(_TEXT_BYTES)
    if not source.size:
        raise QcorrError(f"{name} is empty. Give a recording that holds data.")
    if source.read(0, 9) == b"SIMPLE  =":
        raise QcorrError(
            f"{name} is FITS, not baseband. Saved counts serve only `qcorr correlate FILE`, and "
            "`qcorr plot` draws results."
        )
    if family := _text_format(source):
        return family, False
    if framed := recognize_framed(source, name):
        return framed
    for path in source.paths[1:_MAX_PARTS_TRIED] if isinstance(source, Files) else []:
        if family := _text_format(Files([path])):
            return family, False
    for entry in formats_with(HeaderKind.TRACK):
        if entry.reader.recognizes(source):
            return entry.name, False
    raise QcorrError(
        f"{name} is not {format_names()}: no frame headers were found. "
        "Check that it is a baseband recording, and not compressed."
    )


def _open(source: Files | Pipe, family: str, hints: ReadingHints, name: str) -> Recording:
    entry = format_named(family)
    if entry.is_framed:
        return open_framed(source, hints, name)
    if hints.format:
        raise QcorrError(f"{name} is {family}, which needs no --format. Leave it out.")
    return entry.reader.open_blocks(source, hints, name)


def _text_format(source: Files | Pipe) -> str | None:
    """Return the name of the format whose text header begins these bytes, or None."""
    head = source.read(0, _TEXT_BYTES)
    # DADA's free-form header is the easiest to imitate, so the formats after it are asked first.
    entries = reversed(formats_with(HeaderKind.TEXT))
    return next((entry.name for entry in entries if entry.reader.recognizes(head)), None)


def leap_second_note(x: RecordingDescription, y: RecordingDescription) -> str | None:
    """Return a warning if a writer that ignores leap seconds would part the two in time."""
    if x.leap_seconds == y.leap_seconds:
        return None
    return (
        f"the headers of {x.name} and {y.name} count seconds from epochs with a leap second "
        "between them. qcorr counts leap seconds, as VDIF requires; if the recorders did not, "
        f"give --delay {x.leap_seconds - y.leap_seconds}s."
    )
