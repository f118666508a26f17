"""The probe: short snippets of samples, kept so that their dependence can be measured.

Snippets lie at multiples of a power-of-two stride that grows with the integration, so the choice
depends on no chunk or worker, and a longer integration needs only snippets that a shorter one kept.
"""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from qcorr_cli.arrays import BoolArray, ByteArray, IntArray, floor_power_of_two
from qcorr_cli.recording.packed_samples import SNIPPET_GAP, PackedSamples

N_SNIPPETS = 15
"""An error bar rests on this many snippets, up to twice as many."""
_WINDOW_SAMPLES = 1 << 23


def window_samples(sample_rate: Fraction | None) -> int:
    """Shorter integrations share one measurement over this many samples, or a second if less."""
    return min(_WINDOW_SAMPLES, floor_power_of_two(float(sample_rate or _WINDOW_SAMPLES)))


def snippet_length(n_inputs: int) -> int:
    """Shorter for recordings with many inputs, whose streams are slower."""
    return int(np.clip(floor_power_of_two(2048 * 64 / n_inputs), 256, 2048))


@dataclass(frozen=True)
class Snippet:
    x: ByteArray
    y: ByteArray
    """Levels of the distinct streams in use, (n_streams, n_parts, length)."""
    x_valid: BoolArray
    y_valid: BoolArray
    """(n_streams, length)."""

    def __add__(self, other: "Snippet") -> "Snippet":
        """Join two parts of one snippet."""
        return Snippet(
            np.where(other.x_valid[:, None], other.x, self.x),
            np.where(other.y_valid[:, None], other.y, self.y),
            self.x_valid | other.x_valid,
            self.y_valid | other.y_valid,
        )

    def cut_to(self, length: int) -> "Snippet":
        keep = np.arange(self.x.shape[-1]) < length
        return replace(self, x_valid=self.x_valid & keep, y_valid=self.y_valid & keep)


def take_snippets(
    blocks: tuple[PackedSamples, PackedSamples],
    zeros: tuple[int, int],
    pairs: IntArray,
    positions: list[int],
    length: int,
    within: range,
) -> list[Snippet]:
    """`zeros` are the blocks' numbers for position 0. Samples outside `within` are not valid."""
    streams = [np.unique(side) for side in pairs.T]
    pitch = length + SNIPPET_GAP

    def unpacked(block: PackedSamples, zero: int, wanted: IntArray) -> tuple[ByteArray, BoolArray]:
        starts = zero + np.array(positions)
        joined = block.snippets(starts, length, zero + within.start, zero + within.stop)
        stretch = wanted, int(starts[0]), int(starts[0]) + len(starts) * pitch
        valid = joined.validity(*stretch)
        return joined.levels(*stretch) * valid[:, None].view(np.uint8), valid

    if blocks[0] is blocks[1]:
        levels, valid = unpacked(blocks[0], zeros[0], np.concatenate(streams))
        n_x = len(streams[0])
        x, y, x_valid, y_valid = levels[:n_x], levels[n_x:], valid[:n_x], valid[n_x:]
    else:
        (x, x_valid), (y, y_valid) = map(unpacked, blocks, zeros, streams)
    cuts = [np.s_[..., at : at + length] for at in range(0, len(positions) * pitch, pitch)]
    return [
        Snippet(x[cut].copy(), y[cut].copy(), x_valid[cut].copy(), y_valid[cut].copy())
        for cut in cuts
    ]


@dataclass(frozen=True)
class ProbePlan:
    length: int
    reach: int
    """The integration, or `window_samples` if that is longer."""

    def stride(self, position: int) -> int:
        return max(self.length, floor_power_of_two(min(position, self.reach) // N_SNIPPETS))

    def positions(self, start: int, stop: int, known_length: int) -> list[int]:
        """The snippets that overlap a stretch. `known_length` is a length that the window round it
        is sure to reach, which spares snippets that would only be thinned out."""
        found = []
        position = start // self.length * self.length
        while position < stop:
            stride = self.stride(max(position, known_length))
            if position % stride == 0:
                found.append(position)
            position = (position // stride + 1) * stride
        return found


class ProbeStore:
    def __init__(self, plan: ProbePlan) -> None:
        self._plan = plan
        self._snippets: dict[int, Snippet] = {}

    def add(self, parts: dict[int, Snippet], passed: int) -> None:
        """`passed` is a position that no window still to be served ends before."""
        stride = self._plan.stride(passed)
        self._snippets = {at: kept for at, kept in self._snippets.items() if at % stride == 0}
        for at, part in parts.items():
            self._snippets[at] = self._snippets[at] + part if at in self._snippets else part

    def serve(self, start: int, stop: int) -> dict[int, Snippet]:
        """A window's own snippets, made up to N_SNIPPETS with the latest before it."""
        length, stride = self._plan.length, self._plan.stride(stop)
        ready = sorted(
            at for at in self._snippets if at % stride == 0 and (at + length <= stop or at == 0)
        )
        n_own = sum(at + length > start for at in ready)
        served = {at: self._snippets[at] for at in ready[-max(n_own, N_SNIPPETS) :]}
        for at in ready[: -2 * N_SNIPPETS - 1]:
            del self._snippets[at]
        if stop < length and served:
            served[0] = served[0].cut_to(stop)
        return served
