"""Write the files of --save-counts, and read them back as if the recordings were counted again.

A file is FITS. Each batch of integrations has two tables in it: COUNTS holds the count tables and
all that the checks accumulate, and PROBE the snippets. See docs/counts.md.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from qcorr_cli import interrupts, timescale
from qcorr_cli.array_helpers import (
    Array,
    BoolArray,
    IntArray,
    RealArray,
    any_along_last,
    map_arrays,
    ratio,
)
from qcorr_cli.checks.bursts_and_misfit import BlockPowers
from qcorr_cli.checks.changing_power import PowerWeightedSums
from qcorr_cli.checks.line_noise import LineSums
from qcorr_cli.checks.tones import N_CHECK_LAGS, DistantLags
from qcorr_cli.correlator.accumulation import Accumulation, AccumulatorLayout
from qcorr_cli.correlator.configuration import CorrelatorConfig, SigmaWindow, choose_sigma_window
from qcorr_cli.correlator.integration_assembly import ChunkResult, IntegrationBatch
from qcorr_cli.correlator.serial_correlation_snippets import Snippet
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.estimates import ErrorModel, Estimates
from qcorr_cli.job_request import ENDLESS, Pairs, ReadingSettings, Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.integration_grid import IntegrationGrid, start_offset, whole_samples
from qcorr_cli.output.destination import Sink
from qcorr_cli.output.fits_headers_and_tables import SealedHeader, add_cards, read_units, table_unit
from qcorr_cli.recording.packed_samples import pack
from qcorr_cli.stats.ideal_quantizer import bits_of

COUNTS_VERSION = 3
"""The version of the format that is written, which is also the latest that can be read."""
KEPT_PROVENANCE = (
    *("input1", "format1", "station1", "input2", "format2", "station2"),
    *("samprate", "blanked"),
)
"""The header keywords that pass from the recordings, through saved counts, to a result."""
_N_POWER_VALUES = 8
"""The values per pair in POWER: the samples, the intervals, and three pairs of sums."""


_CHECK_COLUMNS: dict[str, tuple[type, dict[str, tuple[str, tuple[int, ...], type]]]] = {
    "distant_lags": (
        DistantLags,
        {
            "n": ("LAG_N", (), float),
            "products": ("LAG_SUMS", (N_CHECK_LAGS,), complex),
            "noise": ("LAG_NOISE", (2,), complex),
            "n_intervals": ("LAG_INTERVALS", (), float),
            "incoherent": ("LAG_CHI2", (2, 3), float),
        },
    ),
    "lines": (
        LineSums,
        {
            "n": ("LINE_N", (), float),
            "form": ("LINE_NOISE", (4,), complex),
            "coherence_time": ("LINE_TIME", (), float),
            "continuum_serial": ("LINE_SERIAL", (), float),
            "shared_power": ("LINE_POWER", (), float),
            "residue": ("LINE_RESIDUE", (), float),
        },
    ),
    "block_powers": (
        BlockPowers,
        {name: (f"BLOCK_{name.upper()}", (), float) for name in ("n", "x", "y", "product")},
    ),
}
"""For each check's part of an `Accumulation`: its class, and each array's column, shape and type.

