"""Compare qcorr with values computed independently of it, and with the paper's closed forms."""

import numpy as np
import pytest
from baseband.data import SAMPLE_VDIF

import qcorr_cli
from qcorr_cli.stats import normal, theoretical_noise
from qcorr_cli.stats.ideal_quantizer import OPTIMAL_STEP, centroids, efficiency, uniform_thresholds
from tests.support import VGOS, count, needs_vgos

RHOS = np.array([0, 0.5, 0.8, 0.9, 0.99])
SAMPLE_COUNTS = [
    [
        [1355, 2360, 2163, 1046],
        [2268, 4396, 4152, 2228],
        [2070, 4255, 4310, 2393],
        [1002, 2224, 2399, 1379],
    ],
    [
        [1655, 2403, 1971, 830],
        [2392, 4463, 4157, 2102],
        [2025, 4117, 4437, 2467],
        [855, 2001, 2487, 1638],
    ],
]


@pytest.mark.parametrize(
    ("estimator", "fitted", "expected"),
    [
        ("vanvleck", False, [1.28396, 1.20012, 1.1237, 1.0144, 0.148365]),
        ("vanvleck", True, [1.28396, 0.77913, 0.229537, 0.0913524, 0.00380022]),
        ("mle", False, [1.28396, 0.69621, 0.184099, 0.0736452, 0.00356267]),
        ("mle", True, [1.28396, 0.777711, 0.228759, 0.0881592, 0.00371171]),
        ("rq", False, [1.28396, 0.697569, 0.187878, 0.0787919, 0.00365985]),
    ],
)
def test_two_bit_variances(estimator, fitted, expected):
    variance = theoretical_noise.quantized_noise(estimator, RHOS, uniform_thresholds(4), fitted)[1]
    assert variance == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("bits", "known", "fit"),
    [
        (1, [2.4674, 1.31412, 0.230568], [2.4674, 1.31412, 0.230568]),
        (2, [1.28417, 0.509367, 0.0750098], [1.28417, 0.592989, 0.0892929]),
        (3, [1.08003, 0.361326, 0.0321503], [1.08003, 0.460424, 0.0487134]),
        (4, [1.03115, 0.325885, 0.0237391], [1.03115, 0.429246, 0.0403599]),
    ],
)
def test_bounds_of_figure_three(bits, known, fit):
    for sigma, expected in (("known", known), ("fit", fit)):
        bound = qcorr_cli.cramer_rao_bound(
            [0, 0.6, 0.9], bits=bits, threshold=4 / 2**bits, sigma=sigma
        )
        assert bound**2 == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("thresholds", "weights", "free", "step", "uniform"),
    [
        ([0.0], [1.0], 0.63662, None, 0.63662),
        ([0.0, 0.9816], [1.0, 3.33588], 0.882518, 0.981599, 0.882518),
        (
            [0.0, 0.50055, 1.04996, 1.74793],
            [1.0, 3.08455, 5.48324, 8.78008],
            0.965452,
            0.564581,
            0.964189,
        ),
        (
            [0.0, 0.25822, 0.5224, 0.79955, 1.09929, 1.43714, 1.84353, 2.4008],
            [1.0, 3.0223, 5.11514, 7.33938, 9.78411, 12.6021, 16.11447, 21.28267],
            0.990499,
            0.319908,
            0.989208,
        ),
    ],
)
def test_optimal_quantizers(thresholds, weights, free, step, uniform):
    half = len(weights)
    result = theoretical_noise.best_free_thresholds(2 * half)
    assert result[half - 1 :] == pytest.approx(thresholds, abs=2e-5)
    assert centroids(result)[half:] / centroids(result)[half] == pytest.approx(weights, rel=2e-5)
    assert efficiency(result) == pytest.approx(free, abs=1e-6)
    assert efficiency(uniform_thresholds(2 * half, step)) == pytest.approx(uniform, abs=1e-6)
    if step:
        assert theoretical_noise.best_uniform_step(2 * half) == pytest.approx(step, abs=2e-6)


@pytest.mark.parametrize("bits", range(2, 9))
def test_the_nominal_steps_are_the_optima(bits):
    assert OPTIMAL_STEP[bits] == pytest.approx(
        theoretical_noise.best_uniform_step(2**bits), rel=2e-4
    )


def test_best_step_shrinks_with_rho():
    assert [round(theoretical_noise.best_uniform_step(4, rho), 2) for rho in (0.9, 0.99)] == [
        0.71,
        0.30,
    ]


def test_far_corner_log_probability():
    x_range = np.array([[0.9815] * 4, [normal.FAR] * 4])
    result = normal.log_rectangle(x_range, -x_range[::-1], np.array([0.9, 0.99, 0.999, 0.9999]))
    assert result == pytest.approx(
        [-15.344928098, -105.40190046, -975.8522915, -9649.3852454], rel=1e-9
    )


