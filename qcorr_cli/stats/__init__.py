"""Count tables to estimates, errors and bounds. The table axis is the last in every array.

A sampler's *thresholds*, in units of the signal's σ, part its *levels*, and each level has a
*weight*. A *cell* of a table is a level of x with a level of y, and a *corner* is a threshold of
each. The *influence* of a sample is what it adds to n × an estimate, so its variance is n × the
estimate's.

φ and Φ are the normal density and distribution function. A § is a section of Johnson, Chou & Gwinn
(arXiv:1210.7271).

`tables.fit_tables` is the way in. `sampler` chooses the `levels`; then `exact` solves each table,
unless `manybit` or `compiled_two_bit` can do so sooner.
"""
