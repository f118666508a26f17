"""Read a VEX schedule's stations, sources, scans, clocks, channels and Earth orientation.

vex_file.py parses the file, and each other module interprets some of its blocks. Nothing here looks
at a recording: `qcorr_cli.observation` applies the schedule to those.
"""
