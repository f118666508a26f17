"""Run `qcorr spectrum`, which estimates each pair's coherence and powers across the band."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from math import ceil

from qcorr_cli.correlator.configuration import configure_correlator, method_provenance
from qcorr_cli.correlator.cross_spectra import lags_for_points
from qcorr_cli.correlator.integration_assembly import IntegrationBatch
from qcorr_cli.correlator.pipeline import correlate_batches, expected_rows
from qcorr_cli.errors import UsageError
from qcorr_cli.estimation.estimator import group_estimators
from qcorr_cli.estimation.result_rows import rows_in_order, spectrum_rows
from qcorr_cli.job_request import Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.observation import Observation
from qcorr_cli.observation.observation_setup import observe
from qcorr_cli.output.columns import SPECTRUM, Result, RowBatch, with_extras

MIN_POINTS, MAX_POINTS = 16, 65536
"""The range that --points may take."""
MAX_TOTAL_POINTS = 1 << 21
"""The most spectral points that all pairs together may have in one integration."""


def spectrum(request: Request, reporter: Reporter, n_points: int) -> Result:
    """Return the result of `qcorr spectrum`, whose rows are computed as they are read."""
    if not MIN_POINTS <= n_points <= MAX_POINTS:
        raise UsageError(f"--points {n_points} is out of range. Give {MIN_POINTS} to {MAX_POINTS}.")
    request = replace(request, selection=replace(request.selection, allows_self=True))
    observation = observe(request, reporter)
    is_self = _is_of_powers_alone(observation)
    n_wanted = n_points
    if cuts := observation.grid.cuts:  # the points span the widest band that is kept
        n_points = ceil(n_wanted / min(cuts.shares.max(), 1) - 1e-9)
    _check_points(observation, n_wanted, n_points)
    grid, config = observation.grid, configure_correlator(observation, reporter, n_points)
    if not grid.sample_rate:
        reporter.note("`freq` is empty without --sample-rate; the points are in rising order.")
    batches = correlate_batches(observation, config, reporter)
    estimator_of = group_estimators(observation, config)

    def rows_of(batch: IntegrationBatch) -> RowBatch:
        estimates = estimator_of(batch.pairs).estimates(batch)
        return spectrum_rows(batch, estimates, config, n_wanted, is_self)

    def row_batches() -> Iterator[RowBatch]:
        with closing(batches):  # type: ignore[type-var]
            yield from rows_in_order(batches, rows_of, config.layout)

    provenance = observation.provenance() | method_provenance(config.method, request)
    return Result(
        "spectrum",
        with_extras(SPECTRUM, list(grid.pair_labels)),
        row_batches(),
        provenance | {"points": n_wanted} | ({"pairs": "self"} if is_self else {}),
        grid.start_ns,
        observation.paths,
        expected_rows(observation, n_wanted),
    )


def _is_of_powers_alone(observation: Observation) -> bool:
    """Return True under --pairs self, whether given or by default. It takes no delay model."""
    request, (x, y) = observation.request, observation.grid.pairs.T
    if len(request.names) > 1 or not isinstance(request.selection.pairs, str) or (x != y).any():
        return False
    if observation.has_model:
        raise UsageError("a stream's own power spectrum has no delay model. Leave its options out.")
    return True


def _check_points(observation: Observation, n_wanted: int, n_points: int) -> None:
    """Refuse more points than the integration's length, the delay rate or memory allows.

    It takes `n_points` across the whole band to have `n_wanted` in the part that is kept.
    """
    grid, n_lags = observation.grid, lags_for_points(n_points, observation.band)
    longest = min(grid.integration_length, observation.expected_length or grid.integration_length)
    if longest < 2 * n_lags:
        raise UsageError(
            f"--points {n_wanted} needs {2 * n_lags:,} samples per integration, and there are "
            f"{longest:,}. Give fewer points, or a longer --integration."
        )
    if abs(observation.delay_model.delay_polynomial(0).rate_at(0)) * 2 * n_lags > 0.5:
        raise UsageError(
            "the delay drifts by half a sample within one transform. Give fewer --points."
        )
    if n_points * len(grid.pairs) > MAX_TOTAL_POINTS:
        raise UsageError(
            f"that makes {n_points * len(grid.pairs):,} points, and the limit is "
            f"{MAX_TOTAL_POINTS:,}. Give fewer --points or --pairs."
        )
