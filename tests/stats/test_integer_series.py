"""Test `estimate` on integers of any σ and offset, alone and beside other kinds of series."""

import numpy as np
import pytest

from qcorr_cli import QcorrError, estimate
from tests.support import assert_not_inflated, correlated, radiometer_error, real_rho_error


def sampled(values, kind, offset):
    """Return the values as a sampler stores them. `kind` is a name, or σ in whole steps."""
    if kind == "float":
        return values
    if kind == "two bits":
        return np.array([-3.3359, -1, 1, 3.3359])[np.digitize(values, [-0.98, 0, 0.98])]
    if kind == "signs":
        return values > 0
    rounded = np.round(values * kind + offset)
    return rounded if np.iscomplexobj(values) else rounded.astype(np.int16)


def pair(x_kind, y_kind, rho, n=20000, seed=0):
    x, y = correlated(np.random.default_rng(seed), n, rho, isinstance(rho, complex))
    return sampled(x, x_kind, 1000.3), sampled(y, y_kind, -77)


@pytest.mark.parametrize("options", [{}, {"bits": 2}, {"bits": 4}, {"estimator": "rq"}], ids=str)
@pytest.mark.parametrize(
    ("x_kind", "y_kind", "rho"),
    [
        (28, 40, 0.999),
        (40, 50, -0.999),
        (5, 1000, 0.99),
        (1, 2, 0.9),
        (300, "two bits", 0.9),
        ("signs", 300, 0.9),
        ("two bits", "float", 0.9),
        (40, "float", 0.999),
        (3, 400, 0.5 + 0.3j),
        (60, 400, 0.5 + 0.3j),
    ],
)
def test_any_two_kinds_give_the_true_rho(x_kind, y_kind, rho, options):
    result = estimate(*pair(x_kind, y_kind, rho), **options)
    assert abs(result.rho - rho.real) < 3 * result.rho_err < 0.02 and result.flags == ()
    # The coarser series sets the efficiency. Whole steps of a σ lose less than 2 bits do.
    coarse = {"signs": 1, "two bits": 2, 1: 2}
    bits = min(options.get("bits", 8), coarse.get(x_kind, 8), coarse.get(y_kind, 8))
    if not rho.imag:
        assert_not_inflated(result.rho_err, real_rho_error(result.n, rho, bits))
    else:
        expected = radiometer_error(result.n, rho, bits, is_complex=True)
        assert_not_inflated([result.rho_err, result.rho_imag_err], expected)
        assert abs(result.rho_imag - rho.imag) < 3 * result.rho_imag_err


@pytest.mark.parametrize("n", [8, 20, 300, 20000])
def test_sigmas_of_28_and_40_at_any_length(n):
    for seed in range(3):
        x, y = pair(28, 40, 0.5, n, seed)
        result = estimate(x, y)
        assert abs(result.rho - np.corrcoef(x, y)[0, 1]) < result.rho_err * (0.1 if n > 20 else 1)
        assert_not_inflated(result.rho_err, radiometer_error(n, np.corrcoef(x, y)[0, 1], bits=8))


def test_pearson_keeps_the_rounding_and_says_so():
    x, y = pair(40, 50, 0.999)
    result = estimate(x, y, estimator="pearson")
    assert result.rho == pytest.approx(np.corrcoef(x, y)[0, 1], abs=1e-12)
    assert result.flags == ("biased",)
    assert estimate(x, x).rho == 1


@pytest.mark.parametrize("sigmas", [(5, 10), (5, 60), (50, 60)])
def test_storage_changes_nothing(sigmas):
    x, y = (side.astype(np.int64) for side in pair(*sigmas, 0.9))
    expected = estimate(x, y).rho
    unsigned = (y + 2000).astype(np.uint64) + np.uint64(2**63 - 2000)
    for stored in ((x + 2**60, unsigned), (16 * x, 256 * y), (x.astype("f4"), y * 1.0)):
        assert estimate(*stored).rho == pytest.approx(expected, abs=1e-12)


def test_only_a_clipped_series_is_off_centre():
    assert not any(estimate(*pair(10, 20, 0.5, seed=seed)).flags for seed in range(12))
    x, y = pair(4, 4, 0.5)
    assert estimate(x.clip(989, 1004), y).flags == ("levels",)


def test_what_is_refused():
    x, y = pair(5, 1000, 0.5)
    with pytest.raises(QcorrError, match="no nominal σ"):
        estimate(x, y, sigma="known")
    with pytest.raises(QcorrError, match="8 or fewer"):
        estimate(x, y, bits=9)
    with pytest.raises(QcorrError, match="unevenly"):
        estimate(np.array([-10, -6, -3, -1, 1, 3, 6, 10])[x % 8], y)
