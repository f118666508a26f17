"""Read saved counts back, as if the recordings were being counted again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import IntArray
from qcorr_cli.counting.probe import Snippet
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.measuring.counts_layout import (
    COUNTS_VERSION,
    KEPT_PROVENANCE,
    effects_from,
    sums_from,
)
from qcorr_cli.measuring.method import SigmaWindow, choose_sigma_window
from qcorr_cli.measuring.sums import each_array
from qcorr_cli.measuring.tally import Tally
from qcorr_cli.measuring.windows import Part
from qcorr_cli.observation.grid import ENDLESS, Grid, start_offset, whole_samples
from qcorr_cli.output.fits_units import read_units
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Pairs, Reading, Request
from qcorr_cli.stats.quantizer import bits_of


@dataclass(frozen=True)
class SavedCounts:
    path: Path
    tally: Tally
    provenance: dict[str, Any]
    n_windows: int | None
    """None if the run that wrote it was cut short."""
    version: int

    @property
    def is_blanked(self) -> bool:
        """Whether it was saved with --remove bursts."""
        return bool(self.provenance.get("blanked"))

    @classmethod
    def open(cls, request: Request) -> "SavedCounts":
        if (
            len(request.names) > 1
            or request.model
            or request.geometry
            or request.reading != Reading()
        ):
            raise UsageError(
                "saved counts are already paired and timed. Give the file alone, with no model, "
                "--vex, --format, --sample-rate, --ref-time or --signed."
            )
        name = request.names[0]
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
        labels = {}
        if "POL" in rows.dtype.names:
            letters = np.ascontiguousarray(rows["POL"]).view("S4").ravel()
            labels = {
                "sky_freq": rows["SKY_FREQ"].astype(float),
                "polarization": letters.astype(str),
            }
        rate = Fraction(header["RATE"]) or None
        grid = Grid(Fraction(header["START"]), rate, header["ROWLEN"], pairs, labels)
        shape = header["NTABLES"], header["NLEVELX"], header["NLEVELY"]
        tally = Tally(grid, shape, header["SNIPLEN"], header["HDRSHARE"], header["SNIPOFF"])
        provenance = {key: header[key] for key in KEPT_PROVENANCE if key in header}
        n_windows = header["NWINDOWS"] if header["COMPLETE"] else None
        return cls(Path(name), tally, provenance, n_windows, header["FORMATV"])

    def select(
        self, request: Request, reporter: Reporter
    ) -> tuple[Tally, SigmaWindow, Iterator[Part]]:
        """The counts, as if the recordings had been counted for this request."""
        saved, selection = self.tally.grid, request.selection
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
        labels = {name: values[chosen] for name, values in saved.pair_labels.items()}
        grid = Grid(start_time, rate, row_length, saved.pairs[chosen], labels)
        tally = replace(self.tally, grid=grid, probe_offset=self.tally.probe_offset + skipped)
        sigma_window = choose_sigma_window(request.estimating, tally, reporter)
        self._check_options(request, sigma_window)
        if self.version == 1:
            reporter.note(
                f"{self.path} is of format 1, which kept no spectra or block powers. So `tone` and "
                "`unsteady` are not checked, nor stuck inputs, and a maser's errors are low."
            )
        if self.n_windows is None:
            reporter.note(f"{self.path} was cut short; it holds the integrations finished by then.")
        return (
            tally,
            sigma_window,
            self._parts(grid, chosen, range(skipped, skipped + limit), reporter),
        )

    def _check_options(self, request: Request, sigma_window: SigmaWindow) -> None:
        needs_samples = {
            "--fold": request.folding,
            "--remove tones": request.cleaning.remove_tones,
            "--remove bursts": request.cleaning.remove_bursts and not self.is_blanked,
            "a --sigma-window shorter than --integration": sigma_window.n_samples,
        }
        for option, is_given in needs_samples.items():
            if is_given:
                raise UsageError(
                    f"{option} needs the samples, and {self.path} holds only their counts. "
                    "Give the recording."
                )

    def _pair_indices(self, pairs: Pairs) -> list[int]:
        saved = self.tally.grid.pairs.tolist()
        if pairs in ("auto", "all"):
            return list(range(len(saved)))
        wanted = [[]] if isinstance(pairs, str) else [list(pair) for pair in pairs]
        if not all(pair in saved for pair in wanted):
            listing = ",".join(f"{x}:{y}" for x, y in saved[:8]) + ",…" * (len(saved) > 8)
            raise UsageError(f"--pairs must list some of the saved pairs: {listing}.")
        return [saved.index(pair) for pair in wanted]

    def _parts(
        self, grid: Grid, chosen: list[int], wanted: range, reporter: Reporter
    ) -> Iterator[Part]:
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            units = read_units(file, str(self.path))
            next(units), next(units)
            n_read = 0
            per_window = [units] * (2 if self.version == 1 else 3)
            for (_, rows), (_, probe), *lines in zip(*per_window, strict=False):
                n_read += 1
                interrupts.check()
                reporter.progress(file.tell(), size)
                rows = rows[(rows["START"] >= wanted.start) & (rows["START"] < wanted.stop)]
                if not len(rows):
                    continue
                starts = rows["START"] - wanted.start
                tables = rows["COUNTS"].reshape(len(rows), -1, *self.tally.table_shape)
                numbers = starts // grid.row_length
                firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
                merged = each_array(
                    lambda array, firsts=firsts: np.add.reduceat(array[:, chosen], firsts),
                    sums_from(rows, tables.astype(np.int64)),
                )
                effects = effects_from(lines[0][1][chosen]) if lines and len(lines[0][1]) else None
                snippets = {
                    int(row["START"]) + self.tally.probe_offset: self._snippet(row, grid.pairs)
                    for row in probe
                }
                reached = int(starts[-1] + rows["LENGTH"][-1])
                yield Part(int(numbers[0]), merged, snippets, reached, effects)
        if n_read < (self.n_windows or 0):
            raise QcorrError(f"{self.path} has lost its end. Copy it again.")

    def _snippet(self, row: Any, pairs: IntArray) -> Snippet:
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
