"""`qcorr correlate`: ρ per pair and integration."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from qcorr_cli import __version__, clock
from qcorr_cli.measuring.counts_reader import SavedCounts
from qcorr_cli.measuring.counts_writer import check_can_save, save_windows
from qcorr_cli.measuring.estimator import Alignment, Estimator
from qcorr_cli.measuring.method import choose_method, method_provenance
from qcorr_cli.measuring.pipeline import estimator_for, expected_rows, measure_windows
from qcorr_cli.measuring.recipe import make_recipe
from qcorr_cli.measuring.rows import correlation_rows
from qcorr_cli.measuring.stations import watch_for_silence
from qcorr_cli.measuring.tally import Tally, fold_epoch
from qcorr_cli.measuring.windows import Window, gather_windows
from qcorr_cli.observation.alignment import observe
from qcorr_cli.observation.provenance import Provenance
from qcorr_cli.output.columns import CORRELATE, Batch, Result, with_extras
from qcorr_cli.output.fits_units import is_fits
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Request
from qcorr_cli.stats.sampler import Method


@dataclass(frozen=True)
class _Source:
    """Recordings, or saved counts."""

    tally: Tally
    method: Method
    windows: Iterator[Window]
    estimator: Estimator
    provenance: Provenance
    inputs: list[Path]
    n_rows: int | None = None


def correlate(request: Request, reporter: Reporter, save_counts: str | None = None) -> Result:
    """The rows are made as they are asked for. `save_counts` names a file for the tables."""
    if any(map(is_fits, request.names)):
        source = _saved_counts(request, reporter)
    else:
        source = _recordings(request, reporter, save_counts is not None)
    tally, method, windows = source.tally, source.method, source.windows
    if save_counts is not None:
        windows = save_windows(windows, tally, source.provenance, save_counts)

    def batches() -> Iterator[Batch]:
        with closing(source.windows):  # type: ignore[type-var]
            for window in windows:
                yield correlation_rows(window, source.estimator.estimates(window), tally, method)

    rows = batches()
    if len(request.names) == 2 and not (request.model or request.geometry):
        rows = watch_for_silence(rows, reporter)
    provenance = {"complex": tally.table_shape[0] > 1} | source.provenance
    provenance |= method_provenance(method, request)
    extras = ["bin", "power_x", "power_y"] * bool(tally.fold) + list(tally.grid.pair_labels)
    columns, start_ns = with_extras(CORRELATE, extras), tally.grid.start_ns
    return Result("correlate", columns, rows, provenance, start_ns, source.inputs, source.n_rows)


def _recordings(request: Request, reporter: Reporter, is_saved: bool) -> _Source:
    observation = observe(request, reporter)
    recipe = replace(make_recipe(observation, reporter), weighs_every_row=is_saved)
    if is_saved:
        check_can_save(recipe)
    provenance = observation.provenance() | ({"complex": True} if recipe.has_model else {})
    if request.cleaning.remove_bursts:
        provenance["blanked"] = True
    if folding := request.folding:
        provenance["foldper"], provenance["foldbins"] = float(folding.period), folding.n_bins
        provenance["foldepoc"] = clock.describe(fold_epoch(folding, observation))
    return _Source(
        recipe.tally,
        recipe.method,
        measure_windows(observation, recipe, reporter),
        estimator_for(observation, recipe),
        provenance,
        observation.paths,
        expected_rows(observation, recipe.tally.n_bins),
    )


def _saved_counts(request: Request, reporter: Reporter) -> _Source:
    saved = SavedCounts.open(request)
    tally, sigma_window, parts = saved.select(request, reporter)
    method = choose_method(request.estimating, tally.table_shape[1:])
    cleaning = replace(request.cleaning, remove_bursts=saved.is_blanked)
    return _Source(
        tally,
        method,
        gather_windows(parts, tally, tally.rows_per_window(sigma_window.n_rows), reporter),
        Estimator(tally, method, sigma_window, cleaning, Alignment()),
        {"creator": f"qcorr {__version__}", **saved.provenance, "counts": request.names[0]},
        [saved.path],
    )
