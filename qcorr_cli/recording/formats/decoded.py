"""Mark4, DADA and GUPPI: decoded by baseband's stream readers, and packed again."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from qcorr_cli import clock
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.base import MAX_STREAMS, Description, Hints, Mapper
from qcorr_cli.recording.blocks import MARGIN, Block, Coding, pack, padded, stretches
from qcorr_cli.units import hertz

_MARK4_HEADER_SHARE = 160 / 20000
"""Each track's header overwrites 160 of its 20,000 bits per frame."""
_one_reader = Lock()
"""Silencing baseband's warnings changes global state, so threads take turns."""


def text_format(head: bytes) -> str | None:
    """DADA and GUPPI begin with a header in plain text."""
    if re.search(rb"^HDR_SIZE\s+\d+", head[:4096], re.MULTILINE):
        return "DADA"
    if re.match(rb"[A-Z0-9_ ]{8}= ", head) and re.search(rb"BLOCSIZE= ", head):
        return "GUPPI"
    return None


def looks_like_mark4(head: bytes) -> bool:
    """Every track's header has a sync word of 32 ones, and there are at least 16 tracks."""
    return b"\xff" * 64 in head and head.count(b"\xff") < len(head) // 2


@dataclass(frozen=True)
class _Reader:
    format: str
    paths: list[Path]
    hints: Hints

    @contextmanager
    def opened(self) -> Iterator[Any]:
        import astropy.units as u
        import baseband
        from astropy.time import Time
        from astropy.utils import iers

        options: dict[str, Any] = {"format": self.format.lower(), "squeeze": False}
        if self.format == "Mark4":
            # Its headers hold the year's last digit: take the latest date not in the future.
            day = clock.day_number(datetime.now(UTC).date()) - 1825
            if self.hints.ref_time is not None:
                day = int(self.hints.ref_time // clock.DAY)
            options |= {"ref_time": Time(clock.MJD_2000 + day, format="mjd"), "fill_value": 0.0}
            if self.hints.sample_rate:
                options["sample_rate"] = float(self.hints.sample_rate) * u.Hz
        names = [str(path) for path in self.paths]
        with _one_reader, warnings.catch_warnings(), iers.conf.set_temp("auto_download", False):
            warnings.simplefilter("ignore")
            try:
                with baseband.open(
                    names if len(names) > 1 else names[0], "rs", **options
                ) as stream:
                    yield stream
            except QcorrError:
                raise
            except Exception as error:  # baseband raises many kinds on damaged files
                raise QcorrError(self._explain(error)) from None

    def _explain(self, error: Exception) -> str:
        name = self.paths[0].name
        if "last header" in str(error):
            return (
                f"{name} is {self.format}, but ends before its first frame does. Use a whole file."
            )
        if "frame rate" in str(error):
            return f"{name} is too short to show its rate. Give --sample-rate."
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        return f"baseband cannot read {name} as {self.format} ({reason}). Check that it is whole."


@dataclass(frozen=True)
class DecodedExtent:
    reader: _Reader
    coding: Coding
    n_samples: int
    best_load_bytes = 1 << 21

    def load(self, start: int, stop: int) -> Block:
        coding = self.coding
        start, stop = max(start, 0) // 8 * 8, min(-(-stop // 8) * 8, self.n_samples)
        if stop <= start:
            return Block(coding, padded(0), np.empty((0, 5), np.int64))
        with self.reader.opened() as stream:
            stream.seek(start)
            values = stream.read(stop - start).reshape(stop - start, -1)
        values = np.ascontiguousarray(values).view(np.float32)
        if coding.bits == 8:
            codes, valid = (values + 128).astype(np.uint8), np.ones(len(values), bool)
        else:
            cuts = (-2, 0, 2) if coding.bits == 2 else (0,)
            codes = np.sum([values > cut for cut in cuts], axis=0, dtype=np.uint8)
            valid = values[:, 0] != 0
        packed = pack(codes, coding.bits)
        data = padded(len(packed))
        data[MARGIN:-MARGIN] = packed
        low, high = stretches(valid)
        bits = 8 * MARGIN + low * coding.sample_bits
        runs = np.stack([0 * low, start + low, start + high, bits, 0 * low - 1], axis=1)
        return Block(coding, data, runs)


class DecodedRecording:
    """Its own cursor too, since the stream readers can seek."""

    def __init__(self, format: str, paths: list[Path], hints: Hints, name: str) -> None:
        if hints.format:
            raise QcorrError(f"{name} is {format}, which needs no --format. Leave it out.")
        reader = _Reader(format, paths, hints)
        with reader.opened() as stream:
            n_samples, shape, bits = stream.shape[0], stream.sample_shape, stream.bps
            rate = Fraction(stream.sample_rate.to_value("Hz")).limit_denominator(10**4)
            is_complex, start = bool(stream.complex_data), stream.start_time.utc.copy()
            start.precision = 9
            epoch = clock.parse_utc(start.isot)
            station = (
                stream.header0.get("TELESCOPE", stream.header0.get("TELESCOP", None))
                if format != "Mark4"
                else None
            )
            frame_samples = stream.samples_per_frame
        n_streams = int(np.prod(shape))
        if (bits != 8 and format != "Mark4") or not 0 < n_streams <= MAX_STREAMS or rate <= 0:
            raise QcorrError(
                f"{name} is {format} with {n_streams} streams of {bits} bits; qcorr reads up to "
                f"{MAX_STREAMS} streams of 8 bits. Convert it, for example to VDIF."
            )
        if hints.sample_rate and abs(hints.sample_rate / rate - 1) > 1e-9:
            raise QcorrError(
                f"a sample rate of {hertz(hints.sample_rate)} contradicts {name}: its headers "
                f"say {hertz(rate)}. Leave out --sample-rate."
            )
        coding = Coding(bits, n_streams, is_complex, tuple(range(1 << bits)))
        self._extent = DecodedExtent(reader, coding, n_samples)
        self._n_taken = 0
        self.description = Description(
            name=name,
            format=format,
            coding=coding,
            thread_ids=[0],
            sample_rate=rate,
            epoch=epoch or Fraction(0),
            starts=[0],
            stops=[n_samples],
            paths=paths,
            two_polarizations=getattr(shape, "npol", 1) == 2,
            station=station and str(station),
        )
        if format == "Mark4":
            self.description = replace(
                self.description,
                starts=[round(frame_samples * _MARK4_HEADER_SHARE)],
                date_assumed=hints.ref_time is None,
                header_share=_MARK4_HEADER_SHARE,
            )

    def cursor(self, threads: list[int], start: int, mapper: Mapper) -> "DecodedRecording":
        return self

    def bytes_read(self) -> int:
        return self._n_taken * self._extent.coding.sample_bits // 8

    def take(self, start: int, stop: int) -> DecodedExtent:
        self._n_taken += max(min(stop, self._extent.n_samples) - max(start, 0), 0)
        return self._extent

    def next_sample(self, position: int) -> int | None:
        return max(position, 0) if position < self._extent.n_samples else None

    def ends(self) -> list[int]:
        return [self._extent.n_samples]

    def would_wait(self, start: int, stop: int) -> bool:
        return False

    def losses(self) -> Counter[str]:
        return Counter()
