"""Accuracy along a delay model, as Markdown: python -m benchmarks.models

The sky is that of the tests, which shares no code with qcorr.
"""

import itertools
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import qcorr_cli
from tests.sky import RATE, SHAPES, baseline
from tests.support import write_pair

RHOS = 0.01, 0.3, 0.9, 0.99
FRINGE_RATES = 0, -300, 30e3, -1e6
N, INTEGRATION_SAMPLES, TOLERANCE = 4_096_000, 32_000, 0.003


def run(case: tuple[str, float, float]) -> tuple[float, float, float, float]:
    """Correlate one simulated baseline, as a whole and in short integrations.

    Return the whole's error as a share of ρ, and in error bars beyond the tolerance; the short
    integrations' squared scatter over their error bars; and the share of them that is flagged.
    """
    shape, rho, fringe = case
    seed = [list(SHAPES).index(shape), RHOS.index(rho), FRINGE_RATES.index(fringe)]
    sky = 8.4e9 * (-1) ** sum(seed)
    model = {"delay": 10.4 / RATE, "sky": sky, "fringe": fringe}
    options = {"delay": model["delay"], "sky_freq": sky, "fringe_rate": fringe, "workers": 1}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        paths = write_pair(Path(folder), *baseline(seed, N, rho, shape=SHAPES[shape], **model))
        (whole,) = qcorr_cli.correlate(*paths, **options)
        rows = qcorr_cli.correlate(*paths, integration=f"{INTEGRATION_SAMPLES}samples", **options)
    off = np.array([whole["rho"] - rho, whole["rho_imag"]])
    beyond = (np.abs(off) - TOLERANCE * rho) / [whole["rho_err"], whole["rho_imag_err"]]
    squares = [
        np.var(rows[name], ddof=1) / np.mean(rows[f"{name}_err"] ** 2)
        for name in ("rho", "rho_imag")
    ]
    return off[0] / rho, max(beyond.max(), 0), np.mean(squares), np.mean(rows["flags"] != "")


def main() -> None:
    print("| Band | ρ | Largest error | Beyond 0.3% | Scatter ÷ error | Flagged |")
    print("|---|--:|--:|--:|--:|--:|")
    with ProcessPoolExecutor() as pool:
        outcomes = pool.map(run, itertools.product(SHAPES, RHOS, FRINGE_RATES))
        for shape, rho in itertools.product(SHAPES, RHOS):
            own = np.array([next(outcomes) for _ in FRINGE_RATES])
            share, beyond, squares, flagged = own.T
            print(
                f"| {shape} | {rho} | {max(share, key=abs):+.2%} | {beyond.max():.1f}σ "
                f"| {np.sqrt(squares.mean()):.2f} | {flagged.mean():.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
