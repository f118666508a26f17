"""The one rule for when a job waits for numba. Without it, each kernel's numpy twin serves."""

WORTH_COMPILING = 3 * 10**7
"""Table entries that numpy counts in the time that numba takes to load, about half a second."""
LAG_COST = 8
"""A pair of samples costs numpy about this many table entries when lags are measured."""
FIT_COST = 1000
"""And fitting one table costs this many."""


def worth_compiling(n_entries: float) -> bool:
    """`n_entries` is the work of the whole job, or of as much of it as is known so far.

    It must depend on no worker count or chunk size, or the last digits would.
    """
    return n_entries > WORTH_COMPILING
