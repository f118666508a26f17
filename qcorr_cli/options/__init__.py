"""Turn options into a typed request, in the same way for the command line and the Python API.

`declarations` declares each option once. `python_values` turns the API's keywords into what the
command line would hold, and `parsing` turns that into the classes of `qcorr_cli.job_request`.
"""
