"""DADA, GUPPI and Mark4: slabs, each one header and the samples of all streams that follow it."""
