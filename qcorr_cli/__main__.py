"""Run the command line as `python -m qcorr_cli`."""

from qcorr_cli.cli.main import main

main()
