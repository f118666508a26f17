"""Files of saved counts: one COUNTS and one PROBE table per window. See docs/counts.md."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qcorr_cli import clock, interrupts
from qcorr_cli.arrays import Array
from qcorr_cli.counting.probe import Snippet
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.jobs.grid import ENDLESS, Grid, start_offset, whole_samples
from qcorr_cli.jobs.pairs import listed_pairs
from qcorr_cli.jobs.reporter import Reporter
from qcorr_cli.jobs.tally import Counts, Tally, Window
from qcorr_cli.options import Selection
from qcorr_cli.output.fits import BLOCK, SealedHeader, add_cards, word_sum
from qcorr_cli.output.sink import Sink
from qcorr_cli.recording.blocks import pack
from qcorr_cli.stats.quantizer import bits_of

COUNTS_VERSION = 1
_PROVENANCE = ("input1", "format1", "station1", "input2", "format2", "station2", "samprate")
_FITS_TYPES = {"u1": "B", "i2": "I", "i4": "J", "i8": "K"}


def is_fits(name: str) -> bool:
    try:
        if not Path(name).is_file():
            return False
        with Path(name).open("rb") as file:
            return file.read(9) == b"SIMPLE  ="
    except OSError:
        return False


def save_windows(
    windows: Iterator[Window], tally: Tally, provenance: dict[str, Any], name: str
) -> Iterator[Window]:
    """Pass windows on, each once it is in the file."""
    from astropy.io import fits

    grid = tally.grid
    header = fits.PrimaryHDU().header
    header["PRODUCT"], header["FORMATV"] = "counts", COUNTS_VERSION
    header["COMPLETE"] = False, "F if the run was cut short"
    header["NWINDOWS"] = 0, "COUNTS tables, once complete"
    header["TIMESYS"], header["DATE-OBS"] = "UTC", clock.iso(np.array([grid.start_ns]))[0]
    header["START"] = str(grid.start_time), "SI s from 2000 UTC"
    header["RATE"] = str(grid.sample_rate or 0), "samples per second; 0 if unknown"
    header["ROWLEN"] = grid.row_length, "samples per integration"
    header["NTABLES"], header["NLEVELX"], header["NLEVELY"] = tally.table_shape
    header["SNIPLEN"] = tally.snippet_length, "samples per probe snippet"
    header["SNIPOFF"] = tally.probe_offset, "START on the probe's grid, in samples"
    header["HDRSHARE"] = tally.header_share, "share of samples under frame headers"
    add_cards(header, {k: v for k, v in provenance.items() if k in ("creator", *_PROVENANCE)})
    primary = SealedHeader(header)

    window = next(windows, None)
    with closing(Sink(name)) as sink:
        if not sink.can_rewrite:
            raise UsageError("--save-counts needs an ordinary file. Name one.")
        sink.append(
            primary.sealed() + _table("PAIRS", {"X": grid.pairs[:, 0], "Y": grid.pairs[:, 1]})
        )
        number = 0
        while window is not None:
            number += 1
            sink.append(_window_tables(window, tally, number))
            yield window
            window = next(windows, None)
        primary.set("COMPLETE", True)
        primary.set("NWINDOWS", number)
        sink.write_at(0, primary.sealed())


def _window_tables(window: Window, tally: Tally, number: int) -> bytes:
    starts, lengths = tally.grid.row_bounds(window.start, window.length)
    largest = window.tables.max()
    count_type = next(t for t in ("u1", "i2", "i4", "i8") if largest <= np.iinfo(t).max)
    counts = {"START": starts, "LENGTH": lengths, "COUNTS": window.tables.astype(count_type)}
    own = {at: s for at, s in window.snippets.items() if at + tally.snippet_length > window.start}
    probe: dict[str, Array] = {"START": np.array(list(own), np.int64)}
    for side, n_levels in zip("xy", tally.table_shape[1:], strict=True):
        if own:
            probe[side.upper()] = np.stack(
                [pack(getattr(s, side), bits_of(n_levels)) for s in own.values()]
            )
            probe[f"{side.upper()}_VALID"] = np.stack(
                [pack(getattr(s, f"{side}_valid").view(np.uint8), 1) for s in own.values()]
            )
    return _table("COUNTS", counts, number) + _table("PROBE", probe, number)


def _table(name: str, columns: dict[str, Array], number: int = 1) -> bytes:
    from astropy.io import fits

    layout = [(key, v.dtype.newbyteorder(">"), v.shape[1:]) for key, v in columns.items()]
    rows = np.empty(len(next(iter(columns.values()))), layout)
    cards = {
        "XTENSION": "BINTABLE",
        "BITPIX": 8,
        "NAXIS": 2,
        "NAXIS1": rows.itemsize,
        "NAXIS2": len(rows),
    }
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(columns), "EXTNAME": name, "EXTVER": number}
    for index, (key, values) in enumerate(columns.items(), 1):
        rows[key] = values
        cards[f"TTYPE{index}"] = key
        cards[f"TFORM{index}"] = (
            f"{int(np.prod(values.shape[1:]))}{_FITS_TYPES[values.dtype.str[1:]]}"
        )
        if values.ndim > 2:
            cards[f"TDIM{index}"] = str(values.shape[:0:-1]).replace(" ", "")
    data = rows.tobytes()
    return (
        SealedHeader(fits.Header(cards)).sealed(word_sum(data)) + data + bytes(-len(data) % BLOCK)
    )


@dataclass(frozen=True)
class SavedCounts:
    path: Path
    tally: Tally
    provenance: dict[str, Any]
    n_windows: int | None
    """None if the run that wrote it was cut short."""

    @classmethod
    def open(cls, name: str) -> "SavedCounts":
        with Path(name).open("rb") as file:
            units = _units(file, name)
            header = next(units, (None,))[0]
            if header is None or header.get("PRODUCT") != "counts":
                raise QcorrError(
                    f"{name} is FITS, but not saved counts. Give a recording, or a file made with "
                    "--save-counts; `qcorr plot` draws results."
                )
            if header["FORMATV"] > COUNTS_VERSION:
                raise QcorrError(f"{name} is from a later version of qcorr. Upgrade to read it.")
            _, rows = next(units, (None, None))
        if rows is None:
            raise QcorrError(f"{name} ends before its first counts. Save them again.")
        pairs = np.column_stack([rows["X"], rows["Y"]]).astype(int)
        grid = Grid(
            Fraction(header["START"]), Fraction(header["RATE"]) or None, header["ROWLEN"], pairs
        )
        shape = header["NTABLES"], header["NLEVELX"], header["NLEVELY"]
        tally = Tally(grid, shape, header["SNIPLEN"], header["HDRSHARE"], header["SNIPOFF"])
        provenance = {key: header[key] for key in _PROVENANCE if key in header}
        return cls(
            Path(name), tally, provenance, header["NWINDOWS"] if header["COMPLETE"] else None
        )

    def select(self, selection: Selection, reporter: Reporter) -> tuple[Tally, Iterator[Counts]]:
        """The counts, as if the recordings had been counted with this selection."""
        saved = self.tally.grid
        rate, row_length, limit = saved.sample_rate, saved.row_length, ENDLESS
        if selection.integration is not None:
            row_length = whole_samples(selection.integration, "--integration", rate, reporter)
        if selection.duration is not None:
            limit = whole_samples(selection.duration, "--duration", rate, reporter)
        skipped = start_offset(selection.start, saved.start_time, rate)
        limit, skipped = limit + min(skipped, 0) * (limit < ENDLESS), max(skipped, 0)
        for option, length in (
            ("--integration", row_length),
            ("--duration", limit),
            ("--start", skipped),
        ):
            if length != ENDLESS and length % saved.row_length:
                unit = (
                    f"{saved.row_length} samples"
                    if saved.row_length < ENDLESS
                    else "the whole recording"
                )
                unit += (
                    f" ({float(saved.row_length / rate):g} s)"
                    if rate and saved.row_length < ENDLESS
                    else ""
                )
                raise UsageError(f"{option} must be a multiple of the saved integration, {unit}.")
        chosen = self._pair_indices(selection.pairs)
        start_time = saved.start_time + (skipped / rate if rate else 0)
        grid = Grid(start_time, rate, row_length, saved.pairs[chosen])
        tally = replace(self.tally, grid=grid, probe_offset=self.tally.probe_offset + skipped)
        if self.n_windows is None:
            reporter.note(f"{self.path} was cut short; it holds the integrations finished by then.")
        return tally, self._counts(grid, chosen, range(skipped, skipped + limit), reporter)

    def _pair_indices(self, text: str) -> list[int]:
        saved = self.tally.grid.pairs.tolist()
        if text.strip().lower() in ("auto", "all"):
            return list(range(len(saved)))
        wanted = listed_pairs(text).tolist() if ":" in text else [None]
        if not all(pair in saved for pair in wanted):
            listing = ",".join(f"{x}:{y}" for x, y in saved[:8]) + ",…" * (len(saved) > 8)
            raise UsageError(f"--pairs must list some of the saved pairs: {listing}.")
        return [saved.index(pair) for pair in wanted]

    def _counts(
        self, grid: Grid, chosen: list[int], wanted: range, reporter: Reporter
    ) -> Iterator[Counts]:
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            units = _units(file, str(self.path))
            next(units), next(units)
            n_read = 0
            for (_, rows), (_, probe) in zip(units, units, strict=False):
                n_read += 1
                interrupts.check()
                reporter.progress(file.tell(), size)
                rows = rows[(rows["START"] >= wanted.start) & (rows["START"] < wanted.stop)]
                if not len(rows):
                    continue
                starts = rows["START"] - wanted.start
                tables = rows["COUNTS"].reshape(len(rows), -1, *self.tally.table_shape)[:, chosen]
                numbers = starts // grid.row_length
                merged = np.add.reduceat(
                    tables.astype(np.int64), np.flatnonzero(np.diff(numbers, prepend=-1))
                )
                snippets = {
                    int(row["START"]) + self.tally.probe_offset: self._snippet(row, grid.pairs)
                    for row in probe
                }
                yield Counts(
                    int(numbers[0]), merged, snippets, int(starts[-1] + rows["LENGTH"][-1])
                )
        if n_read < (self.n_windows or 0):
            raise QcorrError(f"{self.path} has lost its end. Copy it again.")

    def _snippet(self, row: Any, pairs: Array) -> Snippet:
        length, parts = self.tally.snippet_length, {}
        for index, side in enumerate("xy"):
            streams = np.unique(self.tally.grid.pairs[:, index])
            used = np.isin(streams, pairs[:, index])
            bits = bits_of(self.tally.table_shape[1 + index])
            levels = (
                row[side.upper()][:, None] >> np.arange(0, 8, bits, dtype=np.uint8)
                & (1 << bits) - 1
            )
            valid = np.unpackbits(row[f"{side.upper()}_VALID"], bitorder="little").view(bool)
            parts[side] = levels.reshape(len(streams), -1, length)[used]
            parts[f"{side}_valid"] = valid.reshape(len(streams), length)[used]
        return Snippet(**parts)


def _units(file: BinaryIO, name: str) -> Iterator[tuple[Any, Any]]:
    """Each whole header with its rows. One at a time, as astropy would keep every header."""
    from astropy.io import fits

    types = {code: f">{numpy_type}" for numpy_type, code in _FITS_TYPES.items()}
    while True:
        start = file.tell()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                header = fits.Header.fromfile(file)
                size = int(header.get("NAXIS1", 0) * header.get("NAXIS2", 0))
        except (EOFError, OSError, ValueError, TypeError, fits.VerifyError):
            return
        n_header = file.tell() - start
        file.seek(start)
        unit = file.read(n_header + min(size + -size % BLOCK, Path(name).stat().st_size))
        if len(unit) < n_header + size:
            return
        if "CHECKSUM" in header and word_sum(unit) % 0xFFFFFFFF:
            raise QcorrError(f"{name} is damaged: a checksum fails at byte {start}. Copy it again.")
        layout = []
        for index in range(1, header.get("TFIELDS", 0) + 1):
            form = header[f"TFORM{index}"]
            count = int(form[:-1] or 1)
            layout.append((header[f"TTYPE{index}"], types[form[-1]], (count,) if count > 1 else ()))
        yield header, np.frombuffer(unit[n_header : n_header + size], layout) if layout else None
