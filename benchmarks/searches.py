"""Print how well the false-alarm rates and errors of `fringe` hold: python -m benchmarks.searches

The output is Markdown, for the calibration page.
"""

import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import qcorr_cli
from tests.sky import RATE, baseline, rounded
from tests.support import write_pair

INTEGRATION_SAMPLES, N_INTEGRATIONS, N_CHANNELS = 16_000, 200, 2
DELAY, FRINGE = 0.41e-6, 900.0
LEVELS = 0.01, 0.1, 0.5
NOISES = {
    "noise": (False, False),
    "noise, combined": (False, True),
    "noise and a comb": (True, False),
    "noise and a comb, combined": (True, True),
}
FRINGES = {"0.08, real": (0.08, False), "0.4, complex": (0.4, True), "0.9, real": (0.9, False)}


def search(channels: list, **options):
    options |= {
        "integration": f"{INTEGRATION_SAMPLES}samples",
        "max_delay": "4us",
        "max_rate": "20kHz",
    }
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        paths = write_pair(Path(folder), *np.swapaxes(channels, 0, 1))
        return qcorr_cli.fringe(*paths, band_zero="centre", workers=1, **options)


def false_alarms(name: str) -> str:
    (has_comb, combine), seed = NOISES[name], list(NOISES).index(name)
    time = np.arange(3200) / RATE
    comb = sum(0.05 * np.cos(2 * np.pi * (1e6 * k + 1e4) * time + k * k) for k in range(16))
    channels = [
        baseline([seed, k], INTEGRATION_SAMPLES * N_INTEGRATIONS, 0) for k in range(N_CHANNELS)
    ]
    rows = search(
        np.array(channels) + has_comb * np.resize(comb, INTEGRATION_SAMPLES * N_INTEGRATIONS),
        combine=combine,
    )
    chances = np.array(rows["false_alarm"][:: N_CHANNELS if combine else 1])
    shares = " | ".join(f"{np.mean(chances < level):.3f}" for level in LEVELS)
    return f"| {name} | {len(chances)} | {shares} |"


def steady(name: str) -> str:
    rho, is_complex = FRINGES[name]
    model = {"delay": DELAY, "fringe": FRINGE, "is_complex": is_complex, "shape": rounded}
    rows = search(
        [baseline(k, INTEGRATION_SAMPLES * N_INTEGRATIONS, rho, **model) for k in range(N_CHANNELS)]
    )
    cells = [
        f"{np.sqrt(np.mean((rows[column] - true) ** 2) / np.mean(rows[f'{column}_err'] ** 2)):.2f}"
        for column, true in (("delay", DELAY), ("fringe_rate", FRINGE), ("amp", rho))
    ]
    return f"| {name} | {len(rows)} | {' | '.join(cells)} | {np.mean(rows['flags'] != ''):.1%} |"


def main() -> None:
    with ProcessPoolExecutor() as pool:
        noises, fringes = pool.map(false_alarms, NOISES), pool.map(steady, FRINGES)
        print("| Input | Rows | " + "".join(f"Under {p} | " for p in LEVELS))
        print("|---|--:|--:|--:|--:|", *noises, sep="\n")
        print("\n| ρ | Rows | Delay | Rate | Amplitude | Flagged |\n|---|--:|--:|--:|--:|--:|")
        print(*fringes, sep="\n")


if __name__ == "__main__":
    main()
