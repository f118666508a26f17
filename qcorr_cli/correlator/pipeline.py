"""Run the correlator: send an observation's chunks to workers, and gather batches of sums."""

from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

from qcorr_cli.correlator.bandpass_preview import ChunkTask, Preview, with_previews
from qcorr_cli.correlator.chunk_worker import measure_chunk
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.correlator.integration_assembly import ChunkResult, IntegrationBatch, gather_batches
from qcorr_cli.execution.task_runner import Runner, start_runner
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.chunk_planning import plan_chunks
from qcorr_cli.observation.observation import Observation


def runner_for(observation: Observation, reporter: Reporter) -> AbstractContextManager[Runner]:
    """Return a context in which the workers that the request asks for are running."""
    paths = None if observation.is_piped else observation.paths
    return start_runner(observation.request.running, paths, reporter)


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
        with runner_for(observation, reporter) as runner:
            chunk_results = _chunk_results(observation, config, runner, reporter)
            yield from gather_batches(
                chunk_results, config.layout, integrations_per_batch, reporter
            )

    return batches()


def _chunk_results(
    observation: Observation, config: CorrelatorConfig, runner: Runner, reporter: Reporter
) -> Iterator[ChunkResult]:
    """Yield each chunk's result in order, with the preview that served it."""
    length = config.chunk_length(observation.is_piped)
    chunks = plan_chunks(observation, length, runner, reporter, config.halo)
    previews: deque[Preview] = deque()

    def tasks() -> Iterator[ChunkTask | None]:
        for task in with_previews(chunks, config):
            if task:
                previews.append(task.preview)
            # At zero lag only the estimator uses the preview, so workers are not sent it.
            yield (
                task if task is None or config.may_need_lags else ChunkTask(task.chunk, Preview([]))
            )

    for result in runner.map(partial(measure_chunk, config), tasks()):
        preview = previews.popleft()
        yield replace(result, effects=preview.effects, preview=preview)


def expected_rows(observation: Observation, per_pair: int) -> int | None:
    """Return the number of rows in a whole result, or None if its length is not known.

    `per_pair` is the number of rows for each pair and integration.
    """
    grid, length = observation.grid, observation.expected_length
    return length and -(-length // grid.integration_length) * len(grid.pairs) * per_pair
