"""Run the correlator's inner loops, compiled by numba or in plain numpy.

A module whose name ends in `_reference` holds the numpy implementation of its namesake. Small jobs
use it to avoid compiling, and tests require the two to agree exactly. Compiled kernels see only
arrays and numbers.
"""
