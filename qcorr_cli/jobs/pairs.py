"""Which streams to correlate with which."""

import re

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.errors import UsageError
from qcorr_cli.recording.base import Description

MAX_PAIRS = 65536


def listed_pairs(text: str) -> Array:
    parts = re.split(r"[,;\s]+", re.sub(r"\s*:\s*", ":", text).strip(" ,;\t\r\n"))
    if not all(re.fullmatch(r"\d{1,9}:\d{1,9}", part, re.ASCII) for part in parts):
        raise UsageError(
            f"--pairs {text!r} is not understood. Write auto, adjacent, halves, all, or a list "
            "such as 0:8,1:9."
        )
    return np.array([[int(number) for number in part.split(":")] for part in parts])


def choose_pairs(text: str, recordings: list[Description]) -> Array:
    """(n_pairs, 2) streams: x of the first recording, y of the last."""
    x, y = recordings[0], recordings[-1]
    rule, is_single, n = text.strip().lower(), len(recordings) == 1, min(x.n_streams, y.n_streams)
    if rule == "auto" and is_single:
        rule = "halves" if x.two_polarizations else "adjacent"
    if rule == "all":
        _check_count(n * (n - 1) // 2 if is_single else x.n_streams * y.n_streams)
        wanted = np.ones((x.n_streams, y.n_streams), bool)
        pairs = np.argwhere(np.triu(wanted, 1) if is_single else wanted)
    elif rule in ("auto", "adjacent", "halves"):
        first = {
            "auto": np.arange(n),
            "adjacent": np.arange(0, n - 1, 2),
            "halves": np.arange(n // 2),
        }
        distance = {"auto": 0, "adjacent": 1, "halves": n // 2}
        pairs = np.stack([first[rule], first[rule] + distance[rule]], axis=1)
    else:
        pairs = listed_pairs(text)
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
