"""Read and write DiFX format strings, such as `VDIF_8000-512-8-2`, which state a frame's layout."""

import re
from dataclasses import dataclass
from fractions import Fraction

from qcorr_cli.errors import UsageError
from qcorr_cli.recording.formats.registry import FORMATS, RecordingFormat, format_named

_FORMAT_STRING_END = r"-(?P<rate>\d{1,9}(?:\.\d+)?)-(?P<channels>\d{1,9})-(?P<bits>\d{1,2})"
"""The pattern of what follows the name in a format string: total Mb/s, channels and bits."""


@dataclass(frozen=True)
class FrameLayout:
    """The layout of a frame's payload, as a DiFX format string names it."""

    family: str
    """The name of the format, such as `VDIF` or `Mark5B`."""
    payload_bytes: int
    n_channels: int
    bits: int
    is_complex: bool = False
    is_legacy: bool = False

    @property
    def traits(self) -> RecordingFormat:
        """The registry's entry for this layout's format."""
        return format_named(self.family)

    @property
    def sample_bits(self) -> int:
        """The bits in one sample of all channels."""
        return self.n_channels * self.bits * (1 + self.is_complex)

    @property
    def samples_per_frame(self) -> int:
        """The samples of each channel in one frame."""
        return self.payload_bytes * 8 // self.sample_bits

    def format_string(self, sample_rate: Fraction | None, n_threads: int = 1) -> str:
        """Return the DiFX string for `n_threads` such threads, with RATE for an unknown rate."""
        kind = "C" * self.is_complex + "L" * self.is_legacy
        template = self.traits.string_template
        name = template.format(name=self.family, kind=kind, payload=self.payload_bytes)
        rate = "RATE"
        if sample_rate:
            rate = f"{float(sample_rate * self.sample_bits * n_threads / 10**6):.12g}"
        return f"{name}-{rate}-{self.n_channels * n_threads}-{self.bits}"


@dataclass(frozen=True)
class StatedFormat:
    """What a DiFX format string, or a schedule, says of a recording."""

    shape: FrameLayout
    """The layout with the channels of all threads. Its payload size is 0 if none was stated."""
    sample_rate: Fraction

    def __str__(self) -> str:
        return self.shape.format_string(self.sample_rate).replace("_0-", "-")


def parse_format(text: str) -> StatedFormat:
    """Return what a DiFX format string such as `VDIF_8000-512-8-2` says, or refuse it."""
    for entry in FORMATS:
        pattern = entry.string_pattern + _FORMAT_STRING_END
        if match := entry.string_pattern and re.fullmatch(pattern, text.strip().lower(), re.ASCII):
            break
    if not match or not all(float(match[name]) for name in ("rate", "channels", "bits")):
        raise UsageError(
            f"--format {text!r} is not a format string. Write Mark5B-512-8-2 or VDIF_8000-512-8-2 "
            "(payload bytes, total Mb/s, channels, bits). The type of output is set by --to."
        )
    fields = match.groupdict("")
    channels, bits, kind = int(fields["channels"]), int(fields["bits"]), fields.get("kind", "")
    payload_bytes = int(fields.get("payload") or entry.fixed_payload_bytes)
    shape = FrameLayout(entry.name, payload_bytes, channels, bits, "c" in kind, "l" in kind)
    if not entry.allows_layout(bits, shape.sample_bits):
        raise UsageError(f"--format {text!r}: {entry.name} has {entry.layout_rule}.")
    return StatedFormat(shape, Fraction(match["rate"]) * 10**6 / shape.sample_bits)
