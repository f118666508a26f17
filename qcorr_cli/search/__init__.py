"""Search for fringes in delay and rate, fit them, and say what they mean for the clocks.

`search_window` cuts the plane of delay and rate into tiles, which `tile_search` gives to workers.
For each tile, `lags_by_time_segment` correlates short segments of an integration, and
`peak_finding` transforms them over time. `strong_fringe_shortcut` does that on a small share of the
samples. `fringe_search` then runs the correlator at the highest peak, and `fringe_fit` refines it.
Delays are in samples and fringe rates in turns per sample, until they become rows.
"""
