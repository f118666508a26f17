"""Open recordings of any format."""

from dataclasses import replace

from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.sources import Files, Pipe, open_source
from qcorr_cli.recording.formats import dada, guppi, mark4
from qcorr_cli.recording.frames.layout import StatedFormat
from qcorr_cli.recording.frames.opening import leap_second_note, open_framed, recognize_framed
from qcorr_cli.recording.interface import Hints, Recording

_OPENERS = {"DADA": dada.open_dada, "GUPPI": guppi.open_guppi, "Mark4": mark4.open_mark4}
_TEXT_BYTES = 1 << 12
"""A usual DADA header, and 51 cards of GUPPI's."""
_PARTS_TRIED = 8
"""A directory may hold notes and logs that sort before the first part."""


def open_recordings(
    names: list[str], hints: Hints, formats: list[StatedFormat | None]
) -> list[Recording]:
    """Open one or two. Each may lend the other the date that its headers lack.

    A single format string for two recordings is for whichever are of its family, and --signed
    is not for a 1- or 2-bit recording beside one with more bits.
    """
    sources = [open_source(name) for name in names]
    names = ["standard input" if name == "-" else name for name in names]
    families, can_show_sign = zip(*map(_recognize, sources, names), strict=True)
    if len(formats) < len(names):
        stated = formats[0] if formats else None
        family = stated and stated.shape.family
        formats = [stated if own == family or family not in families else None for own in families]

    opened: dict[int, Recording] = {}
    for index in sorted(range(len(names)), key=lambda i: families[i] in ("Mark5B", "Mark4")):
        signed = hints.signed and (can_show_sign[index] or not any(can_show_sign))
        own = replace(hints, format=formats[index], signed=signed)
        lender = next((recording.description for recording in opened.values()), None)
        if lender and not lender.date_assumed and own.ref_time is None:
            own = replace(own, ref_time=lender.epoch)
        opened[index] = _open(sources[index], families[index], own, names[index])
    if note := leap_second_note(opened[0].description, opened[len(names) - 1].description):
        opened[0].description.notes.append(note)
    return [opened[index] for index in range(len(names))]


def _recognize(source: Files | Pipe, name: str) -> tuple[str, bool]:
    """The format's name, and whether it is VDIF of 4 bits or more."""
    if isinstance(source, Pipe):
        source.fill(_TEXT_BYTES)
    if not source.size:
        raise QcorrError(f"{name} is empty. Give a recording that holds data.")
    if source.read(0, 9) == b"SIMPLE  =":
        raise QcorrError(
            f"{name} is FITS, not baseband. Saved counts serve only `qcorr correlate FILE`, and "
            "`qcorr plot` draws results."
        )
    if family := _text_family(source):
        return family, False
    if framed := recognize_framed(source, name):
        return framed
    for path in source.paths[1:_PARTS_TRIED] if isinstance(source, Files) else []:
        if family := _text_family(Files([path])):
            return family, False
    if mark4.is_mark4(source):
        return "Mark4", False
    raise QcorrError(
        f"{name} is not VDIF, Mark5B, Mark4, DADA or GUPPI: no frame headers were found. "
        "Check that it is a baseband recording, and not compressed."
    )


def _open(source: Files | Pipe, family: str, hints: Hints, name: str) -> Recording:
    if family in ("VDIF", "Mark5B"):
        return open_framed(source, hints, name)
    if hints.format:
        raise QcorrError(f"{name} is {family}, which needs no --format. Leave it out.")
    return _OPENERS[family](source, hints, name)


def _text_family(source: Files | Pipe) -> str | None:
    """DADA and GUPPI begin with a header in plain text."""
    head = source.read(0, _TEXT_BYTES)
    return "GUPPI" if guppi.is_guppi(head) else "DADA" if dada.is_dada(head) else None
