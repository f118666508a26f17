"""Open the recordings that a command names."""

from dataclasses import replace

from qcorr_cli import clock
from qcorr_cli.errors import UsageError
from qcorr_cli.options import Reading
from qcorr_cli.quantities import parse_date, parse_positive
from qcorr_cli.recording.base import Hints, Recording
from qcorr_cli.recording.framing import parse_format
from qcorr_cli.recording.opening import open_recordings


def open_inputs(names: list[str], options: Reading) -> list[Recording]:
    hints = Hints(signed=options.signed)
    if options.sample_rate is not None:
        hints = replace(
            hints, sample_rate=parse_positive(options.sample_rate, "Hz", "--sample-rate")
        )
    if options.ref_time is not None:
        hints = replace(hints, ref_time=parse_date(options.ref_time, "--ref-time"))
    formats = [None if text.lower() == "auto" else text for text in options.format or []]
    if len(formats) > len(names):
        raise UsageError("--format is given more often than there are recordings. Give one each.")
    for text in filter(None, formats):
        parse_format(text)
    if names.count("-") > 1:
        raise UsageError("only one recording can come from standard input. Name a file or a pipe.")
    return open_recordings(names, hints, formats)


def notes_on(recording: Recording) -> list[str]:
    found = recording.description
    notes = list(found.notes)
    if found.date_assumed:
        notes.append(
            f"{found.name}: {found.format} headers give only part of the date; assumed "
            f"{clock.describe(found.epoch)[:10]}. If that is wrong, give --ref-time."
        )
    return notes