A batch leaves out the columns of a part that it does not have.
"""
_OLDER_BATCH_SAMPLES = 1 << 23
"""The samples over which short integrations shared their snippets in formats 1 and 2."""


def check_columns(accumulation: Accumulation) -> dict[str, RealArray]:
    """Return the columns of COUNTS that the checks need, each (n_integrations, n_pairs, …)."""
    zeros, check = np.zeros(accumulation.tables.shape[:2]), accumulation.by_power_class
    power = np.zeros((*zeros.shape, _N_POWER_VALUES))
    if check is not None:
        counts = np.stack([check.n, check.n_intervals], axis=-1)
        power = np.concatenate([counts, check.covariance, check.powers, check.squares], axis=-1)
    columns = {
        "STUCK": zeros if accumulation.stuck is None else accumulation.stuck,
        "BLANKED": zeros if accumulation.blanked is None else accumulation.blanked,
        "POWER": power,
    }
    for part, (_, arrays) in _CHECK_COLUMNS.items():
        if (sums := getattr(accumulation, part)) is not None:
            for name, (column, _, kind) in arrays.items():
                columns[column] = np.ascontiguousarray(getattr(sums, name), kind).view(float)
    return columns


def accumulation_from(rows: Any, tables: Array, lines: Any) -> Accumulation:
    """Return the accumulation that rows of COUNTS hold, with the table LINES of format 2."""
    if "POWER" not in rows.dtype.names:  # format 1
        return Accumulation(tables)

    def read(column: str, shape: tuple[int, ...] = (), kind: type = float) -> Array:
        values = np.ascontiguousarray(rows[column], float).reshape(len(rows), -1)
        return values.view(kind).reshape(*tables.shape[:2], *shape)

    power = read("POWER", (_N_POWER_VALUES,))
    no_noise = np.zeros((*tables.shape[:2], 2)), np.zeros((*tables.shape[:2], 3, 2))
    sums = power[..., 0], power[..., 1], power[..., 2:4], power[..., 4:6], power[..., 6:]
    parts: dict[str, Any] = {"by_power_class": PowerWeightedSums(*sums, *no_noise)}
    for part, (kind, arrays) in _CHECK_COLUMNS.items():
        if arrays["n"][0] in rows.dtype.names:
            parts[part] = kind(**{name: read(*column) for name, column in arrays.items()})
    if lines is not None and len(lines):
        parts |= _format_2_parts(lines, tables[:, :, 0].sum(axis=(-2, -1), dtype=float))
    return Accumulation(tables, read("STUCK"), read("BLANKED"), **parts)


def _format_2_parts(lines: Any, n: RealArray) -> dict[str, Any]:
    """Turn the table LINES of format 2, with a row for each pair, into sums for bins of n samples.

    Its values were measured on a few milliseconds of the recording, and served what followed.
    """

    def read(column: str) -> RealArray:
        return np.ascontiguousarray(lines[column], float).reshape(len(lines), -1)

    form, nothing = n[..., None] * read("NOISE").view(complex), np.zeros(n.shape)
    times, serial = n * read("COHERENT")[:, 0], n * read("SERIAL")[:, 0]
    evidence = np.hstack([read("CROSS"), read("SHARED"), read("BURSTS")])
    return {
        "lines": LineSums(n, form, times, serial, nothing, nothing),
        "format_2_evidence": n[..., None] * evidence,
    }


def format_2_flags(
    estimates: Estimates, evidence: RealArray, errors: ErrorModel
) -> tuple[BoolArray, BoolArray]:
    """Return where the lines and the bursts that a file of format 2 recorded move ρ.

    `evidence` is n times these on a last axis: what shared lines add to Re ρ and to Im ρ, their
    share of the power of x and of y, and the most that bursts add to ρ.
    """
    real, imaginary, x, y, bursts = np.moveaxis(ratio(evidence, estimates.n[..., None]), -1, 0)
    rho, left = estimates.complex_rho, (1 - np.minimum(x, 0.999)) * (1 - np.minimum(y, 0.999))
    shift = rho - (rho - real - 1j * imaginary) / np.sqrt(left)
    parts = np.abs(np.stack([shift.real, shift.imag], axis=-1))
    weak_error = np.sqrt(ratio(errors.colour, estimates.n))
    return any_along_last(parts > estimates.error), bursts > weak_error


def check_can_save(config: CorrelatorConfig, has_model: bool) -> None:
    """Refuse options that need more than one zero-lag table for each integration and pair."""
    unsaved = {
        "a model": has_model,
        "--band or unequal bands": config.pair_bands,
        "--fold": config.layout.fold,
        "--remove tones": config.cleaning.remove_tones,
        "a --sigma-window shorter than the integration": config.sigma_window.n_samples,
    }
    for option, is_given in unsaved.items():
        if is_given:
            raise UsageError(
                f"--save-counts keeps one zero-lag table for each row, and {option} needs more. "
                "Leave out one or the other."
            )


def save_batches(
    batches: Iterator[IntegrationBatch],
    layout: AccumulatorLayout,
    provenance: dict[str, Any],
    name: str,
) -> Iterator[IntegrationBatch]:
    """Write batches to the file `name`, and pass each one on once it is there."""
    from astropy.io import fits

    grid = layout.grid
    header = fits.PrimaryHDU().header
    header["PRODUCT"], header["FORMATV"] = "counts", COUNTS_VERSION
    header["COMPLETE"] = False, "F if the run was cut short"
    header["NWINDOWS"] = 0, "COUNTS tables, once complete"
    header["TIMESYS"], header["DATE-OBS"] = "UTC", timescale.iso(np.array([grid.start_ns]))[0]
    header["START"] = str(grid.start_time), "SI s from 2000 UTC"
    header["RATE"] = str(grid.sample_rate or 0), "samples per second; 0 if unknown"
    header["ROWLEN"] = grid.integration_length, "samples per integration"
    header["NTABLES"], header["NLEVELX"], header["NLEVELY"] = layout.table_shape
    header["SNIPLEN"] = layout.snippet_length, "samples per snippet"
    header["SNIPOFF"] = layout.snippet_offset, "START on the snippets' grid, in samples"
    header["HDRSHARE"] = layout.header_share, "share of samples under frame headers"
    add_cards(header, {k: v for k, v in provenance.items() if k in ("creator", *KEPT_PROVENANCE)})
    primary = SealedHeader(header)

    batch = next(batches, None)
    with closing(Sink(name)) as sink:
        if not sink.can_rewrite:
            raise UsageError("--save-counts needs an ordinary file. Name one.")
        pairs = {"X": grid.pairs[:, 0], "Y": grid.pairs[:, 1]}
        if labels := grid.pair_labels:
            letters = labels["polarization"].astype("S4").view(np.uint8).reshape(-1, 4)
            pairs |= {"SKY_FREQ": labels["sky_freq"], "POL": letters}
        sink.append(primary.sealed() + table_unit("PAIRS", pairs))
        number = 0
        while batch is not None:
            number += 1
            sink.append(_batch_tables(batch, layout, number))
            yield batch
            batch = next(batches, None)
        primary.set("COMPLETE", True)
        primary.set("NWINDOWS", number)
        sink.write_at(0, primary.sealed())


def _batch_tables(batch: IntegrationBatch, layout: AccumulatorLayout, number: int) -> bytes:
    """Return one batch's COUNTS and PROBE tables as FITS bytes."""
    starts, lengths = layout.grid.integration_bounds(batch.start, batch.length)
    largest = batch.accumulation.tables.max()
    count_type = next(t for t in ("u1", "i2", "i4", "i8") if largest <= np.iinfo(t).max)
    counts = {
        "START": starts,
        "LENGTH": lengths,
        "COUNTS": batch.accumulation.tables.astype(count_type),
    }
    counts |= check_columns(batch.accumulation)
    snippets = batch.snippets
    snippet_rows: dict[str, Array] = {"START": np.array(list(snippets), np.int64)}
    for side, n_levels in zip("xy", layout.table_shape[1:], strict=True):
        if snippets:
            snippet_rows[side.upper()] = np.stack(
                [pack(getattr(s, side), bits_of(n_levels)) for s in snippets.values()]
            )
            snippet_rows[f"{side.upper()}_VALID"] = np.stack(
                [pack(getattr(s, f"{side}_valid").view(np.uint8), 1) for s in snippets.values()]
            )
    tables = {"COUNTS": counts, "PROBE": snippet_rows}
    return b"".join(table_unit(name, columns, number) for name, columns in tables.items())


