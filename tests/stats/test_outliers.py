"""Test that strays are taken out of count tables, and that shared bursts are detected."""

import numpy as np
import pytest

from qcorr_cli.stats.bursts_and_bit_errors import shared_magnitude_excess, without_strays
from qcorr_cli.stats.cell_probabilities import cell_probabilities
from qcorr_cli.stats.ideal_quantizer import uniform_thresholds
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod
from qcorr_cli.stats.table_fits import fit_tables
from tests.support import assert_not_inflated, real_rho_error

N = 4_000_000


def shared_burst_significance(counts, rho):
    magnitudes = np.abs(2 * np.arange(len(counts)) - len(counts) + 1) // 2
    correlation = shared_magnitude_excess(counts, rho, magnitudes, magnitudes)[1]
    return correlation * np.sqrt(counts.sum(axis=(0, 1)))


def shares(bits, rho, gain=1.0, offset=0.0, sigma=1.0):
    """Return one table's probabilities. y's thresholds are `gain` times x's.

    x's thresholds are off centre by `offset`, and y's by half of that.
    """
    thresholds = uniform_thresholds(2**bits)[:, None]
    a, b = (thresholds + offset) / sigma, (gain * thresholds + offset / 2) / sigma
    return cell_probabilities(a, b, np.array([rho]))


def with_strays(share, bits, rho, *setting):
    return (1 - share) * shares(bits, rho, *setting) + share * shares(bits, 0, *setting)


def draw_tables(probability, n, size):
    counts = np.random.default_rng(0).multinomial(n, probability.ravel() / probability.sum(), size)
    return counts.T.reshape(*probability.shape[:2], size)


def mle(counts):
    fits = fit_tables(counts, EstimationMethod())
    return fits.solution.rho, np.sqrt(fits.solution.variance / fits.n)


@pytest.mark.parametrize("bits", [2, 4, 8])
@pytest.mark.parametrize("case", [(0.999,), (-0.999, 1.2, 0.1), (0.99, 1.3, 0.2)])
def test_strays_leave_no_bias(bits, case):
    expected = N * with_strays(1e-4, bits, *case)
    rho, error = mle(without_strays(expected))
    assert abs(rho - case[0]) < 0.5 * error
    # Thresholds that differ between x and y see less of a ρ near 1 than common ones do.
    assert_not_inflated(error, real_rho_error(N, case[0], bits), margin=1.6)
    assert abs(mle(expected)[0] - case[0]) > 5 * error


@pytest.mark.parametrize("bits", [2, 4])
@pytest.mark.parametrize("share", [1e-6, 1e-4, 1e-2])
def test_errors_stay_honest(bits, share):
    rho, error = mle(without_strays(draw_tables(with_strays(share, bits, 0.999, 1.2, 0.1), N, 60)))
    pulls = (rho - 0.999) / error
    assert abs(pulls.mean()) < 0.5 and 0.7 < pulls.std() < 1.4


@pytest.mark.parametrize(("bits", "size"), [(1, 20), (2, 20), (4, 20), (8, 1)])
@pytest.mark.parametrize("rho", [0.5, -0.9, 0.999])
def test_clean_tables_hardly_move(bits, size, rho):
    counts = draw_tables(shares(bits, rho, 1.2, 0.1), N, size)
    cleaned = without_strays(counts)
    assert (cleaned == counts).all(axis=(0, 1)).mean() >= 0.7
    before, error = mle(counts)
    assert (np.abs(mle(cleaned)[0] - before) < 0.2 * error).all()
    assert_not_inflated(error, real_rho_error(N, rho, bits))


def test_a_lone_stray_goes_and_the_rest_are_left():
    same = np.diag([1600, 3400, 3400, 1600])
    lone, dead = same.copy(), np.diag([10000, 0, 0, 0])
    lone[0, 2] = 1
    crowded = np.rint(10000 * with_strays(0.08, 2, 0.999))[..., 0]
    counts = np.stack([lone, same, dead, 0 * dead, crowded], axis=-1)
    cleaned = without_strays(counts)
    assert cleaned[..., 0] == pytest.approx(same, rel=1e-3)
    assert (cleaned[..., 1:] == counts[..., 1:]).all()


@pytest.mark.parametrize("bits", [2, 4])
@pytest.mark.parametrize(("rho", "offset"), [(0, 0), (0.3, 0), (0.79, 0), (-0.6, 0.3)])
def test_noise_shows_no_shared_bursts(bits, rho, offset):
    counts = draw_tables(shares(bits, rho, offset=offset), 100_000, 200)
    z = shared_burst_significance(counts, np.abs(mle(counts)[0]))
    assert abs(z.mean()) < 0.25 and 0.65 < z.std() < 1.15


@pytest.mark.parametrize("bits", [2, 4])
def test_shared_bursts_are_significant(bits):
    counts = draw_tables(0.98 * shares(bits, 0.2) + 0.02 * shares(bits, 0.9, sigma=4), N, 5)
    assert (shared_burst_significance(counts, mle(counts)[0]) > 10).all()
