"""Cut an observation into chunks for the workers.

A chunk is a range of positions, that is, of x's samples counted from the start of the first
integration. It holds either whole integrations or a part of one, and one delay polynomial for each
pair is valid throughout it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from qcorr_cli import interrupts
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.execution.task_runner import Runner
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.observation import Observation
from qcorr_cli.recording.loss_statistics import summarize_losses
from qcorr_cli.recording.packed_samples import PackedSamples
from qcorr_cli.recording.time_ordered_cursor import Cursor, Extent


@dataclass(frozen=True)
class Chunk:
    """The positions from `start` to `stop`, with all that a worker needs to correlate them."""

    start: int
    stop: int
    reached: int
    """The position up to which both x and y have had data, in this chunk or an earlier one."""
    extents: list[Extent]
    """The part of each recording that holds the chunk's samples."""
    origins: tuple[int, int]
    """The numbers, in x's and in y's recording, of the samples stamped at position 0."""
    polynomials: list[DelayPolynomial]
    """Each pair's delay polynomial, valid within this chunk."""

    def load(self, side: int, start: int, stop: int) -> PackedSamples:
        """Load x (side 0) or y (side 1) between two positions.

        The result numbers its samples as the recording does, not by position.
        """
        return self.extents[-side].load(self.origins[side] + start, self.origins[side] + stop)


def plan_chunks(
    observation: Observation,
    length: int,
    runner: Runner,
    reporter: Reporter,
    halo: int = 0,
    n_joined: int = 1,
) -> Iterator[Chunk | None]:
    """Yield chunks of about `length` samples, and None wherever a pipe is about to keep us waiting.

    y's samples lie later by the model's delay, and each chunk's data reach `halo` samples further
    at both ends. Gaps in the recordings are passed over. Of a longer integration, `n_joined` chunks
    at a time are yielded as one.
    """
    origins, is_single = observation.origins, len(observation.recordings) == 1
    thread_pairs = observation.thread_pairs.tolist()

    delay_model = observation.delay_model
    bounds_at = partial(_chunk_bounds, length, observation.grid.integration_length, n_joined)

    def shift_at(position: int) -> int:
        return round(delay_model.shift_at(position))

    def sample_ranges(start: int, stop: int) -> list[tuple[int, int]]:
        x = origins[0] + start - halo, origins[0] + stop + halo
        y = (
            origins[1] + start + shift_at(start) - halo,
            origins[1] + stop + shift_at(max(stop - 1, start)) + halo,
        )
        return [(min(x[0], y[0]), max(x[1], y[1]))] if is_single else [x, y]

    cursors = [
        recording.cursor(threads, first, runner.map)
        for recording, threads, (first, _) in zip(
            observation.recordings, observation.threads(), sample_ranges(0, 0), strict=True
        )
    ]
    n_pairs = len(observation.grid.pairs)
    position = reached = 0
    while position < observation.limit:
        observation.report_progress(position, reporter)
        _, stop = bounds_at(position)
        stop = min(stop, observation.limit, delay_model.piece_end(position))
        wanted = list(zip(cursors, sample_ranges(position, stop), strict=True))
        if any(cursor.would_wait(*bounds) for cursor, bounds in wanted):
            yield None
        # A signal ends a pipe instead, so that what has arrived is still used.
        if not observation.is_piped:
            interrupts.check()
        following = [cursor.next_sample(bounds[0]) for cursor, bounds in wanted]
        if None in following:
            break
        gap = max(
            (sample or 0) - bounds[1] for sample, (_, bounds) in zip(following, wanted, strict=True)
        )
        if gap >= 0:
            position = max(bounds_at(stop + gap)[0], stop)
            continue
        n_job_entries = max(observation.expected_length or 0, position) * n_pairs
        extents = [cursor.take(*bounds, n_job_entries) for cursor, bounds in wanted]
        x_ends, y_ends = cursors[0].ends(), cursors[-1].ends()
        # The shift that counts is that at y's last sample, which may lie well within the chunk.
        y_end = max(y_ends) - origins[1] - shift_at(position)
        shift = shift_at(max(min(y_end, stop - 1), position))
        end = max(
            min(x_ends[i] - origins[0], y_ends[j] - origins[1] - shift) for i, j in thread_pairs
        )
        reached = max(reached, min(end, stop))
        yield Chunk(
            position, stop, reached, extents, origins, delay_model.polynomials(position, stop)
        )
        position = stop
    # A gap at the end of --duration is a loss, unless a recording ends there.
    limit = observation.limit
    if 0 < reached < limit <= min(position, observation.expected_length or limit):
        wanted = list(zip(cursors, sample_ranges(limit, limit), strict=True))
        if all(cursor.next_sample(bounds[0]) is not None for cursor, bounds in wanted):
            extents = [cursor.take(*bounds) for cursor, bounds in wanted]
            yield Chunk(
                limit, limit, limit, extents, origins, delay_model.polynomials(limit, limit)
            )
    interrupts.check()
    # Some losses show only when a chunk is loaded.
    runner.defer(lambda: _note_losses(observation, cursors, reporter))


def _note_losses(observation: Observation, cursors: list[Cursor], reporter: Reporter) -> None:
    for recording, cursor in zip(observation.recordings, cursors, strict=True):
        if summary := summarize_losses(cursor.losses()):
            reporter.note(f"{recording.description.name}: {summary}.")


def part_length(length: int, integration_length: int) -> int:
    """Return the length of the fewest near-equal parts of an integration, of at most `length`."""
    return -(-integration_length // -(-integration_length // length))


def _chunk_bounds(
    length: int, integration_length: int, n_joined: int, position: int
) -> tuple[int, int]:
    """Return the start and stop of the chunk that holds a position.

    The bounds depend on nothing but the arguments. A long integration is cut into near-equal parts,
    `n_joined` of which make a chunk.
    """
    if integration_length <= length:
        size = length // integration_length * integration_length
        return position // size * size, position // size * size + size
    size = n_joined * part_length(length, integration_length)
    integration_start = position // integration_length * integration_length
    start = position - (position - integration_start) % size
    return start, min(start + size, integration_start + integration_length)
