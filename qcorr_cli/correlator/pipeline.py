"""Run the correlator: send an observation's chunks to workers, and gather batches of sums."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial

from qcorr_cli.correlator.chunk_worker import measure_chunk
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.correlator.integration_assembly import IntegrationBatch, gather_batches
from qcorr_cli.execution.task_runner import Runner, start_runner
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.chunk_planning import plan_chunks
from qcorr_cli.observation.observation import Observation


def runner_for(
    observation: Observation, config: CorrelatorConfig, reporter: Reporter
) -> AbstractContextManager[Runner]:
    """Return a context in which the workers that the request asks for are running."""
    paths = None if observation.is_piped else observation.paths
    return start_runner(observation.request.running, paths, config.is_worth_processes, reporter)


def correlate_batches(
    observation: Observation, config: CorrelatorConfig, reporter: Reporter
) -> Iterator[IntegrationBatch]:
    """Return the observation's batches of accumulated integrations, in order of time.

    Workers start when the first batch is asked for, and stop when the iterator is closed.
    """
    integrations_per_batch = config.layout.integrations_per_batch(
        config.sigma_window.n_integrations
    )

    def batches() -> Iterator[IntegrationBatch]:
        with runner_for(observation, config, reporter) as runner:
            chunks = plan_chunks(
                observation,
                config.chunk_length,
                runner,
                reporter,
                config.halo,
                config.n_joined_chunks,
            )
            chunk_results = runner.map(partial(measure_chunk, config), chunks)
            yield from gather_batches(
                chunk_results, config.layout, integrations_per_batch, reporter
            )

    return batches()


def expected_rows(observation: Observation, per_pair: int) -> int | None:
    """Return the number of rows in a whole result, or None if its length is not known.

    `per_pair` is the number of rows for each pair and integration.
    """
    grid, length = observation.grid, observation.expected_length
    return length and -(-length // grid.integration_length) * len(grid.pairs) * per_pair