@dataclass(frozen=True)
class SavedCounts:
    """A file of saved counts, with what its header says."""

    path: Path
    layout: AccumulatorLayout
    provenance: dict[str, Any]
    n_batches: int | None
    """The number of batches in the file, or None if the run that wrote it was cut short."""
    version: int

    @property
    def is_blanked(self) -> bool:
        """True if the counts were saved with --remove bursts."""
        return bool(self.provenance.get("blanked"))

    @classmethod
    def open(cls, request: Request) -> "SavedCounts":
        """Read the header of the file that a request names, refusing options for recordings."""
        if (
            len(request.names) > 1
            or request.model
            or request.geometry
            or request.selection.band
            or request.reading != ReadingSettings()
        ):
            raise UsageError(
                "saved counts are already paired and timed. Give the file alone, with no model, "
                "--vex, --band, --format, --sample-rate, --ref-time or --signed."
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
        grid = IntegrationGrid(Fraction(header["START"]), rate, header["ROWLEN"], pairs, labels)
        shape = header["NTABLES"], header["NLEVELX"], header["NLEVELY"]
        layout = AccumulatorLayout(
            grid, shape, header["SNIPLEN"], header["HDRSHARE"], header["SNIPOFF"]
        )
        if header["FORMATV"] < 3:
            layout = replace(layout, saved_batch_samples=_OLDER_BATCH_SAMPLES)
        provenance = {key: header[key] for key in KEPT_PROVENANCE if key in header}
        n_batches = header["NWINDOWS"] if header["COMPLETE"] else None
        return cls(Path(name), layout, provenance, n_batches, header["FORMATV"])

    def select(
        self, request: Request, reporter: Reporter
    ) -> tuple[AccumulatorLayout, SigmaWindow, Iterator[ChunkResult]]:
        """Return the layout, sigma window and chunk results that the recordings would have given.

        The request's times must be multiples of the saved integration.
        """
        saved, selection = self.layout.grid, request.selection
        rate, integration_length, limit = saved.sample_rate, saved.integration_length, ENDLESS
        if selection.integration is not None:
            integration_length = whole_samples(
                selection.integration, "--integration", rate, reporter
            )
        if selection.duration is not None:
            limit = whole_samples(selection.duration, "--duration", rate, reporter)
        skipped = start_offset(selection.start, saved.start_time, rate)
        limit, skipped = limit + min(skipped, 0) * (limit < ENDLESS), max(skipped, 0)
        for option, length in (
            ("--integration", integration_length),
            ("--duration", limit),
            ("--start", skipped),
        ):
            if length != ENDLESS and length % saved.integration_length:
                unit = (
                    f"{saved.integration_length} samples"
                    if saved.integration_length < ENDLESS
                    else "the whole recording"
                )
                unit += (
                    f" ({float(saved.integration_length / rate):g} s)"
                    if rate and saved.integration_length < ENDLESS
                    else ""
                )
                raise UsageError(f"{option} must be a multiple of the saved integration, {unit}.")
        chosen = self._pair_indices(selection.pairs)
        start_time = saved.start_time + (skipped / rate if rate else 0)
        labels = {name: values[chosen] for name, values in saved.pair_labels.items()}
        grid = IntegrationGrid(start_time, rate, integration_length, saved.pairs[chosen], labels)
        layout = replace(
            self.layout, grid=grid, snippet_offset=self.layout.snippet_offset + skipped
        )
        sigma_window = choose_sigma_window(request.estimating, layout, reporter)
        self._check_options(request, sigma_window)
        if self.version == 1:
            reporter.note(
                f"{self.path} is of format 1, which kept no spectra or block powers. So `tone` and "
                "`unsteady` are not checked, nor stuck inputs, and a maser's errors are low."
            )
        if self.version == 2:
            reporter.note(
                f"{self.path} is of format 2, which sought tones and recurring bursts only at the "
                "start of the recording. Those that came or went later are flagged wrongly."
            )
        if self.n_batches is None:
            reporter.note(f"{self.path} was cut short; it holds the integrations finished by then.")
        return (
            layout,
            sigma_window,
            self._chunk_results(grid, chosen, range(skipped, skipped + limit), reporter),
        )

    def _check_options(self, request: Request, sigma_window: SigmaWindow) -> None:
        """Refuse options that need the samples themselves."""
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
        """Return the index among the saved pairs of each pair that --pairs asks for."""
        saved = self.layout.grid.pairs.tolist()
        if pairs in ("auto", "all"):
            return list(range(len(saved)))
        wanted = [[]] if isinstance(pairs, str) else [list(pair) for pair in pairs]
        if not all(pair in saved for pair in wanted):
            listing = ",".join(f"{x}:{y}" for x, y in saved[:8]) + ",…" * (len(saved) > 8)
            raise UsageError(f"--pairs must list some of the saved pairs: {listing}.")
        return [saved.index(pair) for pair in wanted]

    def _chunk_results(
        self, grid: IntegrationGrid, chosen: list[int], wanted: range, reporter: Reporter
    ) -> Iterator[ChunkResult]:
        """Yield the saved batches at the `wanted` positions, summed into `grid`'s integrations."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            units = read_units(file, str(self.path))
            next(units), next(units)
            n_read = 0
            per_batch = [units] * (3 if self.version == 2 else 2)
            for (_, rows), (_, snippet_rows), *lines in zip(*per_batch, strict=False):
                n_read += 1
                interrupts.check()
                reporter.progress(file.tell(), size)
                rows = rows[(rows["START"] >= wanted.start) & (rows["START"] < wanted.stop)]
                if not len(rows):
                    continue
                starts = rows["START"] - wanted.start
                tables = rows["COUNTS"].reshape(len(rows), -1, *self.layout.table_shape)
                numbers = starts // grid.integration_length
                firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
                merged = map_arrays(
                    lambda array, firsts=firsts: np.add.reduceat(array[:, chosen], firsts),
                    accumulation_from(
                        rows, tables.astype(np.int64), lines[0][1] if lines else None
                    ),
                )
                snippets = {
                    int(row["START"]) + self.layout.snippet_offset: self._snippet(row, grid.pairs)
                    for row in snippet_rows
                }
                reached = int(starts[-1] + rows["LENGTH"][-1])
                yield ChunkResult(int(numbers[0]), merged, snippets, reached)
        if n_read < (self.n_batches or 0):
            raise QcorrError(f"{self.path} has lost its end. Copy it again.")

    def _snippet(self, row: Any, pairs: IntArray) -> Snippet:
        """Unpack one row of PROBE, keeping the streams that `pairs` use."""
        length, arrays = self.layout.snippet_length, {}
        for index, side in enumerate("xy"):
            streams = np.unique(self.layout.grid.pairs[:, index])
            used = np.isin(streams, pairs[:, index])
            bits = bits_of(self.layout.table_shape[1 + index])
            levels = (
                row[side.upper()][:, None] >> np.arange(0, 8, bits, dtype=np.uint8)
                & (1 << bits) - 1
            )
            valid = np.unpackbits(row[f"{side.upper()}_VALID"], bitorder="little").view(bool)
            arrays[side] = levels.reshape(len(streams), -1, length)[used]
            arrays[f"{side}_valid"] = valid.reshape(len(streams), length)[used]
        return Snippet(**arrays)
