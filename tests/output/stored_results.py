"""Write results with chosen values, as the commands write theirs."""

from contextlib import closing

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.output import columns
from qcorr_cli.output.csv_writer import CsvWriter, EcsvWriter
from qcorr_cli.output.destination import Sink
from qcorr_cli.output.fits_writer import FitsWriter
from qcorr_cli.output.terminal_table import TableWriter

START = int(timescale.parse_utc("2024-01-01")) * timescale.NS_PER_SECOND
WRITERS = {".csv": CsvWriter, ".ecsv": EcsvWriter, ".fits": FitsWriter, ".txt": TableWriter}
USUAL = {"n": 1000, "flags": "", "estimator": "mle", "bits": 2, "rho_imag": np.nan}


def make_rows(n_times, n_channels, n_points=1, step=1.0, **values):
    """Return rows by time, then channel, then point. Lists are repeated to fill their columns."""
    time, channel, _ = np.indices((n_times, n_channels, n_points)).reshape(3, -1)
    rows = {
        "time": START + time * round(step * timescale.NS_PER_SECOND),
        "duration": step,
        "channel": channel,
    }
    rows |= {"x": channel, "y": channel + n_channels} | values
    return {key: np.resize(value, len(time)) for key, value in rows.items()}


def store(path, kind, rows, is_complete=True, **provenance):
    """Write the rows to `path`, and return its name.

    Columns that `rows` lacks get a plain value, and those beyond the usual ones are added.
    """
    usual = getattr(columns, kind.upper())
    names = [column.name for column in usual]
    layout = columns.with_extras(usual, [key for key in rows if key not in names])
    rows = {key: np.full(len(rows["time"]), USUAL.get(key, 0.01)) for key in names} | rows
    with closing(Sink(str(path))) as sink:
        writer = WRITERS[path.suffix](
            sink, columns.Result(kind, layout, iter([]), provenance, START)
        )
        writer.write(rows)
        writer.finish(is_complete)
    return str(path)
