"""What to do after a fringe search without geometry: the options for `correlate`."""

import shlex

from qcorr_cli.delay.track import Track
from qcorr_cli.observation.observation import Observation
from qcorr_cli.request import Model

_MOST_LINES = 4
_TURNS_WITHOUT_DRIFT = 30
"""At 8 GHz and 32 MHz sampling, the delay drifts by an eighth of a sample over this many."""


def advise(observation: Observation, detections: dict[int, tuple[float, Track]]) -> list[str]:
    """`detections` are each pair's signal-to-noise ratio and track, and there is at least one."""
    options, x = _tracking_options(observation, detections), observation.x
    notes = [f"to track this fringe, give correlate: {line}" for line in options[:_MOST_LINES]]
    if (n_more := len(options) - _MOST_LINES) > 0:
        notes.append(f"{n_more} weaker pair(s) need other options; search them with --pairs.")
    length = max(x.stops) - min(x.starts) if x.stops else float(x.sample_rate or 1)
    fastest = max(abs(track.fringe_rate) for _, track in detections.values())
    if fastest * length > _TURNS_WITHOUT_DRIFT and not observation.course.tunings[0].sky_freq:
        notes.append(
            "on the sky, such a fringe rate comes with a drifting delay. To follow it, search "
            "again with --sky-freq."
        )
    return notes


def _tracking_options(
    observation: Observation, detections: dict[int, tuple[float, Track]]
) -> list[str]:
    """`correlate` options that track the detections: one line if they agree, else one per pair."""
    given = observation.request.model or Model()
    rate = float(observation.grid.sample_rate or 1)
    tracks = {
        pair: track.from_time(-observation.skipped)
        for pair, (_, track) in sorted(detections.items(), key=lambda item: -item[1][0])
    }
    best = next(iter(tracks.values()))
    length = min(observation.grid.row_length, observation.expected_length or observation.limit)

    def agrees(track: Track) -> bool:
        slip = (track.fringe_rate - best.fringe_rate) + track.sky_freq * (track.rate - best.rate)
        return abs(track.delay - best.delay) < 0.15 and abs(slip) * length < 0.1

    def words(track: Track, pair: int | None) -> str:
        values = {
            "--delay": f"{track.delay / rate * 1e6:.6f}us",
            "--delay-rate": track.rate and f"{track.rate:.12g}",
            "--delay-accel": given.accel and f"{float(given.accel):.12g}",
            "--fringe-rate": track.fringe_rate != track.oscillator_offset
            and f"{(track.fringe_rate - track.oscillator_offset) * rate:z.4f}Hz",
        }
        pairs = observation.request.selection.pairs
        if not isinstance(pairs, str):
            pairs = ",".join(f"{x}:{y}" for x, y in pairs)
        if pair is not None:
            pairs = "{}:{}".format(*observation.grid.pairs[pair])
        parts = [] if pairs == "auto" else [f"--pairs {shlex.quote(pairs)}"]
        parts += [f"{name} {value}" for name, value in values.items() if value]
        for listed in given.sky_freqs:
            chosen = listed if pair is None or len(listed) == 1 else [listed[pair]]
            parts.append("--sky-freq " + ",".join(f"{float(f) / 1e6:.15g}MHz" for f in chosen))
        return " ".join(parts)

    if all(map(agrees, tracks.values())):
        return [words(best, None)]
    return [words(track, pair) for pair, track in tracks.items()]
