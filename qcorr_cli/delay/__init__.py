"""Compute the delay and phase between two stations, so that they can be correlated or simulated.

A `StationDelay` (station_delay.py) gives one station's delay in seconds. The geometric one is in
geometry.py, with its parts in antenna.py and earth_orientation.py. The `DelayModel` (model.py)
turns two stations' delays into a `DelayPolynomial` (polynomials.py) for each pair of streams.
"""