def test_sample_vdif_counts():
    assert count(SAMPLE_VDIF)[0, :2, 0].tolist() == SAMPLE_COUNTS


@pytest.mark.parametrize(
    ("estimator", "sigma", "expected"),
    [
        ("mle", "fit", [0.065301, 0.150611]),
        ("mle", "known", [0.062581, 0.143926]),
        ("vanvleck", "fit", [0.065316, 0.150491]),
        ("vanvleck", "known", [0.06832, 0.157954]),
    ],
)
def test_sample_vdif_estimates(qcorr, estimator, sigma, expected):
    rows = qcorr("correlate", SAMPLE_VDIF, f"--bits 2 --estimator {estimator} --sigma {sigma}").rows
    assert rows[["x", "y", "n"]].to_numpy().tolist() == [[i, i + 1, 40000] for i in (0, 2, 4, 6)]
    assert rows.rho[:2].tolist() == pytest.approx(expected, abs=2e-6)


def test_sample_vdif_coloured_pair_has_a_larger_error(qcorr):
    rows = qcorr("correlate", SAMPLE_VDIF).rows
    assert (rows.rho_err / rows.rho_crb).tolist() == pytest.approx([1, 1, 1.6, 1], abs=0.07)


@needs_vgos
def test_vgos(qcorr):
    row = qcorr("correlate", VGOS / "vgos_k2.vdif", "--pairs 32:40").rows.iloc[0]
    assert row.n == 97280
    assert (row.rho, row.rho_imag) == pytest.approx((0.24458, 0.21729), abs=5e-4)


def test_three_sample_example():
    x, y = [0.998, 1.712, -0.992], [1.01, 2.01, -0.980]
    assert qcorr_cli.estimate(x, y, estimator="covariance").rho == pytest.approx(1.81, abs=0.005)
    assert qcorr_cli.estimate(x, y, estimator="pearson").rho == pytest.approx(0.997, abs=0.001)


def test_one_bit_closed_forms():
    bound = qcorr_cli.cramer_rao_bound(RHOS, bits=1) ** 2
    assert bound == pytest.approx((np.pi**2 / 4 - np.arcsin(RHOS) ** 2) * (1 - RHOS**2))
    table = [[431, 62], [77, 430]]
    for estimator in ("mle", "vanvleck"):
        result = qcorr_cli.estimate_table(table, estimator=estimator, sigma="known").rho
        assert result == pytest.approx(np.sin(np.pi / 2 * 0.722), abs=1e-7)
    fitted = [qcorr_cli.estimate_table(table, estimator=name).rho for name in ("mle", "vanvleck")]
    assert fitted[0] == pytest.approx(fitted[1], abs=1e-6)


@pytest.mark.parametrize(
    ("estimator", "fitted", "form"),
    [
        ("covariance", False, lambda r: 1 + r**2),
        ("pearson", True, lambda r: (1 - r**2) ** 2),
        ("rq", False, lambda r: (1 - r**2) ** 2 / (1 + r**2)),
    ],
)
def test_fine_quantizers_tend_to_the_unquantized_forms(estimator, fitted, form):
    rho = RHOS[:4]
    assert theoretical_noise.unquantized_noise(estimator, rho, fitted)[1] == pytest.approx(
        form(rho)
    )
    fine = theoretical_noise.quantized_noise(estimator, rho, uniform_thresholds(256, 0.04), fitted)[
        1
    ]
    assert fine == pytest.approx(form(rho), rel=5e-3)


def test_small_rho_factor_and_what_a_constant_factor_costs():
    from math import erf, exp, pi

    inner, edge, n = erf(0.9815 / 2**0.5), exp(-(0.9815**2) / 2), 3.3359
    factor = pi * (inner + n**2 * (1 - inner)) / (2 * ((n - 1) * edge + 1) ** 2)
    rho = np.array([1e-4, 0.5, 0.9, 0.99])
    product = (
        rho + theoretical_noise.quantized_noise("covariance", rho, uniform_thresholds(4), False)[0]
    )
    assert product[0] * factor == pytest.approx(rho[0], rel=1e-6)
    assert (product * factor / rho - 1)[1:] == pytest.approx([0.008, 0.03, 0.08], rel=0.1)


def test_many_bit_bias():
    rho = np.array([0.3, 0.8])
    bias = theoretical_noise.quantized_noise("pearson", rho, uniform_thresholds(64, 0.2), True)[0]
    assert bias == pytest.approx(-(0.2**2) / 12 * rho, rel=0.01)
