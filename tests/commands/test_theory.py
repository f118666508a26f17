"""Test the rows and figures of `qcorr theory`, and its refusal of bad options."""

from pathlib import Path

import numpy as np
import pytest

from tests.support import correlated, quantize


def test_theory_commands(qcorr):
    noise = qcorr("theory noise --rho 0.9 --sigma known").rows.set_index("estimator")
    assert (noise.n_variance.vanvleck / noise.n_variance.mle, noise.bias.mle) == (
        pytest.approx(13.8, abs=0.05),
        0,
    )
    listed = qcorr("theory noise --rho 0.9 --sigma known --thresholds -0.9815,0,0.9815").rows
    assert listed.n_variance.tolist() == pytest.approx(noise.n_variance.tolist())
    ideal = qcorr("theory noise --unquantized --rho 0.5 --estimator pearson --sigma fit").rows
    assert ideal.n_variance.tolist() == [0.5625]
    best = qcorr("theory quantizer --bits 2 --rho 0,0.9").rows.query("level == 1")
    assert best.threshold.tolist() == pytest.approx([0.9816, 0.9816, 0.71], abs=1e-3)
    assert qcorr("theory figures -o f --trials 20").code == 0
    assert [path.read_bytes()[:4] for path in Path("f").iterdir()] == [b"\x89PNG"] * 3


def test_theory_table(qcorr):
    one_bit = qcorr("theory table --bits 1 --samples 6").rows
    assert one_bit.rho.tolist() == pytest.approx(
        np.sin(np.pi / 2 * (one_bit.n_0_0 - one_bit.n_0_1) / 6).tolist(), abs=1e-6
    )
    table = qcorr("theory table --samples 5").rows
    assert len(table) == 252
    # Look simulated partitions up in the table, and compare with its exact bias and noise.
    x, y = quantize(correlated(np.random.default_rng(0), 500_000, 0.6), 2)[:, 0].astype(int)
    classes = np.min([4 * x + y, 4 * y + x, 15 - 4 * x - y, 15 - 4 * y - x], axis=0).reshape(-1, 5)
    class_counts = {f"n_{c // 4}_{c % 4}": (classes == c).sum(axis=1) for c in np.unique(classes)}
    estimates = type(table)(class_counts).merge(table).rho
    exact = qcorr("theory table --samples 5 --rho 0.6").rows.iloc[0]
    assert (estimates.mean() - 0.6, 5 * estimates.var()) == pytest.approx(
        (exact.bias, exact.n_variance), rel=0.07
    )
    qcorr("theory table --samples 200").refused(2, "2,872,408,791")


@pytest.mark.parametrize(
    "words",
    [
        "noise --rho 1",
        "noise --rho 0.1j",
        "noise --thresholds 1,0",
        "noise --thresholds nan",
        "noise --thresholds 0,8",
        "table --samples 0",
        "figures --trials 1",
    ],
)
def test_bad_options(qcorr, words):
    qcorr("theory", words).refused(2, words.split()[1])
