"""Search for fringes in delay and rate, fit them, and say what they mean for the clocks.

`search_window` cuts the plane of delay and rate into tiles. For each tile, `lags_by_time_segment`
correlates short segments of an integration, and `peak_finding` transforms them over time.
`fringe_search` then runs the correlator at the highest peak, and `fringe_fit` refines it. Delays
are in samples and fringe rates in turns per sample, until they become rows.
"""
