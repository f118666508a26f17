"""Hold the inner loops of the checks, which numba compiles, and their numpy references."""
