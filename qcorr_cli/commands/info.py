"""`qcorr info`: what a recording holds, and what is wrong with it."""

from typing import Any

import numpy as np

from qcorr_cli import clock, interrupts
from qcorr_cli.arrays import Array, ratio
from qcorr_cli.errors import QcorrError
from qcorr_cli.execution.runner import INLINE
from qcorr_cli.lags import tones
from qcorr_cli.measuring import flags
from qcorr_cli.observation.grid import ENDLESS, start_offset, whole_samples
from qcorr_cli.observation.inputs import notes_on
from qcorr_cli.observation.sides import open_alone
from qcorr_cli.recording.base import Cursor, Description
from qcorr_cli.recording.blocks import Block
from qcorr_cli.recording.losses import LOST, summarize
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Request
from qcorr_cli.stats.levels import make_levels, measure_thresholds
from qcorr_cli.stats.normal import FAR
from qcorr_cli.stats.sampler import is_dead, level_faults

_CHECKED_BYTES = 64 << 20
_STEP_BYTES = 16 << 20
_EXAMINED_VALUES = 1 << 22
_MAX_COMPARED = 256
"""With more streams than this, only the usual pairings are tried."""
_CORRELATED_SIGMAS = 8


def info(request: Request, reporter: Reporter) -> dict[str, Any]:
    """The report, as --json prints it."""
    (name,), stretch = request.names, request.selection
    recording, _streams = open_alone(request)
    found = recording.description
    rate, coding, n_threads = found.sample_rate, found.coding, len(found.thread_ids)
    sample_bytes = n_threads * coding.sample_bits / 8
    first = min(found.starts)
    first_time = found.epoch + (first / rate if rate else 0)
    start = first + max(start_offset(stretch.start, first_time, rate), 0)
    length = max(int(_CHECKED_BYTES / sample_bytes), 1)
    if stretch.duration is not None:
        length = whole_samples(stretch.duration, "--duration", rate, reporter)

    cursor = recording.cursor(list(range(n_threads)), start, INLINE.map)
    n_values = int(np.clip(_EXAMINED_VALUES // found.n_streams, 64, length))
    excerpts, n_checked = _read(cursor, found, range(start, start + length), n_values, reporter)
    if not excerpts:
        raise QcorrError(
            f"--start {stretch.start} is past the end of {name}. Choose an earlier time."
        )
    levels, valid = _examined(excerpts, found)
    values = np.zeros(
        (found.n_streams, levels.shape[-1]), np.complex64 if coding.is_complex else np.float32
    )
    streams = [
        _stream(index, found, levels[index], valid[index], values[index])
        for index in range(found.n_streams)
    ]
    correlated = _correlated(values, valid, found)

    losses = cursor.losses()
    notes = notes_on(recording)
    if not rate:
        notes.append("too short to show its sample rate; give --sample-rate.")
    elif max(found.starts) - first > rate:
        notes.append(
            f"its threads start up to {float((max(found.starts) - first) / rate):.6g} s apart."
        )
    stops = found.stops or (
        cursor.ends() if cursor.next_sample(start + n_checked) is None else None
    )
    n_samples = (
        max(stop - begin for begin, stop in zip(found.starts, stops, strict=True))
        if stops
        else None
    )
    return {
        "name": found.name,
        "format": found.format,
        "format_string": found.format_string,
        "station": found.station,
        "start": clock.describe(first_time),
        "duration": float(n_samples / rate) if n_samples and rate else None,
        "samples": n_samples,
        "sample_rate": float(rate) if rate else None,
        "bits": coding.bits,
        "complex": coding.is_complex,
        "threads": found.thread_ids,
        "channels_per_thread": coding.n_channels,
        "size": sum(path.stat().st_size for path in found.paths) or None,
        "bytes_read": recording.bytes_read(),
        "samples_checked": min(n_checked, n_samples or ENDLESS),
        "frames": losses["frames"],
        "lost_frames": {cause: losses[cause] for cause in LOST},
        "damage": summarize(losses),
        "streams": streams,
        "correlated": correlated,
        "pairs": ",".join(f"{pair['x']}:{pair['y']}" for pair in correlated),
        "notes": notes,
    }


def _read(
    cursor: Cursor, found: Description, wanted: range, n_values: int, reporter: Reporter
) -> tuple[list[tuple[Block, range]], int]:
    """Index the wanted samples; give an excerpt from where each thread begins, and the length."""
    sample_bytes = len(found.thread_ids) * found.coding.sample_bits / 8
    step = max(int(_STEP_BYTES / sample_bytes), n_values)
    excerpts, unseen, position = [], set(range(len(found.thread_ids))), wanted.start
    n_left = len(wanted)  # gaps do not count
    while n_left and (following := cursor.next_sample(position)) is not None:
        interrupts.check()
        position, stop = following, following + min(step, n_left)
        n_left -= stop - position
        extent = cursor.take(position, stop)
        for thread in sorted(unseen, key=found.starts.__getitem__):
            at = max(position, found.starts[thread])
            if thread in unseen and at < min(stop, cursor.ends()[thread]):
                part = range(at, min(at + n_values, stop, max(cursor.ends())))
                excerpts.append((extent.load(part.start, part.stop), part))
                unseen -= set(excerpts[-1][0].runs[:, 0].tolist())
        position = stop
        total = found.stops and int(
            (min(max(found.stops), wanted.stop) - wanted.start) * sample_bytes
        )
        reporter.progress(int((position - wanted.start) * sample_bytes), total or None)
    return excerpts[:4], position - wanted.start


def _examined(excerpts: list[tuple[Block, range]], found: Description) -> tuple[Array, Array]:
    streams = np.arange(found.n_streams)
    return (
        np.concatenate(
            [block.levels(streams, at.start, at.stop) for block, at in excerpts], axis=-1
        ),
        np.concatenate(
            [block.validity(streams, at.start, at.stop) for block, at in excerpts], axis=-1
        ),
    )


def _stream(
    index: int, found: Description, levels: Array, valid: Array, values: Array
) -> dict[str, Any]:
    """Describe a stream, and leave its standardized samples in `values`."""
    coding = found.coding
    counts = np.stack([np.bincount(part[valid], minlength=coding.n_levels) for part in levels], 1)
    thread, channel = divmod(index, coding.n_channels)
    report: dict[str, Any] = {
        "stream": index,
        "thread": found.thread_ids[thread],
        "channel": channel,
        "n": int(valid.sum()),
        "shares": ratio(counts.sum(axis=1), counts.sum()).tolist(),
        "threshold": None,
        "offset": None,
        "lines": [],
    }
    if report["n"] < flags.FEW_SAMPLES:
        return report | {"verdict": "too few samples" if report["n"] else "no data"}
    if is_dead(counts).any():
        return report | {"verdict": "dead"}
    measured = make_levels(measure_thresholds(counts.astype(float)))
    parts = np.take_along_axis(measured.weights.T, levels, axis=1) * valid
    parts -= valid * parts.sum(axis=1, keepdims=True) / report["n"]
    values[:] = parts[0] + 1j * parts[1] if coding.is_complex else parts[0]

    power, n_blocks = tones.power_spectrum(values, valid, tones.resolution_for(report["n"]))
    lines = tones.line_frequencies(power, tones.find_lines(power, n_blocks), coding.is_complex)
    middle, step = measured.thresholds[coding.n_levels // 2 - 1], measured.step.mean()
    faults = level_faults(counts)
    verdict = [name for name, z in faults.items() if z.max() > 2 * flags.SIGNIFICANT]
    return report | {
        "threshold": float(step) if np.isfinite(step) else None,
        "offset": float(-middle.mean()) if np.abs(middle).max() < FAR else None,
        "lines": (lines * float(found.sample_rate or 1)).tolist(),
        "verdict": ", ".join(verdict + ["tones"] * bool(len(lines))) or "ok",
    }


def _correlated(values: Array, valid: Array, found: Description) -> list[dict[str, Any]]:
    """The strongest significant partner of each stream, within a sample of zero lag."""
    n_streams = len(values)
    norms = np.sqrt((np.abs(values) ** 2).sum(axis=1))
    shifted = [(values[:, 1:], values[:, :-1]), (values, values), (values[:, :-1], values[:, 1:])]
    if n_streams <= _MAX_COMPARED:
        x, y = np.triu_indices(n_streams, 1)
        sums = [(a @ b.conj().T)[x, y] for a, b in shifted]
    else:
        x = np.append(np.arange(0, n_streams - 1, 2), np.arange(n_streams // 2))
        y = x + np.where(np.arange(len(x)) < n_streams // 2, 1, n_streams // 2)
        sums = [np.einsum("st,st->s", a[x], b[y].conj()) for a, b in shifted]
    strength = ratio(np.abs(sums).max(axis=0), norms[x] * norms[y])
    n_common = np.minimum(valid.sum(axis=1)[x], valid.sum(axis=1)[y])
    # Neighbouring samples that are alike widen the scatter of a chance correlation.
    alike = ratio(np.abs(np.einsum("st,st->s", values[:, 1:], values[:, :-1].conj())), norms**2)
    both = np.minimum(alike[x] * alike[y], 0.99)
    noise = np.sqrt(ratio((1 + both) / (1 - both), n_common * found.coding.n_parts, np.inf))
    pairs = []
    taken: set[int] = set()
    for index in np.argsort(-strength)[: np.count_nonzero(strength)].tolist():
        ends = int(x[index]), int(y[index])
        if strength[index] > _CORRELATED_SIGMAS * noise[index] and taken.isdisjoint(ends):
            taken.update(ends)
            pairs.append({"x": ends[0], "y": ends[1], "strength": float(strength[index])})
    return sorted(pairs, key=lambda pair: pair["x"])
