"""Write results as tables, files and plots, and read them back.

`columns` defines a result. `writers` streams its rows through the writer for a terminal, for CSV or
for FITS, and `result_reader` reads such a file for `plots` to draw.
"""
