"""A VEX file to stations, sources, scans, clocks and channels."""
