"""Turn the fringes found into options for `correlate`."""

from qcorr_cli.jobs.tracking import Tracking
from qcorr_cli.lags.track import Track


def tracking_options(tracking: Tracking, detections: dict[int, tuple[float, Track]]) -> list[str]:
    """`correlate` options that track the detections: one line if they agree, else one per pair."""
    observation, given = tracking.observation, tracking.request.model
    rate = float(observation.grid.sample_rate or 1)
    tracks = {
        pair: track.from_time(-observation.skipped)
        for pair, (_, track) in sorted(detections.items(), key=lambda item: -item[1][0])
    }
    if not tracks:
        return []
    best = next(iter(tracks.values()))
    length = min(observation.grid.row_length, observation.expected_length or observation.limit)

    def agrees(track: Track) -> bool:
        slip = (track.fringe_rate - best.fringe_rate) + track.sky_freq * (track.rate - best.rate)
        return abs(track.delay - best.delay) < 0.15 and abs(slip) * length < 0.1

    def words(track: Track, pair: int | None) -> str:
        values = {
            "--delay": f"{track.delay / rate * 1e6:.6f}us",
            "--delay-rate": track.rate and f"{track.rate:.12g}",
            "--delay-accel": given.delay_accel and f"{float(tracking.model.accel):.12g}",
            "--fringe-rate": track.fringe_rate != track.oscillator_offset
            and f"{(track.fringe_rate - track.oscillator_offset) * rate:.10g}Hz",
        }
        parts = [] if pair is None else ["--pairs {}:{}".format(*observation.grid.pairs[pair])]
        parts += [f"{name} {value}" for name, value in values.items() if value]
        for listed in tracking.model.sky_freqs:
            chosen = listed if pair is None or len(listed) == 1 else [listed[pair]]
            parts.append("--sky-freq " + ",".join(f"{float(f) / 1e6:.15g}MHz" for f in chosen))
        return " ".join(parts)

    if all(map(agrees, tracks.values())):
        return [words(best, None)]
    return [words(track, pair) for pair, track in tracks.items()][:4]
