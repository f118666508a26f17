"""Take a preview at the start of a job, and again now and then, for the spans that follow."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qcorr_cli.errors import QcorrError
from qcorr_cli.lags.preview import Excerpt, PairPreview, PreviewEffects, take_preview
from qcorr_cli.measuring.loading import Loader
from qcorr_cli.measuring.recipe import Recipe
from qcorr_cli.observation.spans import Span

_BYTES_PER_PREVIEW = 1 << 33
"""A preview then costs under 3% of the fastest counting."""
_PLACES_TRIED = 8


@dataclass(frozen=True)
class Preview:
    pairs: list[PairPreview]

    @cached_property
    def effects(self) -> PreviewEffects:
        return PreviewEffects.of(self.pairs)


@dataclass(frozen=True)
class Task:
    span: Span
    preview: Preview


def with_previews(spans: Iterable[Span | None], recipe: Recipe) -> Iterator[Task | None]:
    """Spans are held back until they fill a preview. None passes through, as for `Runner.map`."""
    held: list[Span] = []
    preview, due = Preview([]), 0
    failure = None
    try:
        for span in spans:
            if span is None or (span.start < due and not held):
                yield Task(span, preview) if span else None
                continue
            held.append(span)
            if span.stop - held[0].start >= recipe.preview_length:
                preview = _preview_of(held, recipe)
                wait = int(_BYTES_PER_PREVIEW / recipe.bytes_per_sample)
                # A pair without samples is tried again, ever more seldom.
                is_whole = all(each.is_measured for each in preview.pairs)
                due = span.stop + (wait if is_whole else min(wait, span.stop))
                ready, held = held, []
                yield from (Task(each, preview) for each in ready)
    except QcorrError as error:
        failure = error  # what was read before it still counts
    if held and not preview.pairs:
        preview = _preview_of(held, recipe)
    yield from (Task(each, preview) for each in held)
    if failure:
        raise failure


def _preview_of(spans: list[Span], recipe: Recipe) -> Preview:
    """Of the first stretch that is mostly valid, or else of the best."""
    first, end, length = spans[0].start, spans[-1].reached, recipe.preview_length
    last = max(end - length, first)
    starts = np.unique(np.linspace(first, last, _PLACES_TRIED).astype(np.int64)).tolist()
    best_share, best = -1.0, None
    for start in starts:
        found = _excerpts(spans, range(start, max(min(start + length, end), start + 1)), recipe)
        if (share := min(float(side.valid.mean()) for side in found[0])) > best_share:
            best_share, best = share, (start, *found)
        if share > 0.5:
            break
    assert best is not None
    start, sides, shift = best
    indices = np.stack(
        [np.unique(side, return_inverse=True)[1] for side in recipe.tally.grid.pairs.T], axis=1
    )
    tracks = next(span for span in reversed(spans) if span.start <= start).tracks
    wants = recipe.band, recipe.method, recipe.may_need_lags
    return Preview(take_preview(sides, indices, tracks, (start, shift), *wants))


def _excerpts(
    spans: list[Span], positions: range, recipe: Recipe
) -> tuple[tuple[Excerpt, Excerpt], int]:
    """x at these positions, y at one whole shift from them, and that shift."""
    track = next(span for span in reversed(spans) if span.start <= positions.start).tracks[0]
    shift = round(track.shift_at(positions.start))
    streams = [np.unique(side) for side in recipe.tally.grid.pairs.T]
    x, y = (
        Excerpt(
            np.zeros((len(own), coding.n_parts, len(positions)), np.uint8),
            np.zeros((len(own), len(positions)), bool),
            coding.n_levels,
        )
        for own, coding in zip(streams, recipe.codings, strict=True)
    )
    standing = [replace(track, delay=shift, rate=0, accel=0)]
    for span in spans:
        start, stop = max(span.start, positions.start), min(span.stop, positions.stop)
        if start >= stop:
            continue
        piece = Loader(replace(span, tracks=standing), recipe, positions).load(
            range(start, stop), 0
        )
        zeros = span.zeros[0], span.zeros[1] + shift
        target = slice(start - positions.start, stop - positions.start)
        for side, block, own, zero in zip((x, y), piece.blocks, streams, zeros, strict=True):
            side.levels[..., target] = block.levels(own, zero + start, zero + stop)
            side.valid[:, target] = block.validity(own, zero + start, zero + stop)
    return (x, y), shift
