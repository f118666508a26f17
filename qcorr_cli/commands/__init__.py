"""Carry out each command, by wiring together the packages that do the work.

There is a module for each command. It takes options that are already parsed and checked, so the
command line and the Python interface can both call it.
"""
