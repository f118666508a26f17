"""Describe a sampler's health from its level counts, for the notes and pages of a fringe test."""

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.checks.changing_power import powers_from_counts
from qcorr_cli.estimates import SIGNIFICANT_SIGMAS
from qcorr_cli.output.plot_data import SamplerHealth
from qcorr_cli.stats.level_choice_and_faults import is_dead, level_faults


def sampler_health(counts: IntArray) -> SamplerHealth:
    """Describe a sampler from its level counts, (n_parts, n_levels)."""
    n_levels = counts.shape[1]
    if is_dead(counts.T).any():
        return SamplerHealth(verdict="dead" if counts.any() else "no data")
    faults = [
        name for name, z in level_faults(counts.T).items() if z.max() > 2 * SIGNIFICANT_SIGMAS
    ]
    if n_levels == 2:
        return SamplerHealth(verdict=", ".join(faults) or "ok")
    inner = counts[:, n_levels // 4 : 3 * n_levels // 4].sum() / counts.sum()
    return SamplerHealth(
        float(powers_from_counts(counts) ** -0.5), 1 - inner, ", ".join(faults) or "ok"
    )
