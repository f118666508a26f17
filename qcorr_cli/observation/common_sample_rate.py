"""Decide at which sample rate two recordings are correlated, and which must be converted to it."""

from fractions import Fraction

from qcorr_cli.errors import QcorrError
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.recording.recording_interface import RecordingDescription
from qcorr_cli.unit_formatting import hertz


def wider_side(x: RecordingDescription, y: RecordingDescription) -> int | None:
    """Return 0 if x must be converted to y's samples, 1 for the converse, or None if neither."""
    kinds_differ = x.coding.is_complex != y.coding.is_complex
    if not (x.sample_rate and y.sample_rate):
        if kinds_differ:
            raise QcorrError(
                "one recording has real samples and the other complex, so both rates are needed. "
                "Give --format for each."
            )
        return None
    if x.sample_rate == y.sample_rate and not kinds_differ:
        return None
    return 0 if x.sample_rate * x.coding.n_parts > y.sample_rate * y.coding.n_parts else 1


def common_rate(
    x: RecordingDescription, y: RecordingDescription, reporter: Reporter
) -> Fraction | None:
    """Return the sample rate in Hz of two recordings that are sampled alike, if it is known."""
    for side, other in ((x, y), (y, x)):
        if other.sample_rate and not side.sample_rate:
            reporter.note(
                f"{side.name} is too short to show its sample rate; assumed "
                f"{hertz(other.sample_rate)}, as in {other.name}. See --sample-rate."
            )
    return x.sample_rate or y.sample_rate
