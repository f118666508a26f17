"""Turn count tables into estimates of ρ, with their errors and Cramér–Rao bounds.

The package follows Johnson, Chou & Gwinn (arXiv:1210.7271), which is "the paper"; a § is one of its
sections. It takes and returns arrays only, and works on many tables at once, along the last axis.

A sampler's *thresholds*, in units of the signal's σ, divide its *levels*, and each level has a
*weight*: the voltage that it stands for. A *count table* says how often each level of x met each
level of y. A *cell* is one such pair of levels (the paper's category ℓ), its *share* is its count
over the table's n samples, and a *corner* is a threshold of x with a threshold of y.

The *influence* of a sample is what it adds to n × an estimate. To first order an estimate's error
is the mean influence of its samples, so the influence's variance is n × the estimate's. A *score*
is a derivative of ln P with respect to a parameter. φ and Φ are the normal density and distribution
function.

Start at `table_fits.fit_tables`. It has `level_choice_and_faults` choose each input's levels, and
then `exact_solver` solves each table, unless `many_bit_solver` or `two_bit_mle_kernel` can do so
sooner.
"""
