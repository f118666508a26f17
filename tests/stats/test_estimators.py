"""Test the estimators on count tables whose true ρ is known, and the solvers against each other."""

import numpy as np
import pytest
from scipy import optimize, stats

import qcorr_cli
from qcorr_cli.stats import many_bit_solver, moment_estimators
from qcorr_cli.stats.cell_probabilities import cell_probabilities
from qcorr_cli.stats.ideal_quantizer import uniform_thresholds
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod
from qcorr_cli.stats.table_fits import fit_tables
from tests.support import (
    assert_not_inflated,
    correlated,
    count_table,
    quantize,
    radiometer_error,
    real_rho_error,
)

CORRECTED = ["mle", "vanvleck", "rq"]
QUADRATURE = np.polynomial.legendre.leggauss(300)


def shares(a, b, rho):
    """Return one table's cell probabilities, for thresholds a of x and b of y."""
    return cell_probabilities(np.array(a)[:, None], np.array(b)[:, None], np.array([rho]))[..., 0]


def draw_tables(random, n, probability, size):
    """Return `size` random tables of n samples, along the last axis."""
    counts = random.multinomial(n, probability.ravel() / probability.sum(), size)
    return counts.T.reshape(*probability.shape, size)


def probabilities_by_scipy(a, b, rho):
    """Return cell probabilities by integrating the conditional distribution."""
    a, b = np.r_[-9, a, 9], np.r_[-np.inf, b, np.inf]
    nodes, weights = QUADRATURE
    x = a[:-1, None] + np.diff(a)[:, None] * (nodes + 1) / 2
    inner = np.diff(stats.norm.cdf((b - rho * x[..., None]) / np.sqrt(1 - rho**2)), axis=-1)
    return np.einsum("ik,ikj->ij", stats.norm.pdf(x) * weights * np.diff(a)[:, None] / 2, inner)


@pytest.mark.parametrize("rho", [-0.995, -0.8, 0, 0.05, 0.25, 0.7, 0.92, 0.93, 0.999])
def test_cell_probabilities(rho):
    a, b = [-1.3, 0, 0.4], [-0.6, 0, 0.4, 2.5]
    assert shares(a, b, rho) == pytest.approx(probabilities_by_scipy(a, b, rho), abs=1e-12)


@pytest.mark.parametrize("rho", [-0.6, 0.2, 0.95])
def test_mle_is_the_joint_maximum(rho):
    table = draw_tables(
        np.random.default_rng(1), 2000, shares([-0.7, 0.2, 1.1], [-1.2, 0, 0.9], rho), 1
    )[..., 0]

    def cost(p):
        return (
            -(table * np.log(probabilities_by_scipy(p[1:4], p[4:], np.tanh(p[0])) + 1e-300)).sum()
            / 2000
        )

    best = optimize.minimize(
        cost, [np.arctanh(rho), -0.7, 0.2, 1.1, -1.2, 0, 0.9], method="BFGS", tol=1e-8
    )
    assert qcorr_cli.estimate_table(table).rho == pytest.approx(np.tanh(best.x[0]), abs=1e-5)


@pytest.mark.parametrize("estimator", CORRECTED)
@pytest.mark.parametrize(
    ("x_bits", "y_bits"), [(1, 1), (1, 2), (2, 2), (3, 3), (2, 8), (4, 4), (6, 5), (8, 8)]
)
def test_exact_tables_give_rho_despite_offsets_and_gains(estimator, x_bits, y_bits):
    a = uniform_thresholds(2**x_bits) * 1.25 - 0.15
    b = uniform_thresholds(2**y_bits) * 0.9 + 0.1
    for rho in (-0.97, 0.0, 0.4, 0.999):
        result = qcorr_cli.estimate_table(np.rint(1e13 * shares(a, b, rho)), estimator=estimator)
        assert result.rho == pytest.approx(rho, abs=3e-6)
        assert result.flags == ()


@pytest.mark.parametrize("sigma", ["fit", "known"])
def test_fifteen_levels_with_zero_at_code_eight(sigma):
    thresholds = (np.arange(1, 15) - 7.5) * 0.3199
    table = np.pad(1e9 * shares(thresholds, thresholds, 0.95), ((1, 0), (1, 0)))
    result = qcorr_cli.estimate_table(table, sigma=sigma, recorded_step=0.3199)
    assert (result.rho, result.threshold_x, result.flags) == (
        pytest.approx(0.95, abs=1e-6),
        pytest.approx(0.3199),
        (),
    )


