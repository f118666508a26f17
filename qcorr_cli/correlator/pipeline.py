"""The one pipeline: an observation's spans, through workers, to windows of sums."""

from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

from qcorr_cli.correlator.batching import ChunkResult, IntegrationBatch, gather_batches
from qcorr_cli.correlator.chunk_worker import measure_chunk
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.correlator.preview import Preview, Task, with_previews
from qcorr_cli.execution.runner import Runner, start_runner
from qcorr_cli.observation.chunks import plan_chunks
from qcorr_cli.observation.observation import Observation
from qcorr_cli.reporter import Reporter


def runner_for(observation: Observation, reporter: Reporter) -> AbstractContextManager[Runner]:
    paths = None if observation.is_piped else observation.paths
    return start_runner(observation.request.running, paths, reporter)


def correlate_batches(
    observation: Observation, config: CorrelatorConfig, reporter: Reporter
) -> Iterator[IntegrationBatch]:
    """Workers start when the first window is asked for, and stop when the iterator is closed."""
    rows_per_window = config.layout.rows_per_window(config.sigma_window.n_rows)

    def windows() -> Iterator[IntegrationBatch]:
        with runner_for(observation, reporter) as runner:
            parts = _parts(observation, config, runner, reporter)
            yield from gather_batches(parts, config.layout, rows_per_window, reporter)

    return windows()


def _parts(
    observation: Observation, config: CorrelatorConfig, runner: Runner, reporter: Reporter
) -> Iterator[ChunkResult]:
    length = config.chunk_length(observation.is_piped)
    chunks = plan_chunks(observation, length, runner, reporter, config.halo)
    previews: deque[Preview] = deque()

    def tasks() -> Iterator[Task | None]:
        for task in with_previews(chunks, config):
            if task:
                previews.append(task.preview)
            # Zero lag has no use for a preview before the rows are judged.
            yield task if task is None or config.may_need_lags else Task(task.chunk, Preview([]))

    for part in runner.map(partial(measure_chunk, config), tasks()):
        preview = previews.popleft()
        yield replace(part, effects=preview.effects, preview=preview)


def expected_rows(observation: Observation, per_pair: int) -> int | None:
    """Of a whole result, if its length is known."""
    grid, length = observation.grid, observation.expected_length
    return length and -(-length // grid.integration_length) * len(grid.pairs) * per_pair
