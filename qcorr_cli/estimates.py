"""Define the estimates of a batch of integrations: the values, and the evidence for flags."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ComplexArray, RealArray, any_along_last

SIGNIFICANT_SIGMAS = 5.0
"""The standard errors that a test must reach, so that clean data are seldom flagged."""


@dataclass(frozen=True)
class RhoShift:
    """How far other ways of estimating would move ρ.

    Both arrays are (n_bins, n_pairs, n_tests), and are 0 where the shift is within the tolerance
    for signals that are not quite Gaussian.
    """

    in_errors: RealArray
    """The shift in units of ρ's error bar."""
    significance: RealArray
    """The shift in units of its own standard error."""

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "RhoShift":
        """Return a shift of zero for (n_bins, n_pairs) estimates."""
        return cls(np.zeros((*shape, 1)), np.zeros((*shape, 1)))

    @property
    def moves_rho(self) -> BoolArray:
        """True where any test moves ρ both significantly and by more than its error bar."""
        return any_along_last((self.significance > SIGNIFICANT_SIGMAS) & (self.in_errors > 1))


@dataclass(frozen=True)
class Estimates:
    """The estimates of some bins and pairs.

    Every array is (n_bins, n_pairs), and some have a last axis for Re and Im, or for x and y.
    """

    n: RealArray
    """The number of samples that are valid in both inputs."""
    rho: RealArray
    """The real and imaginary parts of ρ, with NaN where there is no value."""
    error: RealArray
    """The standard errors of the real and imaginary parts."""
    bound: RealArray
    """The Cramér–Rao bound on the standard error of the real part."""
    steps: RealArray
    """The steps between the thresholds of x and of y, in σ."""
    serial: RealArray
    """The factor by which dependence between samples raises a variance, which is at least 1."""
    min_samples: RealArray
    """The fewest samples for which the error bar can be trusted."""
    dead: BoolArray
    """True where either input is dead."""
    boundary: BoolArray
    """True where the estimate lies at ±1."""
    converged: BoolArray
    """True where the fit converged."""
    level_fault: RealArray
    """The significance of the worst of `level_faults`, were the samples independent."""
    bias: RealArray
    """The amount that quantization adds to each part of an uncorrected estimate."""
    level_mismatch: RhoShift
    """The shift from measuring the sampler's levels instead of assuming them."""
    misfit: RhoShift
    """The shift between estimators that agree on Gaussian noise."""
    is_misfit: BoolArray
    """True where the samples are not Gaussian, and no other flag explains why."""
    is_unsteady: BoolArray
    """True where changing power moves ρ."""
    is_roughly_corrected: BoolArray
    """True where unequal rates allow only a linear correction, and that is not good enough."""
    has_tones: BoolArray
    """True where lines that both inputs have, or what their removal left, move ρ."""
    n_missing: RealArray
    """The number of samples lost from the bin's whole integration."""
    n_stuck: RealArray
    """The number of samples in blocks in which either input was stuck."""

    @property
    def complex_rho(self) -> ComplexArray:
        """The estimate as a complex number, with 0 for a part that has no value."""
        return np.nan_to_num(self.rho) @ np.array([1, 1j])


@dataclass(frozen=True)
class ErrorModel:
    """What a correlator's estimator knows of its noise, which the checks need too."""

    colour: RealArray
    """The factor by which the bandpasses raise the variance of a weak ρ, (n_pairs,). It is ≥ 1."""
    white_variance: RealArray
    """The variances of Re ρ and Im ρ if the samples were independent, (n_bins, n_pairs, 2)."""
    class_factor: RealArray | float
    """The factor that the variances of classes of power still lack, for dependent samples."""
    unweighted_rho: RealArray
    """The ρ that the checks rest on: corrected, with σ fitted, and not weighted by power."""
