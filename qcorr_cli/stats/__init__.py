"""Count tables to estimates, errors and bounds. The table axis is the last in every array."""
