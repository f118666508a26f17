"""Correlate the packed samples of pairs of streams, and accumulate the products by integration.

`pipeline` sends chunks of an observation to `chunk_worker`, and `integration_assembly` adds up what
comes back. Count tables are always taken at the whole lag nearest to the delay model (`zero_lag`).
Where they do not hold the whole answer, the lag correlator or the FFT correlator also sums products
at many lags, which are corrected for quantization and then averaged over the band or turned into
spectra. `chunk_checks` collects what the checks need from the same samples.

Throughout, x and y are a pair's two streams, a position is a sample's number from the start of the
first integration, and a sample's parts are its real and imaginary components.
"""
