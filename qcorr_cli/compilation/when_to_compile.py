"""Decide whether a job is large enough to be worth the time that numba takes to load.

This is the one rule for all kernels. A smaller job uses each kernel's reference implementation in
numpy, and never imports numba. Work is measured in table entries: one entry is the work of adding
one pair of samples to a count table in numpy. The costs below convert other work to that unit.
"""

WORTH_COMPILING = 3 * 10**7
"""The table entries that numpy counts in the time that numba takes to load, about half a second."""
LAG_COST = 8
"""The cost to numpy, in table entries, of one pair of samples when lags are measured."""
FIT_COST = 1000
"""The cost to numpy, in table entries, of fitting one table."""
REORDER_COST = 0.6
"""The cost to numpy, in table entries, of putting one byte of a data block in stream order. It
reorders about 48 MiB in the time that numba takes to load."""
FILL_SEARCH_COST = 0.004
"""The cost to numpy, in table entries, of searching one byte of a frame for the fill pattern. It
searches about 7 GB in the time that numba takes to load."""


def worth_compiling(n_entries: float) -> bool:
    """Return True if a job of `n_entries` table entries should use compiled kernels.

    `n_entries` is the work of the whole job, or of as much of it as is known so far. Where a kernel
    rounds otherwise than its reference, it must depend on no worker count or chunk size, or the
    last digits of the results would.
    """
    return n_entries > WORTH_COMPILING
