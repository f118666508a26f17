"""Which streams to correlate with which."""

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.errors import UsageError
from qcorr_cli.recording.base import Description
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Pairs

MAX_PAIRS = 65536


def choose_pairs(rule: Pairs, recordings: list[Description], reporter: Reporter) -> IntArray:
    """(n_pairs, 2) streams: x of the first recording, y of the last."""
    x, y = recordings[0], recordings[-1]
    is_single, n = len(recordings) == 1, min(x.n_streams, y.n_streams)
    if rule == "auto" and is_single:
        rule = "halves" if x.two_polarizations else "adjacent"
        if rule == "adjacent" and len(x.thread_ids) == 1 and n > 2:
            reporter.note(
                f"{x.name} does not say which of its {n} channels belong together, so --pairs "
                "adjacent (0:1, 2:3 …) is a guess. `qcorr info` suggests some; see also --vex."
            )
    if rule == "cross":
        raise UsageError("--pairs cross needs the polarizations. Give --vex, or list the pairs.")
    if rule == "all":
        _check_count(n * (n - 1) // 2 if is_single else x.n_streams * y.n_streams)
        wanted = np.ones((x.n_streams, y.n_streams), bool)
        pairs = np.argwhere(np.triu(wanted, 1) if is_single else wanted)
    elif isinstance(rule, str):
        first = {
            "auto": np.arange(n),
            "adjacent": np.arange(0, n - 1, 2),
            "halves": np.arange(n // 2),
        }
        distance = {"auto": 0, "adjacent": 1, "halves": n // 2}
        pairs = np.stack([first[rule], first[rule] + distance[rule]], axis=1)
    else:
        pairs = np.array(rule)
    if not len(pairs):
        raise UsageError(f"{x.name} has only one stream. Give a second recording to pair it with.")
    _check_count(len(pairs))
    for recording, streams in zip((x, y), pairs.T, strict=True):
        if streams.max() >= recording.n_streams:
            raise UsageError(
                f"--pairs names stream {streams.max()}, but {recording.name} has streams 0 to "
                f"{recording.n_streams - 1}. `qcorr info` lists them."
            )
    return pairs


def _check_count(n_pairs: int) -> None:
    if n_pairs > MAX_PAIRS:
        raise UsageError(
            f"that makes {n_pairs:,} pairs, and the limit is {MAX_PAIRS:,}. List fewer."
        )
