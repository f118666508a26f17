"""Keep short snippets of samples, from which the dependence between samples is measured.

Count tables forget the order of the samples, which the error bars of coloured noise need. Snippets
lie on a grid that is fixed in time, at a power-of-two stride that grows with the integration. So
the choice depends on no chunk, worker or option, and a longer integration needs only snippets that
shorter ones kept. Here a snippet is known by its place on that grid.
"""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ByteArray, IntArray, floor_power_of_two
from qcorr_cli.recording.packed_samples import SNIPPET_GAP, PackedSamples

N_SNIPPETS = 15
"""The number of snippets on which an error bar rests. It may use up to twice as many."""


def snippet_length(n_inputs: int) -> int:
    """Return the samples in a snippet.

    To bound memory, they are fewer in recordings of over 256 inputs.
    """
    return int(np.clip(floor_power_of_two(2048 * 256 / n_inputs), 256, 2048))


@dataclass(frozen=True)
class Snippet:
    """A short run of samples from every stream in use.

    `x` and `y` are the levels of each side's distinct streams, (n_streams, n_parts, length).
    `x_valid` and `y_valid` mark the valid samples, (n_streams, length).
    """

    x: ByteArray
    y: ByteArray
    x_valid: BoolArray
    y_valid: BoolArray

    def __add__(self, other: "Snippet") -> "Snippet":
        """Join two shares of one snippet, as when it straddles two chunks."""
        return Snippet(
            np.where(other.x_valid[:, None], other.x, self.x),
            np.where(other.y_valid[:, None], other.y, self.y),
            self.x_valid | other.x_valid,
            self.y_valid | other.y_valid,
        )

    def cut_to(self, length: int) -> "Snippet":
        """Return the snippet with all but its first `length` samples marked as invalid."""
        keep = np.arange(self.x.shape[-1]) < length
        return replace(self, x_valid=self.x_valid & keep, y_valid=self.y_valid & keep)


def take_snippets(
    samples: tuple[PackedSamples, PackedSamples],
    origins: tuple[int, int],
    pairs: IntArray,
    positions: list[int],
    length: int,
    within: range,
) -> list[Snippet]:
    """Unpack a snippet of `length` samples at each of `positions`.

    `origins` are x's and y's sample numbers at position 0. Samples outside `within` are marked as
    invalid.
    """
    streams = [np.unique(side) for side in pairs.T]
    pitch = length + SNIPPET_GAP

    def unpacked(
        packed: PackedSamples, origin: int, wanted: IntArray
    ) -> tuple[ByteArray, BoolArray]:
        starts = origin + np.array(positions)
        gathered = packed.snippets(starts, length, origin + within.start, origin + within.stop)
        interval = wanted, int(starts[0]), int(starts[0]) + len(starts) * pitch
        levels, valid = gathered.decode(*interval)
        return levels * valid[:, None].view(np.uint8), valid

    if samples[0] is samples[1]:
        levels, valid = unpacked(samples[0], origins[0], np.concatenate(streams))
        n_x = len(streams[0])
        x, y, x_valid, y_valid = levels[:n_x], levels[n_x:], valid[:n_x], valid[n_x:]
    else:
        (x, x_valid), (y, y_valid) = map(unpacked, samples, origins, streams)
    cuts = [np.s_[..., at : at + length] for at in range(0, len(positions) * pitch, pitch)]
    return [
        Snippet(x[cut].copy(), y[cut].copy(), x_valid[cut].copy(), y_valid[cut].copy())
        for cut in cuts
    ]


class SnippetStore:
    """The snippets that are held until the batches that need them are finished."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._snippets: dict[int, Snippet] = {}

    def add(self, snippets: dict[int, Snippet], batch_start: int, stride: int) -> None:
        """Store a chunk's snippets, and drop those that the growing stride has left out.

        The batch under way began at `batch_start`, and is known to need no finer `stride`.
        """
        self._snippets = {
            at: kept for at, kept in self._snippets.items() if at % stride == 0 or at < batch_start
        }
        for at, snippet in snippets.items():
            self._snippets[at] = self._snippets[at] + snippet if at in self._snippets else snippet

    def serve(self, start: int, stop: int, stride: int, max_borrowed: int) -> dict[int, Snippet]:
        """Return the snippets that lie within a batch.

        A batch with fewer than N_SNIPPETS − 1 is topped up with the latest of those that begin at
        most `max_borrowed` samples before its end. Failing those, it takes what it has of any
        other.
        """
        length = self._length
        whole = sorted(at for at in self._snippets if at % stride == 0 and at + length <= stop)
        n_within = sum(at >= start for at in whole)
        near = [at for at in whole if at >= min(start, stop - max_borrowed)]
        served = {at: self._snippets[at] for at in near[-max(n_within, N_SNIPPETS - 1) :]}
        if not served:
            served = {
                at: snippet.cut_to(stop - at)
                for at, snippet in sorted(self._snippets.items())
                if start - length < at < stop
            }
        for at in [at for at in self._snippets if at + length <= stop and at not in served]:
            del self._snippets[at]
        return served
