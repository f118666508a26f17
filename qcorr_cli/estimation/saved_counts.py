"""How the evidence for flags lies in a file of saved counts. See docs/counts.md.

Write --save-counts files: a COUNTS, a PROBE and a LINES table per window. See docs/counts.md.

Read saved counts back, as if the recordings were being counted again.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from qcorr_cli import interrupts, timescale
from qcorr_cli.arrays import Array, IntArray, RealArray
from qcorr_cli.checks.power_weighting import Weighted
from qcorr_cli.correlator.accumulation import Accumulation, AccumulatorLayout, each_array
from qcorr_cli.correlator.batching import ChunkResult, IntegrationBatch
from qcorr_cli.correlator.configuration import CorrelatorConfig, SigmaWindow, choose_sigma_window
from qcorr_cli.correlator.preview import PreviewEffects
from qcorr_cli.correlator.snippets import Snippet
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.observation.integrations import ENDLESS, IntegrationGrid, start_offset, whole_samples
from qcorr_cli.output.destination import Sink
from qcorr_cli.output.fits_tables import SealedHeader, add_cards, read_units, table_unit
from qcorr_cli.recording.packed_samples import pack
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Pairs, Reading, Request
from qcorr_cli.stats.ideal_quantizer import bits_of

COUNTS_VERSION = 2
KEPT_PROVENANCE = (
    *("input1", "format1", "station1", "input2", "format2", "station2"),
    *("samprate", "blanked"),
)
_N_POWER_VALUES = 8


def check_columns(sums: Accumulation) -> dict[str, RealArray]:
    """STUCK and BLANKED, (n_rows, n_pairs), and POWER, (n_rows, n_pairs, 8)."""
    zeros, check = np.zeros(sums.tables.shape[:2]), sums.check
    power = np.zeros((*zeros.shape, _N_POWER_VALUES))
    if check is not None:
        counts = np.stack([check.n, check.n_stretches], axis=-1)
        power = np.concatenate([counts, check.covariance, check.powers, check.squares], axis=-1)
    return {
        "STUCK": zeros if sums.stuck is None else sums.stuck,
        "BLANKED": zeros if sums.blanked is None else sums.blanked,
        "POWER": power,
    }


def sums_from(rows: Any, tables: Array) -> Accumulation:
    """The reverse of `check_columns`. Format 1 has the tables alone."""
    if "POWER" not in rows.dtype.names:
        return Accumulation(tables)
    shape = tables.shape[:2]
    stuck, blanked = (rows[name].astype(float).reshape(shape) for name in ("STUCK", "BLANKED"))
    power = rows["POWER"].astype(float).reshape(*shape, _N_POWER_VALUES)
    no_noise = np.zeros((*shape, 2)), np.zeros((*shape, 3, 2))
    pairs_of_values = power[..., 2:4], power[..., 4:6], power[..., 6:]
    return Accumulation(
        tables, stuck, blanked, Weighted(power[..., 0], power[..., 1], *pairs_of_values, *no_noise)
    )


def line_columns(effects: PreviewEffects) -> dict[str, RealArray]:
    """A row for each pair."""
    return {
        "SERIAL": effects.serial,
        "CROSS": np.ascontiguousarray(effects.cross[:, None]).view(float),
        "SHARED": effects.shared_powers.T,
        "NOISE": np.ascontiguousarray(effects.form.T).view(float),
        "COHERENT": effects.coherence_time,
        "BURSTS": effects.saturation,
    }


def effects_from(rows: Any) -> PreviewEffects:
    """The reverse of `line_columns`."""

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
    """Saved counts are one zero-lag table for each row and pair."""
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
    windows: Iterator[IntegrationBatch],
    layout: AccumulatorLayout,
    provenance: dict[str, Any],
    name: str,
) -> Iterator[IntegrationBatch]:
    """Pass windows on, each once it is in the file."""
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
    header["SNIPOFF"] = layout.probe_offset, "START on the probe's grid, in samples"
    header["HDRSHARE"] = layout.header_share, "share of samples under frame headers"
    add_cards(header, {k: v for k, v in provenance.items() if k in ("creator", *KEPT_PROVENANCE)})
    primary = SealedHeader(header)

    window = next(windows, None)
    with closing(Sink(name)) as sink:
        if not sink.can_rewrite:
            raise UsageError("--save-counts needs an ordinary file. Name one.")
        pairs = {"X": grid.pairs[:, 0], "Y": grid.pairs[:, 1]}
        if labels := grid.pair_labels:
            letters = labels["polarization"].astype("S4").view(np.uint8).reshape(-1, 4)
            pairs |= {"SKY_FREQ": labels["sky_freq"], "POL": letters}
        sink.append(primary.sealed() + table_unit("PAIRS", pairs))
        number = 0
        while window is not None:
            number += 1
            sink.append(_window_tables(window, layout, number))
            yield window
            window = next(windows, None)
        primary.set("COMPLETE", True)
        primary.set("NWINDOWS", number)
        sink.write_at(0, primary.sealed())


def _window_tables(window: IntegrationBatch, layout: AccumulatorLayout, number: int) -> bytes:
    starts, lengths = layout.grid.integration_bounds(window.start, window.length)
    largest = window.sums.tables.max()
    count_type = next(t for t in ("u1", "i2", "i4", "i8") if largest <= np.iinfo(t).max)
    counts = {"START": starts, "LENGTH": lengths, "COUNTS": window.sums.tables.astype(count_type)}
    counts |= check_columns(window.sums)
    own = {at: s for at, s in window.snippets.items() if at + layout.snippet_length > window.start}
    probe: dict[str, Array] = {"START": np.array(list(own), np.int64)}
    for side, n_levels in zip("xy", layout.table_shape[1:], strict=True):
        if own:
            probe[side.upper()] = np.stack(
                [pack(getattr(s, side), bits_of(n_levels)) for s in own.values()]
            )
            probe[f"{side.upper()}_VALID"] = np.stack(
                [pack(getattr(s, f"{side}_valid").view(np.uint8), 1) for s in own.values()]
            )
    lines = line_columns(window.effects) if window.effects else {"SERIAL": np.zeros(0)}
    tables = {"COUNTS": counts, "PROBE": probe, "LINES": lines}
    return b"".join(table_unit(name, columns, number) for name, columns in tables.items())


@dataclass(frozen=True)
class SavedCounts:
    path: Path
    layout: AccumulatorLayout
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
        grid = IntegrationGrid(Fraction(header["START"]), rate, header["ROWLEN"], pairs, labels)
        shape = header["NTABLES"], header["NLEVELX"], header["NLEVELY"]
        layout = AccumulatorLayout(
            grid, shape, header["SNIPLEN"], header["HDRSHARE"], header["SNIPOFF"]
        )
        provenance = {key: header[key] for key in KEPT_PROVENANCE if key in header}
        n_windows = header["NWINDOWS"] if header["COMPLETE"] else None
        return cls(Path(name), layout, provenance, n_windows, header["FORMATV"])

    def select(
        self, request: Request, reporter: Reporter
    ) -> tuple[AccumulatorLayout, SigmaWindow, Iterator[ChunkResult]]:
        """The counts, as if the recordings had been counted for this request."""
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
        layout = replace(self.layout, grid=grid, probe_offset=self.layout.probe_offset + skipped)
        sigma_window = choose_sigma_window(request.estimating, layout, reporter)
        self._check_options(request, sigma_window)
        if self.version == 1:
            reporter.note(
                f"{self.path} is of format 1, which kept no spectra or block powers. So `tone` and "
                "`unsteady` are not checked, nor stuck inputs, and a maser's errors are low."
            )
        if self.n_windows is None:
            reporter.note(f"{self.path} was cut short; it holds the integrations finished by then.")
        return (
            layout,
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
        saved = self.layout.grid.pairs.tolist()
        if pairs in ("auto", "all"):
            return list(range(len(saved)))
        wanted = [[]] if isinstance(pairs, str) else [list(pair) for pair in pairs]
        if not all(pair in saved for pair in wanted):
            listing = ",".join(f"{x}:{y}" for x, y in saved[:8]) + ",…" * (len(saved) > 8)
            raise UsageError(f"--pairs must list some of the saved pairs: {listing}.")
        return [saved.index(pair) for pair in wanted]

    def _parts(
        self, grid: IntegrationGrid, chosen: list[int], wanted: range, reporter: Reporter
    ) -> Iterator[ChunkResult]:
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
                tables = rows["COUNTS"].reshape(len(rows), -1, *self.layout.table_shape)
                numbers = starts // grid.integration_length
                firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
                merged = each_array(
                    lambda array, firsts=firsts: np.add.reduceat(array[:, chosen], firsts),
                    sums_from(rows, tables.astype(np.int64)),
                )
                effects = effects_from(lines[0][1][chosen]) if lines and len(lines[0][1]) else None
                snippets = {
                    int(row["START"]) + self.layout.probe_offset: self._snippet(row, grid.pairs)
                    for row in probe
                }
                reached = int(starts[-1] + rows["LENGTH"][-1])
                yield ChunkResult(int(numbers[0]), merged, snippets, reached, effects)
        if n_read < (self.n_windows or 0):
            raise QcorrError(f"{self.path} has lost its end. Copy it again.")

    def _snippet(self, row: Any, pairs: IntArray) -> Snippet:
        length, parts = self.layout.snippet_length, {}
        for index, side in enumerate("xy"):
            streams = np.unique(self.layout.grid.pairs[:, index])
            used = np.isin(streams, pairs[:, index])
            bits = bits_of(self.layout.table_shape[1 + index])
            levels = (
                row[side.upper()][:, None] >> np.arange(0, 8, bits, dtype=np.uint8)
                & (1 << bits) - 1
            )
            valid = np.unpackbits(row[f"{side.upper()}_VALID"], bitorder="little").view(bool)
            parts[side] = levels.reshape(len(streams), -1, length)[used]
            parts[f"{side}_valid"] = valid.reshape(len(streams), length)[used]
        return Snippet(**parts)
