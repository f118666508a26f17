"""Run a job's tasks on threads or on a Dask cluster, with the same results either way."""
