"""Run `qcorr correlate`, which estimates ρ for each pair and integration.

The count tables come from recordings or from a file of saved counts, and are estimated alike.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from qcorr_cli import __version__, timescale
from qcorr_cli.correlator.accumulation import AccumulatorLayout, fold_epoch
from qcorr_cli.correlator.configuration import (
    choose_method,
    configure_correlator,
    method_provenance,
)
from qcorr_cli.correlator.integration_assembly import IntegrationBatch, gather_batches
from qcorr_cli.correlator.pipeline import correlate_batches, expected_rows
from qcorr_cli.estimation.estimator import Estimator, group_estimators
from qcorr_cli.estimation.flagging import note_if_only_noise
from qcorr_cli.estimation.from_count_tables import TableEstimator
from qcorr_cli.estimation.result_rows import correlation_rows, rows_in_order
from qcorr_cli.estimation.saved_counts import SavedCounts, check_can_save, save_batches
from qcorr_cli.job_request import Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.observation import Provenance
from qcorr_cli.observation.observation_setup import observe
from qcorr_cli.output.columns import CORRELATE, Result, RowBatch, with_extras
from qcorr_cli.output.fits_headers_and_tables import is_fits
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod


@dataclass(frozen=True)
class _CorrelationInput:
    """A source of accumulated integrations, with what is needed to estimate and describe them."""

    layout: AccumulatorLayout
    method: EstimationMethod
    batches: Iterator[IntegrationBatch]
    estimator_of: Callable[[range], Estimator]
    """The function that gives the estimator of a batch's pairs."""
    provenance: Provenance
    inputs: list[Path]
    n_rows: int | None = None
    """The number of rows that the result will have, or None if that is not known."""


def correlate(request: Request, reporter: Reporter, save_counts: str | None = None) -> Result:
    """Return the result of `qcorr correlate`, whose rows are computed as they are read.

    `save_counts` names a file in which to keep the count tables.
    """
    if any(map(is_fits, request.names)):
        source = _from_saved_counts(request, reporter)
    else:
        source = _from_recordings(request, reporter, save_counts is not None)
    layout, method, batches = source.layout, source.method, source.batches
    if save_counts is not None:
        batches = save_batches(batches, layout, source.provenance, save_counts)

    def rows_of(batch: IntegrationBatch) -> RowBatch:
        estimates = source.estimator_of(batch.pairs).estimates(batch)
        return correlation_rows(batch, estimates, layout, method)

    def row_batches() -> Iterator[RowBatch]:
        with closing(source.batches):  # type: ignore[type-var]
            yield from rows_in_order(batches, rows_of, layout)

    rows = row_batches()
    if len(request.names) == 2 and not (request.model or request.geometry):
        rows = note_if_only_noise(rows, reporter)
    provenance = {"complex": layout.table_shape[0] > 1} | source.provenance
    provenance |= method_provenance(method, request)
    extras = ["bin", "power_x", "power_y"] * bool(layout.fold) + list(layout.grid.pair_labels)
    columns, start_ns = with_extras(CORRELATE, extras), layout.grid.start_ns
    return Result("correlate", columns, rows, provenance, start_ns, source.inputs, source.n_rows)


def _from_recordings(request: Request, reporter: Reporter, is_saved: bool) -> _CorrelationInput:
    """Set up the correlator for the request's recordings.

    `is_saved` is True under --save-counts.
    """
    observation = observe(request, reporter)
    config = replace(configure_correlator(observation, reporter), weighs_every_integration=is_saved)
    if is_saved:
        check_can_save(config, observation.has_model)
    provenance = observation.provenance() | ({"complex": True} if observation.has_model else {})
    if request.cleaning.remove_bursts:
        provenance["blanked"] = True
    if folding := request.folding:
        provenance["foldper"], provenance["foldbins"] = float(folding.period), folding.n_phase_bins
        provenance["foldepoc"] = timescale.iso_time(fold_epoch(folding, observation))
    return _CorrelationInput(
        config.layout,
        config.method,
        correlate_batches(observation, config, reporter, is_whole=is_saved),
        group_estimators(observation, config),
        provenance,
        observation.paths,
        expected_rows(observation, config.layout.n_phase_bins),
    )


def _from_saved_counts(request: Request, reporter: Reporter) -> _CorrelationInput:
    """Set up the reading of the file of saved counts that the request names."""
    saved = SavedCounts.open(request)
    layout, sigma_window, chunk_results = saved.select(request, reporter)
    method = choose_method(request.estimating, layout.table_shape[1:])
    cleaning = replace(request.cleaning, remove_bursts=saved.is_blanked)
    tables = TableEstimator(layout, method, sigma_window, cleaning)
    estimator = Estimator(layout, tables.estimate, cleaning)
    return _CorrelationInput(
        layout,
        method,
        gather_batches(
            chunk_results,
            layout,
            layout.integrations_per_batch(sigma_window.n_integrations),
            reporter,
        ),
        lambda _pairs: estimator,
        {"creator": f"qcorr {__version__}", **saved.provenance, "counts": request.names[0]},
        [saved.path],
    )