def test_few_levels_stored_in_more_bits():
    thresholds, table = uniform_thresholds(16), np.zeros((256, 256))
    table[8::16, 8::16] = 1e9 * shares(thresholds, thresholds, 0.9)
    assert qcorr_cli.estimate_table(table).rho == pytest.approx(0.9, abs=1e-6)
    three_levels = np.insert(
        np.insert(1e9 * shares([-0.6, 0.6], [-0.6, 0.6], 0.9), 1, 0, 0), 2, 0, 1
    )
    assert qcorr_cli.estimate_table(three_levels).rho == pytest.approx(0.9, abs=1e-6)


@pytest.mark.parametrize("sigma", ["fit", "known"])
@pytest.mark.parametrize(
    ("bits", "threshold"), [(1, None), (2, None), (2, 0.5), (3, None), (5, None)]
)
def test_requantizing(sigma, bits, threshold):
    thresholds = uniform_thresholds(256)
    result = qcorr_cli.estimate_table(
        1e9 * shares(thresholds, thresholds, 0.8), bits=bits, threshold=threshold, sigma=sigma
    )
    assert result.rho == pytest.approx(0.8, abs=1e-6)
    bound = qcorr_cli.cramer_rao_bound(0.8, 1e9, bits=bits, threshold=threshold, sigma=sigma)
    assert result.rho_crb == pytest.approx(bound, rel=0.01)


@pytest.mark.parametrize("estimator", CORRECTED)
@pytest.mark.parametrize("bits", [1, 2, 4, 8])
@pytest.mark.parametrize("sign", [1, -1])
def test_perfect_correlation(estimator, bits, sign):
    x = np.random.default_rng(0).standard_normal(5000)
    table = count_table(quantize(x, bits), quantize(sign * x, bits), 2**bits, 2**bits)[0]
    result = qcorr_cli.estimate_table(table, estimator=estimator)
    assert (result.rho, result.flags) == (sign, ("boundary",))
    assert 0 < result.rho_err < 1e-4


@pytest.mark.parametrize("sigma", ["fit", "known"])
@pytest.mark.parametrize("estimator", CORRECTED)
@pytest.mark.parametrize("bits", [1, 2, 4])
def test_a_few_dozen_samples(estimator, bits, sigma):
    thresholds = uniform_thresholds(2**bits)
    for rho in (0, 0.6, 0.95):
        fits = fit_tables(
            draw_tables(np.random.default_rng(2), 48, shares(thresholds, thresholds, rho), 300),
            EstimationMethod(estimator, sigma),
        )
        result = fits.solution
        assert result.converged.all()
        assert (np.abs(result.rho) <= 1).all() and (result.variance > 0).all()
        assert result.rho.mean() == pytest.approx(rho, abs=0.04)
        if rho < 0.9:
            assert result.rho.std() / np.sqrt(np.mean(result.variance / 48)) == pytest.approx(
                1, abs=0.2
            )


def test_one_outlier_moves_the_mle_and_is_flagged():
    thresholds = uniform_thresholds(4)
    table = 1e7 * (
        0.9999 * shares(thresholds, thresholds, 0.999) + 1e-4 * shares(thresholds, thresholds, 0)
    )
    mle, van_vleck = (
        qcorr_cli.estimate_table(np.rint(table), estimator=e) for e in ("mle", "vanvleck")
    )
    assert (0.999 - mle.rho, mle.flags) == (pytest.approx(8e-4, rel=0.15), ("misfit",))
    assert (0.999 - van_vleck.rho, van_vleck.flags) == (pytest.approx(1e-5, abs=3e-6), ())


def test_a_slightly_imperfect_sampler_is_not_a_misfit():
    thresholds = uniform_thresholds(4)
    wobbling = shares(thresholds * 0.97, thresholds * 0.97, 0.3) + shares(
        thresholds * 1.03, thresholds * 1.03, 0.3
    )
    assert qcorr_cli.estimate_table(1e12 * wobbling).flags == ()


