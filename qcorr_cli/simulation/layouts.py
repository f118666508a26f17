"""Settle the frames that `qcorr simulate` writes."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from qcorr_cli.errors import UsageError
from qcorr_cli.recording.frames.layout import MAX_FRAME_BYTES, Shape
from qcorr_cli.simulation.request import Framing


def is_named_mark5b(name: str) -> bool:
    """Whether a file's suffix asks for Mark5B."""
    return Path(name).suffix.lower() in (".m5b", ".mark5b")


def choose_layouts(
    names: tuple[str, ...], framing: Framing, default_channels: int
) -> tuple[list[Shape], list[int], Fraction]:
    """Each recording's frame shape and number of threads, and the sample rate."""
    inputs_per_file, given_rate = 2 // len(names), framing.sample_rate
    given_streams = (framing.n_channels or 0) * inputs_per_file
    said = [(each.shape, each.sample_rate) for each in framing.formats]
    rates = {rate for _, rate in said} | ({given_rate} if given_rate else set())
    streams = {shape.n_channels for shape, _ in said} | ({given_streams} - {0})
    kinds = {shape.is_complex for shape, _ in said} | ({True} if framing.is_complex else set())
    depths = {shape.bits for shape, _ in said}
    if max(len(rates), len(streams), len(kinds)) > 1 or (
        depths and framing.bits not in (None, *depths)
    ):
        raise UsageError(
            "--format disagrees with the other options, or with its twin. Give each value once."
        )
    rate = Fraction(next(iter(rates), 32 * 10**6))
    plain = Shape(
        "VDIF",
        0,
        next(iter(streams), default_channels * inputs_per_file),
        framing.bits or min(depths, default=2),
        any(kinds),
    )

    shapes, n_threads = [], []
    for index, name in enumerate(names):
        is_mark5b = is_named_mark5b(name)
        shape = replace(plain, family="Mark5B", payload_bytes=10000) if is_mark5b else plain
        if len(said) == len(names):
            shape = said[index][0]
        elif said and (
            said[0][0].family == shape.family or not any(Path(n).suffix == ".m5b" for n in names)
        ):
            shape = said[0][0]
        threads = framing.n_threads if shape.family == "VDIF" else 1
        shapes.append(framed(shape, threads, rate))
        n_threads.append(threads)
    return shapes, n_threads, rate


def framed(shape: Shape, n_threads: int, rate: Fraction) -> Shape:
    """One thread's share of `shape`, with a payload size that divides a second."""
    per_thread, spare = divmod(shape.n_channels, n_threads)
    if spare or not per_thread or per_thread & (per_thread - 1):
        raise UsageError(
            f"{shape.n_channels} streams in {n_threads} thread(s) do not give each thread a power "
            "of two. Change --channels, --rho or --threads."
        )
    shape = replace(shape, n_channels=per_thread)
    if shape.bits not in (1, 2, 4, 8) or (
        shape.family == "Mark5B" and (shape.bits > 2 or shape.is_complex or shape.sample_bits > 64)
    ):
        raise UsageError(
            "VDIF takes 1, 2, 4 or 8 bits; Mark5B takes 1 or 2, real, in up to 32 channels."
        )
    sizes = (
        [shape.payload_bytes]
        if shape.payload_bytes
        else [*range(8000, 0, -8), shape.sample_bits // 8]
    )
    for size in sizes:
        n_samples, spare = divmod(8 * size, shape.sample_bits)
        fits = 0 < size < MAX_FRAME_BYTES and not size % 8 and not spare and not rate % n_samples
        if fits and rate / n_samples <= (1 << 16 if shape.family == "Mark5B" else 1 << 24):
            return replace(shape, payload_bytes=size)
    raise UsageError(
        "a second does not hold a whole number of such frames. Change --sample-rate or --format."
    )
