"""Keep short snippets of samples, from which the dependence between samples is measured.

Count tables forget the order of the samples, which the error bars of coloured noise need. Snippets
lie at multiples of a power-of-two stride that grows with the integration. So the choice depends on
no chunk or worker, and a longer integration needs only snippets that a shorter one kept.
"""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ByteArray, IntArray, floor_power_of_two
from qcorr_cli.recording.packed_samples import SNIPPET_GAP, PackedSamples

N_SNIPPETS = 15
"""The number of snippets on which an error bar rests. It may use up to twice as many."""
_MAX_BATCH_SAMPLES = 1 << 23
"""The most samples over which short integrations share one measurement of dependence."""


def batch_samples(sample_rate: Fraction | None) -> int:
    """Return the samples over which short integrations share one measurement of dependence.

    It is a power of two, and no more than a second.
    """
    return min(_MAX_BATCH_SAMPLES, floor_power_of_two(float(sample_rate or _MAX_BATCH_SAMPLES)))


def snippet_length(n_inputs: int) -> int:
    """Return the samples in a snippet.

    They are fewer in recordings with many inputs, whose streams are slower.
    """
    return int(np.clip(floor_power_of_two(2048 * 64 / n_inputs), 256, 2048))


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


@dataclass(frozen=True)
class SnippetPlan:
    """The rule for where snippets of `length` samples are taken."""

    length: int
    reach: int
    """The samples in an integration, or `batch_samples` if that is more."""

    def stride(self, position: int) -> int:
        """Return the samples from one snippet to the next, once a job has reached `position`."""
        return max(self.length, floor_power_of_two(min(position, self.reach) // N_SNIPPETS))

    def positions(self, start: int, stop: int, known_length: int) -> list[int]:
        """Return the positions of the snippets that overlap the interval from `start` to `stop`.

        `known_length` is a length that the batch round it is sure to reach, which spares snippets
        that would only be thinned out.
        """
        positions = []
        position = start // self.length * self.length
        while position < stop:
            stride = self.stride(max(position, known_length))
            if position % stride == 0:
                positions.append(position)
            position = (position // stride + 1) * stride
        return positions


class SnippetStore:
    """The snippets that are held until the batches that need them are finished."""

    def __init__(self, plan: SnippetPlan) -> None:
        self._plan = plan
        self._snippets: dict[int, Snippet] = {}

    def add(self, snippets: dict[int, Snippet], passed: int) -> None:
        """Store a chunk's snippets, and drop those that the growing stride has left out.

        `passed` is a position before which no batch that is still to be served ends.
        """
        stride = self._plan.stride(passed)
        self._snippets = {at: kept for at, kept in self._snippets.items() if at % stride == 0}
        for at, snippet in snippets.items():
            self._snippets[at] = self._snippets[at] + snippet if at in self._snippets else snippet

    def serve(self, start: int, stop: int) -> dict[int, Snippet]:
        """Return a batch's own snippets, made up to N_SNIPPETS with the latest before it."""
        length, stride = self._plan.length, self._plan.stride(stop)
        ready = sorted(
            at for at in self._snippets if at % stride == 0 and (at + length <= stop or at == 0)
        )
        n_within = sum(at + length > start for at in ready)
        served = {at: self._snippets[at] for at in ready[-max(n_within, N_SNIPPETS) :]}
        for at in ready[: -2 * N_SNIPPETS - 1]:
            del self._snippets[at]
        if stop < length and served:
            served[0] = served[0].cut_to(stop)
        return served
