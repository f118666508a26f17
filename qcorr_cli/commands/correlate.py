"""`qcorr correlate`: ρ per pair and integration."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from qcorr_cli import __version__, timescale
from qcorr_cli.correlator.accumulation import AccumulatorLayout, fold_epoch
from qcorr_cli.correlator.batching import IntegrationBatch, gather_batches
from qcorr_cli.correlator.configuration import (
    choose_method,
    configure_correlator,
    method_provenance,
)
from qcorr_cli.correlator.pipeline import correlate_batches, expected_rows
from qcorr_cli.estimation.estimator import Alignment, Estimator, estimator_for
from qcorr_cli.estimation.flagging import watch_for_silence
from qcorr_cli.estimation.result_rows import correlation_rows
from qcorr_cli.estimation.saved_counts import SavedCounts, check_can_save, save_batches
from qcorr_cli.observation.alignment import observe
from qcorr_cli.observation.observation import Provenance
from qcorr_cli.output.columns import CORRELATE, Result, RowBatch, with_extras
from qcorr_cli.output.fits_tables import is_fits
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Request
from qcorr_cli.stats.sampler_levels import Method


@dataclass(frozen=True)
class _CorrelationInput:
    """Recordings, or saved counts."""

    layout: AccumulatorLayout
    method: Method
    windows: Iterator[IntegrationBatch]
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
    layout, method, windows = source.layout, source.method, source.windows
    if save_counts is not None:
        windows = save_batches(windows, layout, source.provenance, save_counts)

    def batches() -> Iterator[RowBatch]:
        with closing(source.windows):  # type: ignore[type-var]
            for window in windows:
                yield correlation_rows(window, source.estimator.estimates(window), layout, method)

    rows = batches()
    if len(request.names) == 2 and not (request.model or request.geometry):
        rows = watch_for_silence(rows, reporter)
    provenance = {"complex": layout.table_shape[0] > 1} | source.provenance
    provenance |= method_provenance(method, request)
    extras = ["bin", "power_x", "power_y"] * bool(layout.fold) + list(layout.grid.pair_labels)
    columns, start_ns = with_extras(CORRELATE, extras), layout.grid.start_ns
    return Result("correlate", columns, rows, provenance, start_ns, source.inputs, source.n_rows)


def _recordings(request: Request, reporter: Reporter, is_saved: bool) -> _CorrelationInput:
    observation = observe(request, reporter)
    config = replace(configure_correlator(observation, reporter), weighs_every_row=is_saved)
    if is_saved:
        check_can_save(config)
    provenance = observation.provenance() | ({"complex": True} if config.has_model else {})
    if request.cleaning.remove_bursts:
        provenance["blanked"] = True
    if folding := request.folding:
        provenance["foldper"], provenance["foldbins"] = float(folding.period), folding.n_bins
        provenance["foldepoc"] = timescale.iso_time(fold_epoch(folding, observation))
    return _CorrelationInput(
        config.layout,
        config.method,
        correlate_batches(observation, config, reporter),
        estimator_for(observation, config),
        provenance,
        observation.paths,
        expected_rows(observation, config.layout.n_bins),
    )


def _saved_counts(request: Request, reporter: Reporter) -> _CorrelationInput:
    saved = SavedCounts.open(request)
    layout, sigma_window, parts = saved.select(request, reporter)
    method = choose_method(request.estimating, layout.table_shape[1:])
    cleaning = replace(request.cleaning, remove_bursts=saved.is_blanked)
    return _CorrelationInput(
        layout,
        method,
        gather_batches(parts, layout, layout.rows_per_window(sigma_window.n_rows), reporter),
        Estimator(layout, method, sigma_window, cleaning, Alignment()),
        {"creator": f"qcorr {__version__}", **saved.provenance, "counts": request.names[0]},
        [saved.path],
    )
