"""Find, check and unpack the data blocks of DADA, GUPPI and Mark4.

A data block is one header and the samples of all streams that follow it.
"""
