import os

# BLAS threads would spin, and charge the baseline for CPU time that it does not need.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
