"""Write the files of --save-counts, and read them back as if the recordings were counted again.

A file is FITS. Each batch of integrations has three tables in it: COUNTS holds the count tables and
the evidence for flags, PROBE the snippets, and LINES the effects from the preview. See
docs/counts.md.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from qcorr_cli import interrupts, timescale
from qcorr_cli.array_helpers import Array, IntArray, RealArray
from qcorr_cli.checks.power_weighting import PowerWeightedSums
from qcorr_cli.correlator.accumulation import Accumulation, AccumulatorLayout, map_arrays
from qcorr_cli.correlator.bandpass_preview import PreviewEffects
from qcorr_cli.correlator.configuration import CorrelatorConfig, SigmaWindow, choose_sigma_window
from qcorr_cli.correlator.integration_assembly import ChunkResult, IntegrationBatch
from qcorr_cli.correlator.serial_correlation_snippets import Snippet
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.job_request import ENDLESS, Pairs, ReadingSettings, Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.integration_grid import IntegrationGrid, start_offset, whole_samples
from qcorr_cli.output.destination import Sink
from qcorr_cli.output.fits_headers_and_tables import SealedHeader, add_cards, read_units, table_unit
from qcorr_cli.recording.packed_samples import pack
from qcorr_cli.stats.ideal_quantizer import bits_of

COUNTS_VERSION = 2
"""The version of the format that is written, which is also the latest that can be read."""
KEPT_PROVENANCE = (
    *("input1", "format1", "station1", "input2", "format2", "station2"),
    *("samprate", "blanked"),
)
"""The header keywords that pass from the recordings, through saved counts, to a result."""
_N_POWER_VALUES = 8
"""The values per pair in POWER: the samples, the intervals, and three pairs of sums."""


def check_columns(accumulation: Accumulation) -> dict[str, RealArray]:
    """Return the columns of COUNTS that hold the evidence for flags.

    STUCK and BLANKED are (n_integrations, n_pairs), and POWER is (n_integrations, n_pairs, 8).
    """
    zeros, check = np.zeros(accumulation.tables.shape[:2]), accumulation.by_power_class
    power = np.zeros((*zeros.shape, _N_POWER_VALUES))
    if check is not None:
        counts = np.stack([check.n, check.n_intervals], axis=-1)
        power = np.concatenate([counts, check.covariance, check.powers, check.squares], axis=-1)
    return {
        "STUCK": zeros if accumulation.stuck is None else accumulation.stuck,
        "BLANKED": zeros if accumulation.blanked is None else accumulation.blanked,
        "POWER": power,
    }


def accumulation_from(rows: Any, tables: Array) -> Accumulation:
    """Return the accumulation that rows of COUNTS hold. Format 1 has the tables alone."""
    if "POWER" not in rows.dtype.names:
        return Accumulation(tables)
    shape = tables.shape[:2]
    stuck, blanked = (rows[name].astype(float).reshape(shape) for name in ("STUCK", "BLANKED"))
    power = rows["POWER"].astype(float).reshape(*shape, _N_POWER_VALUES)
    no_noise = np.zeros((*shape, 2)), np.zeros((*shape, 3, 2))
    pairs_of_values = power[..., 2:4], power[..., 4:6], power[..., 6:]
    return Accumulation(
        tables,
        stuck,
        blanked,
        PowerWeightedSums(power[..., 0], power[..., 1], *pairs_of_values, *no_noise),
    )


def line_columns(effects: PreviewEffects) -> dict[str, RealArray]:
    """Return the columns of LINES, which has a row for each pair."""
    return {
        "SERIAL": effects.serial,
        "CROSS": np.ascontiguousarray(effects.cross[:, None]).view(float),
        "SHARED": effects.shared_powers.T,
        "NOISE": np.ascontiguousarray(effects.form.T).view(float),
        "COHERENT": effects.coherence_time,
        "BURSTS": effects.saturation,
    }


def effects_from(rows: Any) -> PreviewEffects:
    """Return the preview's effects that rows of LINES hold."""

    def column(name: str) -> RealArray:
        return np.ascontiguousarray(rows[name], float).reshape(len(rows), -1)

    return PreviewEffects(
        column("SERIAL")[:, 0],
        column("CROSS").view(complex)[:, 0],
        column("SHARED").T,
        column("NOISE").view(complex).T,
        column("COHERENT")[:, 0],
        column("BURSTS")[:, 0],
    )


def check_can_save(config: CorrelatorConfig) -> None:
    """Refuse options that need more than one zero-lag table for each integration and pair."""
    unsaved = {
        "a model": config.has_model,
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
    header["SNIPLEN"] = layout.snippet_length, "samples per probe snippet"
    header["SNIPOFF"] = layout.snippet_offset, "START on the probe's grid, in samples"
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
    """Return one batch's COUNTS, PROBE and LINES tables as FITS bytes."""
    starts, lengths = layout.grid.integration_bounds(batch.start, batch.length)
    largest = batch.accumulation.tables.max()
    count_type = next(t for t in ("u1", "i2", "i4", "i8") if largest <= np.iinfo(t).max)
    counts = {
        "START": starts,
        "LENGTH": lengths,
        "COUNTS": batch.accumulation.tables.astype(count_type),
    }
    counts |= check_columns(batch.accumulation)
    snippets = {
        at: s for at, s in batch.snippets.items() if at + layout.snippet_length > batch.start
    }
    snippet_rows: dict[str, Array] = {"START": np.array(list(snippets), np.int64)}
    for side, n_levels in zip("xy", layout.table_shape[1:], strict=True):
        if snippets:
            snippet_rows[side.upper()] = np.stack(
                [pack(getattr(s, side), bits_of(n_levels)) for s in snippets.values()]
            )
            snippet_rows[f"{side.upper()}_VALID"] = np.stack(
                [pack(getattr(s, f"{side}_valid").view(np.uint8), 1) for s in snippets.values()]
            )
    lines = line_columns(batch.effects) if batch.effects else {"SERIAL": np.zeros(0)}
    tables = {"COUNTS": counts, "PROBE": snippet_rows, "LINES": lines}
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
            or request.reading != ReadingSettings()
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
        grid = IntegrationGrid(Fraction(header["START"]), rate, header["ROWLEN"], pairs, labels)
        shape = header["NTABLES"], header["NLEVELX"], header["NLEVELY"]
        layout = AccumulatorLayout(
            grid, shape, header["SNIPLEN"], header["HDRSHARE"], header["SNIPOFF"]
        )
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
            per_batch = [units] * (2 if self.version == 1 else 3)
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
                    accumulation_from(rows, tables.astype(np.int64)),
                )
                effects = effects_from(lines[0][1][chosen]) if lines and len(lines[0][1]) else None
                snippets = {
                    int(row["START"]) + self.layout.snippet_offset: self._snippet(row, grid.pairs)
                    for row in snippet_rows
                }
                reached = int(starts[-1] + rows["LENGTH"][-1])
                yield ChunkResult(int(numbers[0]), merged, snippets, reached, effects)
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