@pytest.mark.parametrize("sigma", ["fit", "known"])
@pytest.mark.parametrize(
    ("step", "rho"), [(0.0296, 0.1), (0.0296, 0.99), (0.027, 0.9), (0.12, 0.99), (0.4, 0.9)]
)
def test_many_bit_approximation_is_within_a_tenth_of_an_error(monkeypatch, sigma, step, rho):
    thresholds, method = (
        uniform_thresholds(256, step),
        EstimationMethod(sigma=sigma, recorded_step=step),
    )
    tables = draw_tables(np.random.default_rng(3), 10**6, shares(thresholds, thresholds, rho), 4)
    quick = fit_tables(tables, method).solution
    monkeypatch.setattr(many_bit_solver, "applies", lambda batch: batch.n < 0)
    exact = fit_tables(tables, method).solution
    assert 0 < np.sqrt(np.mean((quick.rho - exact.rho) ** 2 / exact.bound) * 10**6) < 0.1
    assert quick.bound == pytest.approx(exact.bound, rel=0.02)
    assert_not_inflated(np.sqrt(exact.bound), real_rho_error(1, rho, bits=8))


def test_compiled_fit_equals_numpy():
    random = np.random.default_rng(4)
    tables = []
    for _ in range(600):
        a, b = (
            uniform_thresholds(4) * random.uniform(0.4, 2) + random.normal(0, 0.2) for _ in "ab"
        )
        probability = shares(a, b, np.tanh(random.normal(0, 2))) + random.choice([0, 0, 1e-4])
        tables.append(draw_tables(random, int(10 ** random.uniform(1.3, 8)), probability, 1))
    tables = np.concatenate(tables, axis=-1)
    plain, compiled = (
        fit_tables(tables, EstimationMethod(), n_influences=600, compiled=c).solution
        for c in (False, True)
    )
    assert (plain.rho != compiled.rho).any()
    assert np.median(np.abs(compiled.rho - plain.rho)) < 1e-14
    error = np.sqrt(plain.variance / tables.sum((0, 1)))
    # The worst tables have a few dozen samples, or thresholds far from the best ones.
    of_signs = radiometer_error(tables.sum((0, 1)), bits=1)
    assert_not_inflated(error, of_signs, margin=3.5)
    assert_not_inflated(np.quantile(error / of_signs, 0.95), 1, margin=1)
    assert (np.abs(compiled.rho - plain.rho) < 0.05 * error).all()  # where the steps stop
    # The misfit is a shift in ρ, then that shift in standard errors: as uncertain as ρ is.
    assert (np.abs(compiled.misfit - plain.misfit)[0] < 0.05 * error).all()
    assert compiled.misfit[1] == pytest.approx(plain.misfit[1], rel=1e-3, abs=0.05)
    for name in ("variance", "bound"):
        assert getattr(compiled, name) == pytest.approx(getattr(plain, name), rel=1e-3, abs=1e-6)
    assert compiled.influence * (tables > 0) == pytest.approx(
        plain.influence * (tables > 0), rel=1e-3, abs=1e-6
    )


def test_cubic_root_is_the_likeliest():
    random, grid = np.random.default_rng(5), np.linspace(-1, 1, 20001)[1:-1, None]
    x, y = random.standard_normal((2, 2, 200)) * random.uniform(0.1, 1.5, 200)
    product, power = (x * y).mean(0), (x * x + y * y).mean(0)
    likelihood = -np.log(1 - grid**2) - (power - 2 * grid * product) / (1 - grid**2)
    assert (power < 1).any()
    assert moment_estimators.cubic_root(product, power) == pytest.approx(
        grid[likelihood.argmax(0), 0], abs=2e-4
    )


def test_uncorrected_estimators_follow_their_definitions():
    x, y = quantize(correlated(np.random.default_rng(6), 50000, 0.8), 2)[:, 0]
    weights = np.array([-3.3359, -1, 1, 3.3359])
    pearson = qcorr_cli.estimate(x, y, estimator="pearson")
    assert pearson.rho == pytest.approx(np.corrcoef(weights[x], weights[y])[0, 1], abs=1e-5)
    covariance = qcorr_cli.estimate(x, y, estimator="covariance", sigma="known")
    outer = 2 * stats.norm.sf(0.9815)
    assert covariance.rho == pytest.approx(
        (weights[x] * weights[y]).mean() / (1 + outer * (3.3359**2 - 1)), abs=1e-5
    )
    assert pearson.flags == covariance.flags == ("biased",)
