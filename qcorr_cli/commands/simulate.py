"""`qcorr simulate`: recordings with a known answer."""

from contextlib import ExitStack, closing
from math import ceil, lcm

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import ByteArray, InexactArray
from qcorr_cli.delay.band import COMPLEX, REAL
from qcorr_cli.errors import UsageError
from qcorr_cli.observation.course import make_course
from qcorr_cli.output.sink import Sink
from qcorr_cli.recording.formats.vdif import epoch_starts
from qcorr_cli.reporter import Reporter
from qcorr_cli.simulation.extras import make_extras
from qcorr_cli.simulation.layouts import choose_layouts
from qcorr_cli.simulation.request import Simulation
from qcorr_cli.simulation.sky import Sky
from qcorr_cli.simulation.writer import FrameWriter
from qcorr_cli.stats.quantizer import OPTIMAL_STEP

_VALUES_AT_ONCE = 1 << 22


class Simulator:
    """Settles and checks everything when it is made, so that a refusal touches no file.

    One recording holds both inputs of each channel, placed as `--pairs auto` expects.
    """

    def __init__(self, request: Simulation) -> None:
        self._request = request
        names, rhos, start = request.names, request.signal.rhos, request.start
        shapes, self._n_threads, rate = choose_layouts(names, request.framing, len(rhos))
        n_channels = shapes[0].n_channels * self._n_threads[0] * len(names) // 2
        if len(rhos) not in (1, n_channels) or not n_channels:
            raise UsageError(
                f"--rho lists {len(rhos)} values for {n_channels} channels. Give one, or one each."
            )
        if not 0 <= start < epoch_starts()[-1] + 2**29:
            raise UsageError(
                "--start is outside the years that VDIF can hold. Choose 2000 to 2048."
            )
        if request.framing.band_zero and not shapes[0].is_complex:
            raise UsageError("--band-zero is for complex samples. Give --complex, or leave it out.")
        band = COMPLEX[request.framing.band_zero or "centre"] if shapes[0].is_complex else REAL

        frame_samples = lcm(*(shape.samples_per_frame for shape in shapes))
        self._first = int(start % 1 * rate) // frame_samples * frame_samples
        self._step = max(_VALUES_AT_ONCE // (2 * n_channels * frame_samples), 1) * frame_samples
        wanted = request.duration.in_samples(rate) or 0
        self._lengths = [ceil(wanted / s.samples_per_frame) * s.samples_per_frame for s in shapes]

        course = make_course(request.model, n_channels, rate, band, self._first / rate)
        self._tracks = course.tracks(0, 1)
        extras = make_extras(request.signal, band, rate, int(start) + self._first / rate)
        self._skies = [
            Sky((request.signal.seed, channel), rhos[channel % len(rhos)], band, extras)
            for channel in range(n_channels)
        ]
        order = np.arange(2 * n_channels)
        if len(names) == 2:
            self._orders = [order[0::2], order[1::2]]
        else:
            self._orders = [order.reshape(-1, 2).T.ravel() if self._n_threads[0] == 2 else order]
        self._writers = [
            FrameWriter(shape, rate, int(start), station)
            for shape, station in zip(shapes, ("S1", "S2"), strict=False)
        ]

    def sizes(self) -> list[int]:
        """Of each recording's samples, in bytes."""
        sides = zip(self._writers, self._n_threads, self._lengths, strict=True)
        return [writer.shape.sample_bits * threads * n // 8 for writer, threads, n in sides]

    def write(self, reporter: Reporter) -> None:
        """The recordings, and notes on how to read them."""
        names, longest, total = self._request.names, max(self._lengths), sum(self.sizes())
        with ExitStack() as stack:
            sinks = [stack.enter_context(closing(Sink(name))) for name in names]
            for start in range(0, longest, self._step):
                interrupts.check()
                stop = min(start + self._step, longest)
                values = self._inputs(start, stop)
                sides = zip(sinks, self._writers, self._orders, self._lengths, strict=True)
                for sink, writer, order, length in sides:
                    if start < length:
                        levels = self._quantize(values[order, : length - start], writer.shape.bits)
                        slot = (self._first + start) // writer.shape.samples_per_frame
                        sink.append(writer.frames(writer.payloads(levels), slot).tobytes())
                reporter.progress(total * stop // longest, total)
        for name, writer, threads in zip(names, self._writers, self._n_threads, strict=True):
            if writer.shape.family == "Mark5B":
                stated = writer.shape.format_string(writer.sample_rate, threads)
                reporter.note(f"read {name} with --format {stated}.")
        if self._request.framing.band_zero == "edge":
            reporter.note("VDIF does not record the band's zero; read it with --band-zero edge.")

    def _inputs(self, start: int, stop: int) -> InexactArray:
        """(2 × n_channels, n): x and y of each channel in turn."""
        channels = zip(self._skies, self._tracks, strict=True)
        return np.stack(
            [side for sky, track in channels for side in sky.inputs(start, stop, track)]
        )

    def _quantize(self, values: InexactArray, bits: int) -> ByteArray:
        """(n_streams, n) values as (n_streams, n_parts, n) levels."""
        is_complex = np.iscomplexobj(values)
        parts = np.stack([values.real, values.imag], 1) if is_complex else values[:, None]
        codes = (parts + self._request.offset) / (self._request.step or OPTIMAL_STEP[bits])
        return np.clip(codes + 2 ** (bits - 1), 0, 2**bits - 1).astype(np.uint8)
