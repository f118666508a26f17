"""The one pipeline: an observation's spans, through workers, to windows of sums."""

from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray
from qcorr_cli.execution.runner import Runner, start_runner
from qcorr_cli.measuring.estimator import Alignment, Estimator
from qcorr_cli.measuring.previews import Preview, Task, with_previews
from qcorr_cli.measuring.recipe import Recipe
from qcorr_cli.measuring.windows import Part, Window, gather_windows
from qcorr_cli.measuring.work import measure_span
from qcorr_cli.observation.observation import Observation
from qcorr_cli.observation.spans import plan_spans
from qcorr_cli.reporter import Reporter

_SHIFT_SLACK = 3
"""Samples at a recording's ends that a delay may cost by its rounding."""


def runner_for(observation: Observation, reporter: Reporter) -> AbstractContextManager[Runner]:
    paths = None if observation.is_piped else observation.paths
    return start_runner(observation.request.running, paths, reporter)


def measure_windows(
    observation: Observation, recipe: Recipe, reporter: Reporter
) -> Iterator[Window]:
    """Workers start when the first window is asked for, and stop when the iterator is closed."""
    rows_per_window = recipe.tally.rows_per_window(recipe.sigma_window.n_rows)

    def windows() -> Iterator[Window]:
        with runner_for(observation, reporter) as runner:
            parts = _parts(observation, recipe, runner, reporter)
            yield from gather_windows(parts, recipe.tally, rows_per_window, reporter)

    return windows()


def _parts(
    observation: Observation, recipe: Recipe, runner: Runner, reporter: Reporter
) -> Iterator[Part]:
    length = recipe.span_length(observation.is_piped)
    spans = plan_spans(observation, length, runner, reporter, recipe.halo)
    previews: deque[Preview] = deque()

    def tasks() -> Iterator[Task | None]:
        for task in with_previews(spans, recipe):
            if task:
                previews.append(task.preview)
            # Zero lag has no use for a preview before the rows are judged.
            yield task if task is None or recipe.may_need_lags else Task(task.span, Preview([]))

    for part in runner.map(partial(measure_span, recipe), tasks()):
        preview = previews.popleft()
        yield replace(part, effects=preview.effects, preview=preview)


def estimator_for(observation: Observation, recipe: Recipe) -> Estimator:
    alignment = Alignment()
    if recipe.has_model:
        alignment = Alignment(
            True,
            recipe.is_still,
            recipe.is_aligned,
            partial(n_partnered, observation),
            partial(_fringe_frequencies, observation),
        )
    return Estimator(recipe.tally, recipe.method, recipe.sigma_window, recipe.cleaning, alignment)


def n_partnered(
    observation: Observation, starts: IntArray, lengths: IntArray, beyond: float = 0
) -> RealArray:
    """Samples whose partners lie outside y's recording are not lost.

    `beyond` is the most by which the delay may differ from the model's.
    """
    y, zero, course = observation.y, observation.zeros[1], observation.course
    stops = starts + lengths
    early, late = course.shift_at(int(starts[0])), course.shift_at(int(stops[-1]))
    first = min(y.starts) - zero - early + beyond
    last = max(y.stops) - zero - late - beyond if y.stops else np.inf
    slack = _SHIFT_SLACK * bool(early or late or beyond)
    return np.minimum(stops, last) - np.maximum(starts, first) - slack


def _fringe_frequencies(observation: Observation, position: int) -> RealArray:
    tracks = observation.course.tracks(position, position + 1)
    return np.array([track.frequency_at(position) for track in tracks])


def expected_rows(observation: Observation, per_pair: int) -> int | None:
    """Of a whole result, if its length is known."""
    grid, length = observation.grid, observation.expected_length
    return length and -(-length // grid.row_length) * len(grid.pairs) * per_pair
