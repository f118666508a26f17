"""Carry out `qcorr info`, which reports what a recording holds and what is wrong with it."""

from typing import Any

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError
from qcorr_cli.execution.task_runner import INLINE
from qcorr_cli.inspection.frame_check_and_snippets import read_snippets
from qcorr_cli.inspection.stream_findings import examine_streams
from qcorr_cli.job_request import Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.input_opening import open_single_recording, opening_notes
from qcorr_cli.observation.integration_grid import start_offset, whole_samples
from qcorr_cli.observation.stream_properties import Stream
from qcorr_cli.recording.loss_statistics import FRAME_LOSS_CAUSES, summarize_losses
from qcorr_cli.recording.recording_interface import RecordingDescription
from qcorr_cli.sampled_band import COMPLEX

_FIRST_CAUSES = "missing", "invalid", "fill", "cut", "bad_time", "wild_time", "late"
"""The causes of loss that open `lost_frames`. Users rely on their order, so any others follow."""


def info(request: Request, reporter: Reporter) -> dict[str, Any]:
    """Return the report on one recording, as --json prints it."""
    (name,), selection = request.names, request.selection
    recording, streams = open_single_recording(request)
    description = recording.description
    rate, coding, n_threads = (
        description.sample_rate,
        description.coding,
        len(description.thread_ids),
    )
    first = min(description.starts)
    first_time = description.epoch + (first / rate if rate else 0)
    start = first + max(start_offset(selection.start, first_time, rate), 0)
    length = None
    if selection.duration is not None:
        length = whole_samples(selection.duration, "--duration", rate, reporter)

    cursor = recording.cursor(list(range(n_threads)), start, INLINE.map)
    snippets, checked_end = read_snippets(cursor, description, start, length, reporter)
    if snippets is None:
        raise QcorrError(
            f"--start {selection.start} is past the end of {name}. Choose an earlier time."
            if cursor.next_sample(checked_end) is None
            else f"{name} has no valid samples in that stretch. Choose another --start, or a "
            "longer --duration."
        )
    findings, losses = examine_streams(snippets, description, streams), cursor.losses()
    stops = description.stops or (
        cursor.ends() if cursor.next_sample(checked_end) is None else None
    )
    n_samples, n_checked = None, checked_end - start
    if stops:
        n_samples = max(stop - begin for begin, stop in zip(description.starts, stops, strict=True))
        n_checked = min(n_checked, n_samples, max(stops) - start)
    damage = summarize_losses(losses)
    return {
        "name": description.name,
        "format": description.format,
        "format_string": description.format_string,
        "station": description.station,
        "start": timescale.iso_time(first_time),
        "duration": float(n_samples / rate) if n_samples and rate else None,
        "samples": n_samples,
        "sample_rate": float(rate) if rate else None,
        "bits": coding.bits,
        "complex": coding.is_complex,
        "threads": description.thread_ids,
        "channels_per_thread": coding.n_channels,
        "size": sum(path.stat().st_size for path in description.paths) or None,
        "bytes_read": recording.bytes_read(),
        "samples_checked": n_checked,
        "frames": losses["frames"],
        "lost_frames": {cause: losses[cause] for cause in (*_FIRST_CAUSES, *FRAME_LOSS_CAUSES)},
        "damage": damage,
        "streams": [findings.of_stream(index) for index in range(description.n_streams)],
        "correlated": [pair._asdict() for pair in findings.partners],
        "pairs": ",".join(f"{pair.x}:{pair.y}" for pair in findings.partners),
        "notes": opening_notes(recording)
        + _notes_on_time(description)
        + findings.notes(request.reading),
        **_band_zero(streams[0]),
        "ok": not damage and not findings.has_faults,
    }


def _notes_on_time(description: RecordingDescription) -> list[str]:
    """Return a note if the sample rate is unknown, or the threads start over a second apart."""
    rate, spread = description.sample_rate, max(description.starts) - min(description.starts)
    if not rate:
        return ["too short to show its sample rate; give --sample-rate."]
    return [f"its threads start up to {float(spread / rate):.6g} s apart."] * (spread > rate)


def _band_zero(stream: Stream) -> dict[str, str | None]:
    """Return the report's entries for where a complex band's zero lies, and how that is known.

    Both are None for real samples. "stated" means by the format, the schedule or an option.
    """
    zero = next((word for word, band in COMPLEX.items() if band == stream.band), None)
    basis = "measured" if "band" in stream.measured else "stated"
    return {
        "band_zero": zero,
        "band_zero_basis": zero and ("assumed" if "band" in stream.assumed else basis),
    }
