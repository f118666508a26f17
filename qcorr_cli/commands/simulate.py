"""Run `qcorr simulate`: generate, quantize and write recordings whose correlation is known."""

from contextlib import ExitStack, closing
from math import ceil, lcm

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import ByteArray, InexactArray
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.errors import UsageError
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.output.destination import Sink
from qcorr_cli.recording.formats.vdif import epoch_starts
from qcorr_cli.simulation.channel_signal import ChannelSignal
from qcorr_cli.simulation.frame_writer import FrameWriter
from qcorr_cli.simulation.injected_signals import make_injected_signals
from qcorr_cli.simulation.recording_plan import plan_recordings
from qcorr_cli.simulation.settings import Simulation
from qcorr_cli.stats.ideal_quantizer import OPTIMAL_STEP

_MAX_VALUES_PER_CHUNK = 1 << 22
"""The most samples, over all streams, that are generated at once, unless one frame needs more."""


class Simulator:
    """The writer of one simulated observation.

    It settles and checks everything when it is made, so that a refusal touches no file.
    """

    def __init__(self, request: Simulation, reporter: Reporter) -> None:
        self._request, self._reporter = request, reporter
        plan = plan_recordings(request, reporter)
        self._recordings, rate, start = plan.recordings, plan.sample_rate, plan.start
        if not 0 <= start < epoch_starts()[-1] + 2**29:
            raise UsageError(
                "--start is outside the years that VDIF can hold. Choose 2000 to 2048."
            )
        self._writers = [
            FrameWriter(recording.shape, rate, int(start), recording.station, recording.thread_ids)
            for recording in plan.recordings
        ]
        # The streams of all recordings are numbered in turn.
        self._stream_bounds = np.cumsum(
            [0, *(recording.n_streams for recording in plan.recordings)]
        )
        self._pairs = plan.pairs + np.array([0, self._stream_bounds[-2]])
        self._unpaired = np.setdiff1d(np.arange(self._stream_bounds[-1]), self._pairs)

        frame_lengths = [recording.shape.samples_per_frame for recording in plan.recordings]
        common_frame_length = lcm(*frame_lengths)
        self._first_sample = int(start % 1 * rate) // common_frame_length * common_frame_length
        self._chunk_length = (
            max(_MAX_VALUES_PER_CHUNK // (int(self._stream_bounds[-1]) * common_frame_length), 1)
            * common_frame_length
        )
        wanted = request.duration.in_samples(rate) or 0
        self._lengths = [ceil(wanted / length) * length for length in frame_lengths]

        first_time = int(start) + self._first_sample / rate
        self._delay_model = plan.delay_model(request, first_time, reporter)
        self._delay_model.polynomials(0, 1)  # refuses a source below the horizon
        injected = make_injected_signals(request.signal, plan.band, rate, first_time)
        seed, rhos = request.signal.seed, request.signal.rhos
        self._signals = [
            ChannelSignal((seed, number), rhos[number % len(rhos)], plan.band, injected)
            for number in range(len(self._pairs) + len(self._unpaired))
        ]

    def sizes(self) -> list[int]:
        """Return the size of each recording's samples in bytes, without their headers."""
        return [
            recording.shape.sample_bits * len(recording.thread_ids) * length // 8
            for recording, length in zip(self._recordings, self._lengths, strict=True)
        ]

    def write(self) -> None:
        """Write the recordings, and give notes on how to read them."""
        longest, total = max(self._lengths), sum(self.sizes())
        with ExitStack() as stack:
            sinks = [stack.enter_context(closing(Sink(name))) for name in self._request.names]
            for start in range(0, longest, self._chunk_length):
                interrupts.check()
                stop = min(start + self._chunk_length, longest)
                shares = np.split(self._streams(start, stop), self._stream_bounds[1:-1])
                outputs = zip(sinks, self._writers, shares, self._lengths, strict=True)
                for sink, writer, values, length in outputs:
                    if start < length:
                        levels = self._quantize(values[:, : length - start], writer.shape.bits)
                        slot = (self._first_sample + start) // writer.shape.samples_per_frame
                        sink.append(writer.frames(writer.payloads(levels), slot).tobytes())
                self._reporter.progress(total * stop // longest, total)
        self._note_what_headers_lack()

    def _note_what_headers_lack(self) -> None:
        request = self._request
        if request.geometry and request.geometry.vex:
            return
        for name, writer in zip(request.names, self._writers, strict=True):
            if not writer.shape.traits.states_layout:
                stated = writer.shape.format_string(writer.sample_rate)
                self._reporter.note(f"read {name} with --format {stated}.")
        if request.framing.band_zero == "edge":
            self._reporter.note(
                "VDIF does not hold the band's zero; read it with --band-zero edge."
            )

    def _streams(self, start: int, stop: int) -> InexactArray:
        """Return the streams' voltages, (n_streams, stop − start). Unpaired ones share nothing."""
        kind = complex if self._signals[0].band.is_complex else float
        values = np.empty((self._stream_bounds[-1], stop - start), kind)
        first = start
        while first < stop:
            last = min(self._delay_model.piece_end(first), stop)
            channels = zip(
                self._pairs, self._signals, self._delay_model.polynomials(first, last), strict=False
            )
            for pair, signal, polynomial in channels:
                values[pair, first - start : last - start] = signal.inputs(first, last, polynomial)
            first = last
        for stream, signal in zip(self._unpaired, self._signals[len(self._pairs) :], strict=True):
            values[stream] = signal.inputs(start, stop, DelayPolynomial())[0]
        return values

    def _quantize(self, values: InexactArray, bits: int) -> ByteArray:
        """Quantize (n_streams, n) voltages into (n_streams, n_parts, n) levels."""
        is_complex = np.iscomplexobj(values)
        parts = np.stack([values.real, values.imag], 1) if is_complex else values[:, None]
        codes = (parts + self._request.offset) / (self._request.step or OPTIMAL_STEP[bits])
        return np.clip(codes + 2 ** (bits - 1), 0, 2**bits - 1).astype(np.uint8)
