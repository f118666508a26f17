"""Check that each sampler is alive and well set, which the flags `dead` and `levels` report.

The accumulation is the count table itself, whose margins are the two samplers' level counts. The
remedy is to mend the station's gain, or to measure the levels with `--sigma fit`.
"""

import numpy as np

from qcorr_cli.array_helpers import BoolArray
from qcorr_cli.estimates import SIGNIFICANT_SIGMAS, Estimates

_MAX_STUCK_SHARE = 0.005
"""The greatest share of stuck samples that passes. They lower ρ by a little more than that."""


def is_badly_set(estimates: Estimates) -> BoolArray:
    """Return where a sampler's offset or step is significantly far from a good one."""
    # Power scatters about twice as much with dependence as a weak product does.
    return estimates.level_fault > SIGNIFICANT_SIGMAS * np.sqrt(2 * estimates.serial)


def sticks(estimates: Estimates) -> BoolArray:
    """Return where an input stayed at one level for long enough to lower ρ."""
    return estimates.n_stuck > _MAX_STUCK_SHARE * estimates.n
