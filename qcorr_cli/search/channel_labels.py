"""Name the channels of a baseline for the notes and pages of a fringe test."""

from qcorr_cli.observation.observation import Observation


def channel_labels(observation: Observation) -> list[str]:
    """Return a label for each pair: its scheduled name and polarization, or its stream numbers."""
    grid = observation.grid
    if "polarization" not in grid.pair_labels:
        return [f"{x}:{y}" for x, y in grid.pairs.tolist()]
    # A wide channel may be in several pairs, so the narrower side's names tell them apart.
    side = int(len(set(grid.pairs[:, 1].tolist())) > len(set(grid.pairs[:, 0].tolist())))
    names = [observation.streams[-side][i].name or str(i) for i in grid.pairs[:, side].tolist()]
    return [
        f"{name} {polarization}"
        for name, polarization in zip(names, grid.pair_labels["polarization"], strict=True)
    ]
