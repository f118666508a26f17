"""Settle all that the correlator must know before it reads a sample.

`alignment.observe` is the way in. It opens the recordings (inputs.py), pairs their streams
(pairing.py), builds the delay model (model_building.py), finds the samples that they share
(overlap.py) and lays out the integrations (integrations.py). The result is an `Observation`, which
chunks.py cuts into work. With a schedule, station_identification.py, station_schedule.py and
scheduled_scans.py supply what options would otherwise give.

Throughout, x is the first stream of a pair and y the second. They come from the first and the last
recording, which may be the same one.
"""
