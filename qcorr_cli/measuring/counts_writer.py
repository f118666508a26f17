"""Write --save-counts files: a COUNTS, a PROBE and a LINES table per window. See docs/counts.md."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from qcorr_cli import clock
from qcorr_cli.arrays import Array
from qcorr_cli.errors import UsageError
from qcorr_cli.measuring.counts_layout import (
    COUNTS_VERSION,
    KEPT_PROVENANCE,
    check_columns,
    line_columns,
)
from qcorr_cli.measuring.recipe import Recipe
from qcorr_cli.measuring.tally import Tally
from qcorr_cli.measuring.windows import Window
from qcorr_cli.output.fits import SealedHeader, add_cards
from qcorr_cli.output.fits_units import table_unit
from qcorr_cli.output.sink import Sink
from qcorr_cli.recording.blocks import pack
from qcorr_cli.stats.quantizer import bits_of


def check_can_save(recipe: Recipe) -> None:
    """Saved counts are one zero-lag table for each row and pair."""
    unsaved = {
        "a model": recipe.has_model,
        "--fold": recipe.tally.fold,
        "--remove tones": recipe.cleaning.remove_tones,
        "a --sigma-window shorter than the integration": recipe.sigma_window.n_samples,
    }
    for option, is_given in unsaved.items():
        if is_given:
            raise UsageError(
                f"--save-counts keeps one zero-lag table for each row, and {option} needs more. "
                "Leave out one or the other."
            )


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
            sink.append(_window_tables(window, tally, number))
            yield window
            window = next(windows, None)
        primary.set("COMPLETE", True)
        primary.set("NWINDOWS", number)
        sink.write_at(0, primary.sealed())


def _window_tables(window: Window, tally: Tally, number: int) -> bytes:
    starts, lengths = tally.grid.row_bounds(window.start, window.length)
    largest = window.sums.tables.max()
    count_type = next(t for t in ("u1", "i2", "i4", "i8") if largest <= np.iinfo(t).max)
    counts = {"START": starts, "LENGTH": lengths, "COUNTS": window.sums.tables.astype(count_type)}
    counts |= check_columns(window.sums)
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
    lines = line_columns(window.effects) if window.effects else {"SERIAL": np.zeros(0)}
    tables = {"COUNTS": counts, "PROBE": probe, "LINES": lines}
    return b"".join(table_unit(name, columns, number) for name, columns in tables.items())
