"""Pack quantized levels into VDIF or Mark5B frames, as a station's recorder would."""

from fractions import Fraction

import astropy.units as u
import numpy as np
from baseband.base.utils import bcd_encode
from baseband.mark5b import Mark5BHeader, Mark5BPayload
from baseband.vdif import VDIFHeader

from qcorr_cli import timescale
from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.recording.formats.format_strings import FrameLayout
from qcorr_cli.recording.formats.mark5b import DAYS_PER_CYCLE, time_code_crc
from qcorr_cli.recording.formats.vdif import QCORR_BACK_END_NAME, epoch_starts
from qcorr_cli.recording.frames.frame_format import rank_codes
from qcorr_cli.recording.packed_samples import pack


class FrameWriter:
    """The maker of one recording's frames.

    A frame's *slot* is its number in time, counted from the first frame of the second `epoch`.
    """

    def __init__(
        self,
        shape: FrameLayout,
        sample_rate: Fraction,
        epoch: int,
        station: str,
        thread_ids: tuple[int, ...] = (),
    ) -> None:
        """Prepare frames of one thread's `shape`. Without `thread_ids`, threads count from 0."""
        self._thread_ids = thread_ids
        self.shape, self.sample_rate, self.epoch, self.station = shape, sample_rate, epoch, station
        self.per_second = int(sample_rate / shape.samples_per_frame)

    def payloads(self, levels: ByteArray) -> ByteArray:
        """Pack (n_streams, n_parts, n_samples) levels as (n_frames, n_threads, payload_bytes)."""
        shape = self.shape
        if shape.family == "Mark5B":
            levels = np.argsort(rank_codes(Mark5BPayload, shape.bits)).astype(np.uint8)[levels]
        n_frames = levels.shape[-1] // shape.samples_per_frame
        by_thread = levels.reshape(
            -1, shape.sample_bits // shape.bits, n_frames, shape.samples_per_frame
        )
        packed = pack(np.ascontiguousarray(by_thread.transpose(2, 0, 3, 1)), shape.bits)
        return packed.reshape(n_frames, -1, shape.payload_bytes)

    def frames(self, payloads: ByteArray, first_slot: int) -> ByteArray:
        """Return the payloads behind their headers, as (n_frames × n_threads, frame_bytes)."""
        n_frames, n_threads, _ = payloads.shape
        slots = np.repeat(first_slot + np.arange(n_frames), n_threads)
        seconds, numbers = self.epoch + slots // self.per_second, slots % self.per_second
        if self.shape.family == "Mark5B":
            words = self._mark5b_words(seconds, numbers)
        else:
            threads = np.tile(self._thread_ids or np.arange(n_threads), n_frames)
            words = self._vdif_words(seconds, numbers, threads)
        headers = np.ascontiguousarray(words.T, "<u4").view(np.uint8)
        return np.hstack([headers, payloads.reshape(len(slots), -1)])

    def _vdif_words(self, seconds: IntArray, numbers: IntArray, threads: IntArray) -> IntArray:
        """Return (n_words, n) headers for n frames' seconds, numbers within them, and threads."""
        shape = self.shape
        half_year = int(np.searchsorted(epoch_starts(), self.epoch, side="right")) - 1
        # EDV 1 carries the rate, as a bandwidth in whole kHz.
        has_rate = self.sample_rate % (1000 if shape.is_complex else 2000) == 0
        edv = False if shape.is_legacy else int(has_rate)
        header = VDIFHeader.fromvalues(
            edv=edv,
            ref_epoch=half_year,
            bps=shape.bits,
            nchan=shape.n_channels,
            complex_data=shape.is_complex,
            payload_nbytes=shape.payload_bytes,
            station=self.station,
        )
        if edv:
            header.sample_rate = int(self.sample_rate) * u.Hz
            header["das_id"] = int.from_bytes(QCORR_BACK_END_NAME, "little")
        words = np.tile(np.array(header.words, np.int64)[:, None], len(seconds))
        words[0] |= seconds - epoch_starts()[half_year]
        words[1] |= numbers
        words[3] |= threads << 16
        return words

    def _mark5b_words(self, seconds: IntArray, numbers: IntArray) -> IntArray:
        """Return (4, n) headers for n frames' seconds, and their numbers within those seconds."""
        days = timescale.day_of(seconds)
        words = np.tile(np.array(Mark5BHeader.fromvalues().words, np.int64)[:, None], len(seconds))
        words[1] = numbers
        short_mjd = (days + timescale.MJD_2000) % DAYS_PER_CYCLE
        words[2] = bcd_encode(short_mjd * 100000 + seconds - timescale.midnight(days))
        words[3] = bcd_encode(numbers * 10000 // self.per_second) << 16
        words[3] |= time_code_crc(words)
        return words
