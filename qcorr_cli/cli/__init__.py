"""Provide the `qcorr` command, which parses its options, runs a job and prints the result.

`main` is the entry point, `command_table` lists the commands, and `command_actions` carries each
one out.
"""
