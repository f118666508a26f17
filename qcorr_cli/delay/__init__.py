"""Compute the delay and phase between two stations, so that they can be correlated or simulated.

A `StationDelay` (station_and_baseline_delays.py) gives one station's delay in seconds. The
geometric one is in geometry.py, with its parts in antenna.py and earth_orientation.py. The
`DelayModel` (model.py) turns two stations' delays into a `DelayPolynomial`
(delay_phase_polynomial.py) for each pair of streams.
"""
