"""Read saved counts back, as if the recordings were being counted again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import Array
from qcorr_cli.counting.probe import Snippet
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.measuring.counts_writer import COUNTS_VERSION, KEPT_PROVENANCE
from qcorr_cli.measuring.tally import Counts, Tally
from qcorr_cli.observation.grid import ENDLESS, Grid, start_offset, whole_samples
from qcorr_cli.output.fits_units import read_units
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Pairs, Selection
from qcorr_cli.stats.quantizer import bits_of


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
            units = read_units(file, name)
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
        provenance = {key: header[key] for key in KEPT_PROVENANCE if key in header}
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

    def _pair_indices(self, pairs: Pairs) -> list[int]:
        saved = self.tally.grid.pairs.tolist()
        if pairs in ("auto", "all"):
            return list(range(len(saved)))
        wanted = [[]] if isinstance(pairs, str) else [list(pair) for pair in pairs]
        if not all(pair in saved for pair in wanted):
            listing = ",".join(f"{x}:{y}" for x, y in saved[:8]) + ",…" * (len(saved) > 8)
            raise UsageError(f"--pairs must list some of the saved pairs: {listing}.")
        return [saved.index(pair) for pair in wanted]

    def _counts(
        self, grid: Grid, chosen: list[int], wanted: range, reporter: Reporter
    ) -> Iterator[Counts]:
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            units = read_units(file, str(self.path))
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
