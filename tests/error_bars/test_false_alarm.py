"""`false_alarm` is the chance that noise peaks as high, and `no_fringe` switches at 0.001.

Searches of pure noise are counted directly. An affordable number of them holds only a few under
0.001, so that share is also measured by importance sampling: each row of noise gets a peak near
the threshold, and counts by the chance of its samples in pure noise over their chance as drawn.
The weighted share is an unbiased estimate of the share in pure noise, and it is as sharp as a
count of tens of thousands of rows.
"""

from functools import cache

import numpy as np
import pytest
from scipy import fft, stats

from tests.error_bars.truth import RATE, Baseline
from tests.support import noise, write_pair

pytestmark = pytest.mark.xdist_group("false alarms")

THRESHOLD = 1e-3
ROW = 4000
MAX_LAG, MAX_TURNS = 8, 4
WINDOW = {"max_delay": MAX_LAG / RATE, "max_rate": MAX_TURNS * RATE / ROW}
FACTOR = 1.5
"""By which a share may be off. At the threshold, an SNR that is off by 2% does more than that."""


@pytest.mark.slow
@pytest.mark.parametrize("level", [1e-1, 1e-2, THRESHOLD])
@pytest.mark.parametrize(
    ("n_channels", "n_rows", "combine"),
    [(16, 256, False), (2, 1200, True)],
    ids=["alone", "combined"],
)
def test_the_count_of_false_alarms_in_pure_noise(measure, n_channels, n_rows, combine, level):
    """The count must lie in the binomial's central 99.7%, for a chance within 10% of `level`."""
    baseline = Baseline(0, n_channels=n_channels, n_samples=n_rows * ROW)
    rows = measure("fringe", baseline, ROW, combine=combine, **WINDOW)
    chances = rows.false_alarm[rows.channel == 0] if combine else rows.false_alarm
    count, n = np.sum(chances < level), len(chances)
    print(f"{count} of {n} rows, where {n * level:.1f} are due")
    assert chances.notna().all()
    assert (
        stats.binom.ppf(0.0015, n, 0.9 * level) <= count <= stats.binom.isf(0.0015, n, 1.1 * level)
    )


def noise_with_a_peak(random, n_channels, is_complex, snr):
    """Return one row of x and y, (n_channels, ROW) each, and its weight as a row of pure noise.

    At any delay and rate, each channel of y has a complex component along x. In pure noise the
    length of all those components together has a χ distribution. Here it is redrawn from a Gaussian
    round `snr`, at one point of a grid that covers the search. That multiplies the density of y by
    Gaussian / χ at that point; and since the point is drawn too, by the mean of that over the grid.
    """
    delaying, turning = search_grid(is_complex)
    x, y = noise(random, (2, n_channels, ROW), is_complex)
    copies = fft.ifft(fft.fft(x).astype(np.complex64)[:, None] * delaying)
    copies *= (1 if is_complex else 2**0.5) / np.linalg.norm(copies, axis=-1, keepdims=True)
    redrawn = stats.norm(snr, 0.3)

    copy = copies[:, random.integers(len(delaying))] * random.choice(turning)
    components = np.sum(y * copy.conj(), axis=-1, keepdims=True)
    change = components * copy * (redrawn.rvs(random_state=random) / np.linalg.norm(components) - 1)
    y = y + (change if is_complex else change.real)

    lengths = np.linalg.norm(copies * y.conj().astype(np.complex64)[:, None] @ turning.T, axis=0)
    return x, y, 1 / np.mean(redrawn.pdf(lengths) / stats.chi.pdf(lengths, 2 * n_channels))


@cache
def search_grid(is_complex):
    """Return factors that delay a spectrum, (n_lags, ROW), and turn a series, (n_rates, ROW)."""
    lags = np.arange(-MAX_LAG - 2, MAX_LAG + 2.1, 0.25 if is_complex else 0.5)
    turns = np.arange(-MAX_TURNS - 1, MAX_TURNS + 1.1, 0.25)
    frequency = fft.fftfreq(ROW)
    analytic = 1 if is_complex else frequency > 0
    delaying = analytic * np.exp(-2j * np.pi * np.outer(lags, frequency))
    turning = np.exp(-2j * np.pi * np.outer(turns, np.arange(ROW) / ROW))
    return delaying.astype(np.complex64), turning.astype(np.complex64)


SAMPLED = {
    "real": (700, 1, False, 5.25),
    "complex": (500, 1, True, 5.4),
    "real, four combined": (400, 4, False, 6.55),
}
"""The rows, the channels of each, whether they are complex, and √(Σ SNR²) near the threshold.

The last decides only how sharp the estimate is, and not what it estimates.
"""


@pytest.mark.slow
@pytest.mark.parametrize("case", SAMPLED)
def test_one_search_of_noise_in_a_thousand_passes_the_threshold(run, tmp_path, case):
    n_rows, n_channels, is_complex, snr = SAMPLED[case]
    random = np.random.default_rng(0)
    drawn = [noise_with_a_peak(random, n_channels, is_complex, snr) for _ in range(n_rows)]
    x, y, weights = zip(*drawn, strict=True)
    # Any depth has these weights, but they scatter least if the levels follow the samples closely.
    paths = write_pair(tmp_path, np.hstack(x), np.hstack(y), bits=4)
    options = WINDOW | {"integration": f"{ROW}samples", "combine": n_channels > 1}
    rows = run("fringe", paths, band_zero="centre" if is_complex else None, **options)
    rows = rows[rows["channel"] == 0].to_pandas().assign(weight=weights)

    counted = rows.weight * (rows.false_alarm < THRESHOLD) / THRESHOLD
    share, standard_error = counted.mean(), counted.sem()
    print(f"share / false_alarm = {share:.2f} ± {standard_error:.2f}")
    assert standard_error < np.log(FACTOR) / 2.5 * share
    assert 1 / FACTOR < share < FACTOR


@pytest.mark.parametrize("combine", [False, True], ids=["alone", "combined"])
def test_no_fringe_switches_at_the_threshold(run, record, combine):
    """A wider search raises a peak's false alarm smoothly, so bisection finds the switch."""
    n_channels = 1 + combine
    baseline = Baseline(0.08 / np.sqrt(n_channels), n_channels=n_channels, n_samples=40 * ROW)
    options = WINDOW | {"integration": f"{ROW}samples", "combine": combine}
    rows = run("fringe", record(baseline), **options)
    nearest = np.abs(np.log(rows["false_alarm"] / THRESHOLD)).argmin() // n_channels
    options |= {"start": f"{nearest * ROW}samples", "duration": f"{ROW}samples"}

    seen, (narrow, wide) = list(rows), WINDOW["max_rate"] * np.array([1 / 4, 4])
    for _ in range(12):
        middle = np.sqrt(narrow * wide)
        seen += run("fringe", record(baseline), **options | {"max_rate": middle})
        narrow, wide = (narrow, middle) if seen[-1]["false_alarm"] > THRESHOLD else (middle, wide)
    chances = np.array([row["false_alarm"] for row in seen])
    is_flagged = np.array(["no_fringe" in row["flags"] for row in seen])
    assert 0.99 * THRESHOLD < chances[~is_flagged].max() <= THRESHOLD
    assert THRESHOLD < chances[is_flagged].min() < 1.01 * THRESHOLD
