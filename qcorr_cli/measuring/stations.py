"""A note for two stations that show only noise at zero lag."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np
from scipy.special import chdtri, ndtri

from qcorr_cli.arrays import ratio
from qcorr_cli.output.columns import Batch
from qcorr_cli.reporter import Reporter

_CHANCE = 1e-4


def watch_for_silence(batches: Iterator[Batch], reporter: Reporter) -> Iterator[Batch]:
    """Pass rows on. If neither one of them nor all together stand out of the noise, say so."""
    n_values, squares, highest = 0, 0.0, 0.0
    with closing(batches):  # type: ignore[type-var]
        for batch in batches:
            for name in ("rho", "rho_imag"):
                usable = batch[f"{name}_err"] > 0
                pulls = ratio(batch[name][usable], batch[f"{name}_err"][usable])
                n_values, squares = n_values + len(pulls), squares + pulls @ pulls
                highest = max(highest, np.abs(pulls).max(initial=0))
            yield batch
    # Error bars are good to about 5%, which is 10% in χ².
    if (
        n_values
        and squares < 1.1 * chdtri(n_values, _CHANCE)
        and highest < -ndtri(_CHANCE / n_values)
    ):
        reporter.note(
            "the two recordings show only noise at zero lag, as stations on the sky do. "
            "`qcorr fringe` searches for their delay and fringe rate."
        )
