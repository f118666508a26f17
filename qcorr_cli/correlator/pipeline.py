"""Run the correlator: send an observation's chunks to workers, and gather batches of sums.

The tables of many pairs, levels or phase bins may not fit into memory together. The pairs are then
taken in groups, and each batch's samples are read once for every group.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import islice, product

import numpy as np

from qcorr_cli.array_helpers import map_arrays
from qcorr_cli.correlator.chunk_worker import measure_chunk
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.correlator.integration_assembly import (
    BatchAssembler,
    ChunkResult,
    IntegrationBatch,
    assemble_integrations,
    gather_batches,
)
from qcorr_cli.errors import UsageError
from qcorr_cli.execution.task_runner import Runner, start_runner
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.chunk_planning import Chunk, plan_chunks
from qcorr_cli.observation.observation import Observation

_MAX_PENDING_GROUPS = 3
"""The most groups of pairs that are counted at once, so that many cores need no more memory."""
_MAX_PIPED_BYTES = 1 << 30
"""The most bytes of a pipe that are held until every group of pairs has read them."""


def runner_for(
    observation: Observation, config: CorrelatorConfig, reporter: Reporter
) -> AbstractContextManager[Runner]:
    """Return a context in which the workers that the request asks for are running."""
    paths = None if observation.is_piped else observation.paths
    return start_runner(observation.request.running, paths, config.is_worth_processes, reporter)


def correlate_batches(
    observation: Observation, config: CorrelatorConfig, reporter: Reporter, is_whole: bool = False
) -> Iterator[IntegrationBatch]:
    """Return the observation's batches of accumulated integrations, in order of time and then pair.

    If `is_whole`, each holds all the pairs. Workers start when the first batch is asked for, and
    stop when the iterator is closed.
    """
    per_sigma = config.sigma_window.n_integrations
    groups = [config]
    if not is_whole:
        groups = [config.for_pairs(pairs) for pairs in config.layout.pair_groups(per_sigma)]
    largest = groups[-1]
    per_batch = largest.layout.integrations_per_batch(per_sigma)

    def batches() -> Iterator[IntegrationBatch]:
        with runner_for(observation, config, reporter) as runner:
            chunks = plan_chunks(
                observation,
                largest.chunk_length,
                runner,
                reporter,
                largest.halo,
                largest.n_joined_chunks,
            )
            if len(groups) > 1:
                yield from _group_by_group(observation, chunks, groups, per_batch, runner, reporter)
            else:
                chunk_results = runner.map(partial(measure_chunk, config), chunks)
                yield from gather_batches(chunk_results, config.layout, per_batch, reporter)

    return batches()


def _group_by_group(
    observation: Observation,
    chunks: Iterator[Chunk | None],
    groups: list[CorrelatorConfig],
    integrations_per_batch: int,
    runner: Runner,
    reporter: Reporter,
) -> Iterator[IntegrationBatch]:
    """Collect the chunks of each batch, and correlate them for one group of pairs after another."""
    assemblers = [BatchAssembler(group.layout, integrations_per_batch) for group in groups]
    unit = assemblers[0].batch_length
    runner = replace(runner, max_pending=min(runner.max_pending, _MAX_PENDING_GROUPS))

    def by_batch() -> Iterator[tuple[dict[int, list[Chunk]], int]]:
        for chunk in filter(None, chunks):
            n_held = chunk.reached - chunk.start // unit * unit
            if observation.is_piped and n_held * observation.bytes_per_sample > _MAX_PIPED_BYTES:
                raise UsageError(
                    "so many pairs are taken in groups, which would hold over "
                    f"{_MAX_PIPED_BYTES >> 30} GiB of a pipe. Name the file, or shorten "
                    "--integration."
                )
            touched = range(chunk.start // unit, -(-chunk.reached // unit))
            yield {index: [chunk] for index in touched}, chunk.reached

    for start, length, own in assemble_integrations(
        by_batch(), unit, observation.grid.integration_length, reporter
    ):
        own = own or []
        results = runner.map(_measure_group, product(groups, own))
        for assembler in assemblers:
            sums = None
            for result in islice(results, len(own)):
                sums = map_arrays(np.add, sums, assembler.shares(result).get(start // unit))
            yield assembler.batch(start, length, sums)


def _measure_group(task: tuple[CorrelatorConfig, Chunk]) -> ChunkResult:
    """Accumulate a chunk for the pairs of one group."""
    config, chunk = task
    first, n_pairs = config.layout.grid.first_channel, len(config.layout.grid.pairs)
    return measure_chunk(config, replace(chunk, polynomials=chunk.polynomials[first:][:n_pairs]))


def expected_rows(observation: Observation, per_pair: int) -> int | None:
    """Return the number of rows in a whole result, or None if its length is not known.

    `per_pair` is the number of rows for each pair and integration.
    """
    grid, length = observation.grid, observation.expected_length
    return length and -(-length // grid.integration_length) * len(grid.pairs) * per_pair
