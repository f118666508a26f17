"""Open the recordings that a command names."""

from qcorr_cli import clock
from qcorr_cli.recording.base import Hints, Recording
from qcorr_cli.recording.opening import open_recordings
from qcorr_cli.request import Request


def open_inputs(request: Request) -> list[Recording]:
    """By their headers and the options alone."""
    reading = request.reading
    hints = Hints(
        sample_rate=reading.sample_rate,
        ref_time=reading.ref_time,
        signed=reading.signed,
        unsigned=reading.unsigned,
        order=reading.order,
    )
    return open_recordings(list(request.names), hints, list(reading.formats))


def notes_on(recording: Recording) -> list[str]:
    """What was assumed in opening it."""
    found = recording.description
    notes = list(found.notes)
    if found.date_assumed:
        notes.append(
            f"{found.name}: {found.format} headers give only part of the date; assumed "
            f"{clock.describe(found.epoch)[:10]}. If that is wrong, give --ref-time."
        )
    return notes
