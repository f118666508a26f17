"""What has been measured of some rows: the values, and the evidence that their judge weighs."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import BoolArray, ComplexArray, RealArray


@dataclass(frozen=True)
class Shift:
    """How far another way of estimating would move ρ: (n_keys, n_pairs, n_tests).

    Both are 0 where the shift is within the tolerance for signals that are not quite Gaussian.
    """

    in_errors: RealArray
    """In the row's error bars."""
    significance: RealArray
    """In standard errors of the shift itself."""

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Shift":
        return cls(np.zeros((*shape, 1)), np.zeros((*shape, 1)))


@dataclass(frozen=True)
class Estimates:
    """Each is (n_keys, n_pairs), or has a last axis for Re and Im, or for x and y."""

    n: RealArray
    rho: RealArray
    """NaN where there is no value."""
    error: RealArray
    bound: RealArray
    steps: RealArray
    serial: RealArray
    """What dependence between samples does to a variance; at least 1."""
    fewest: RealArray
    """The samples that the error bar needs."""
    dead: BoolArray
    boundary: BoolArray
    converged: BoolArray
    level_fault: RealArray
    """The worst of `sampler.level_faults`, for independent samples."""
    bias: RealArray
    """What quantization adds to an uncorrected estimator."""
    mismatch: Shift
    """From measuring the levels instead of assuming them."""
    misfit: Shift
    """From estimators that agree on Gaussian noise."""
    unsteady: Shift
    """From weighting stretches by their power."""
    common_bursts: RealArray
    """The significance of loud samples that the inputs share, where `misfit` hints at them."""
    by_saturation: RealArray
    """How far the bursts in the preview would move ρ, in error bars of a weak ρ."""
    by_lines: RealArray
    """How far taking out the lines that both inputs have would move ρ, in error bars."""
    n_missing: RealArray
    n_stuck: RealArray

    @property
    def complex_rho(self) -> ComplexArray:
        """0 for no value."""
        return np.nan_to_num(self.rho) @ np.array([1, 1j])
