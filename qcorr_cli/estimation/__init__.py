"""Turn accumulations into estimates of ρ, with their errors and flags, and then into rows.

`estimator` combines what `from_count_tables` and `from_lags` give, `flagging` raises every flag,
and `result_rows` lays out the columns. `saved_counts` keeps accumulations in a file, and
`from_arrays` serves samples that are already in memory.
"""
