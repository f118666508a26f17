"""`qcorr simulate`: recordings with a known answer."""

import sys
from contextlib import ExitStack, closing
from fractions import Fraction
from math import ceil, lcm

import numpy as np

from qcorr_cli import interrupts, request
from qcorr_cli.arrays import Array
from qcorr_cli.delay.band import COMPLEX, REAL
from qcorr_cli.errors import UsageError
from qcorr_cli.observation.course import make_course
from qcorr_cli.output.sink import Sink
from qcorr_cli.parsing.options import Framing, Model, Simulating
from qcorr_cli.parsing.quantities import parse_date, parse_length, parse_numbers, parse_quantity
from qcorr_cli.parsing.requests import parse_model
from qcorr_cli.recording.formats.vdif import epoch_starts
from qcorr_cli.reporter import Reporter
from qcorr_cli.simulation.layouts import choose_layouts
from qcorr_cli.simulation.sky import Sky
from qcorr_cli.simulation.writer import FrameWriter
from qcorr_cli.stats.quantizer import OPTIMAL_STEP

_VALUES_AT_ONCE = 1 << 22


def simulate(
    names: list[str], signal: Simulating, framing: Framing, model: Model, reporter: Reporter
) -> None:
    """One recording holds both inputs of each channel, placed as `--pairs auto` expects."""
    if "-" in names and sys.stdout.isatty():
        raise UsageError("a recording cannot be shown on a terminal. Name a file, or pipe it.")
    rhos = parse_numbers(signal.rho, "--rho")
    inputs_per_file = 2 // len(names)
    shapes, n_threads, rate = choose_layouts(
        names, framing, (signal.channels or 0) * inputs_per_file, len(rhos) * inputs_per_file
    )
    n_channels = shapes[0].n_channels * n_threads[0] // inputs_per_file
    if len(rhos) not in (1, n_channels) or not n_channels:
        raise UsageError(
            f"--rho lists {len(rhos)} values for {n_channels} channels. Give one, or one each."
        )
    start = parse_date(signal.start, "--start")
    if not 0 <= start < epoch_starts()[-1] + 2**29:
        raise UsageError("--start is outside the years that VDIF can hold. Choose 2000 to 2048.")
    frame_samples = lcm(*(shape.samples_per_frame for shape in shapes))
    first = int(start % 1 * rate) // frame_samples * frame_samples
    wanted = parse_length(signal.duration, "--duration").in_samples(rate)
    if wanted is None:
        raise UsageError("--duration all has no end here. Give a length, as 10ms.")

    is_complex = shapes[0].is_complex
    given, whole_band = (
        parse_model(model) or request.Model(),
        COMPLEX["centre"] if is_complex else REAL,
    )
    tracks = make_course(given, n_channels, rate, whole_band, first / rate).tracks(0, 1)
    band, tones = _band(signal.bandpass, rate), [_tone(text, rate) for text in signal.tone or []]
    skies = [
        Sky((signal.seed, channel), rhos[channel % len(rhos)], is_complex, track, band, tones)
        for channel, track in enumerate(tracks)
    ]
    if len(names) == 2:
        orders = [np.arange(side, 2 * n_channels, 2) for side in (0, 1)]
    else:
        order = np.arange(2 * n_channels)
        orders = [order.reshape(-1, 2).T.ravel() if n_threads[0] == 2 else order]

    lengths = [ceil(wanted / s.samples_per_frame) * s.samples_per_frame for s in shapes]
    step = max(_VALUES_AT_ONCE // (2 * n_channels * frame_samples), 1) * frame_samples
    writers = [
        FrameWriter(s, rate, int(start), station)
        for s, station in zip(shapes, ("S1", "S2"), strict=False)
    ]
    with ExitStack() as stack:
        sinks = [stack.enter_context(closing(Sink(name))) for name in names]
        for position in range(0, max(lengths), step):
            interrupts.check()
            values = np.stack(
                [
                    side
                    for sky in skies
                    for side in sky.inputs(position, min(position + step, max(lengths)))
                ]
            )
            for sink, writer, order, length in zip(sinks, writers, orders, lengths, strict=True):
                if position < length:
                    levels = _quantize(
                        values[order, : length - position], writer.shape.bits, signal
                    )
                    slot = (first + position) // writer.shape.samples_per_frame
                    sink.append(writer.frames(writer.payloads(levels), slot).tobytes())
            reporter.progress(
                sinks[0].size, sinks[0].size * lengths[0] // min(position + step, lengths[0])
            )
    for name, shape, threads in zip(names, shapes, n_threads, strict=True):
        if shape.family == "Mark5B":
            reporter.note(f"read {name} with --format {shape.format_string(rate, threads)}.")


def _quantize(values: Array, bits: int, signal: Simulating) -> Array:
    parts = np.stack([values.real, values.imag], 1) if np.iscomplexobj(values) else values[:, None]
    codes = (parts + signal.offset) / (signal.recorded_step or OPTIMAL_STEP[bits]) + 2 ** (bits - 1)
    return np.clip(codes, 0, 2**bits - 1).astype(np.uint8)


def _band(text: str | None, rate: Fraction) -> tuple[float, float] | None:
    if text is None:
        return None
    edges = [float(parse_quantity(edge, "Hz", "--bandpass") / rate) for edge in text.split(":")]
    if len(edges) != 2 or not -0.5 <= edges[0] < edges[1] - 1e-3 or edges[1] > 0.5:
        raise UsageError(f"--bandpass {text!r} is not a part of the band. Write it as 2MHz:6MHz.")
    return edges[0], edges[1]


def _tone(text: str, rate: Fraction) -> tuple[float, float]:
    frequency, _, power = text.partition(":")
    turns = float(parse_quantity(frequency, "Hz", "--tone") / rate)
    if abs(turns) > 0.5 or not (power or "0").replace(".", "", 1).isdecimal():
        raise UsageError(
            f"--tone {text!r} is not in the band, or has no plain power. Write it as 1MHz:0.01."
        )
    return turns, float(power or 0.01)
