"""Compile the package's inner loops, its *kernels*, with numba.

`kernel_cache` compiles them and keeps the machine code on disk, `simd` gives them vector
instructions, and `when_to_compile` decides whether a job is long enough to be worth loading numba.
`fft_plans` does for FFTs what `kernel_cache` does for kernels, and `waiting_notes` explains the
delay.
"""
