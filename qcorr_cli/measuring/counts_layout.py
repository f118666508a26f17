"""How the evidence for flags lies in a file of saved counts. See docs/counts.md."""

from typing import Any

import numpy as np

from qcorr_cli.arrays import Array, RealArray
from qcorr_cli.lags.preview import PreviewEffects
from qcorr_cli.measuring.sums import Sums
from qcorr_cli.measuring.weighting import Weighted

COUNTS_VERSION = 2
KEPT_PROVENANCE = (
    *("input1", "format1", "station1", "input2", "format2", "station2"),
    *("samprate", "blanked"),
)
_N_POWER_VALUES = 8


def check_columns(sums: Sums) -> dict[str, RealArray]:
    """STUCK and BLANKED, (n_rows, n_pairs), and POWER, (n_rows, n_pairs, 8)."""
    zeros, check = np.zeros(sums.tables.shape[:2]), sums.check
    power = np.zeros((*zeros.shape, _N_POWER_VALUES))
    if check is not None:
        counts = np.stack([check.n, check.n_stretches], axis=-1)
        power = np.concatenate([counts, check.covariance, check.powers, check.squares], axis=-1)
    return {
        "STUCK": zeros if sums.stuck is None else sums.stuck,
        "BLANKED": zeros if sums.blanked is None else sums.blanked,
        "POWER": power,
    }


def sums_from(rows: Any, tables: Array) -> Sums:
    """The reverse of `check_columns`. Format 1 has the tables alone."""
    if "POWER" not in rows.dtype.names:
        return Sums(tables)
    shape = tables.shape[:2]
    stuck, blanked = (rows[name].astype(float).reshape(shape) for name in ("STUCK", "BLANKED"))
    power = rows["POWER"].astype(float).reshape(*shape, _N_POWER_VALUES)
    no_noise = np.zeros((*shape, 2)), np.zeros((*shape, 3, 2))
    pairs_of_values = power[..., 2:4], power[..., 4:6], power[..., 6:]
    return Sums(
        tables, stuck, blanked, Weighted(power[..., 0], power[..., 1], *pairs_of_values, *no_noise)
    )


def line_columns(effects: PreviewEffects) -> dict[str, RealArray]:
    """A row for each pair."""
    return {
        "SERIAL": effects.serial,
        "CROSS": np.ascontiguousarray(effects.cross[:, None]).view(float),
        "SHARED": effects.shared_powers.T,
        "NOISE": np.ascontiguousarray(effects.form.T).view(float),
        "COHERENT": effects.coherence_time,
        "BURSTS": effects.saturation,
    }


def effects_from(rows: Any) -> PreviewEffects:
    """The reverse of `line_columns`."""

    def column(name: str) -> RealArray:
        return np.ascontiguousarray(rows[name], float).reshape(len(rows), -1)

    return PreviewEffects(
        column("SERIAL")[:, 0],
        column("CROSS").view(complex)[:, 0],
        column("SHARED").T,
        column("NOISE").view(complex).T,
        column("COHERENT")[:, 0],
        column("BURSTS")[:, 0],
    )
