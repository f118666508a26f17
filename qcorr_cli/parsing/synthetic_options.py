"""The options of `simulate` and `theory`, which read no recording. Values are as typed."""

from dataclasses import dataclass

from qcorr_cli.parsing.options import (
    BAND_ZEROS,
    ESTIMATORS,
    SIGMA_MODES,
    Manners,
    Options,
    option,
)

# `option` wraps `dataclasses.field`.
# ruff: noqa: RUF009


@dataclass(frozen=True)
class Simulating(Options):
    panel = "Signal and sampler"

    rho: str = option("0.5", "RHO,…", "One for all channels, or one each; 0.3+0.2j has a phase.")
    channels: int | None = option(
        None, "N", "Correlated pairs; by default one per --rho.", least=1, most=32768
    )
    duration: str = option("10ms", "T", "Rounded up to whole frames.")
    start: str | None = option(None, "UTC", "By default that of the first scan, or 2024-01-01.")
    seed: int = option(0, "N", "The same seed gives the same bytes.", least=0, most=2**63)
    bandpass: str | None = option(None, "LOW:HIGH", "Pass only this band, as 2MHz:6MHz.")
    recorded_step: float | None = option(
        None, "V", "The sampler's step in σ; by default the best.", least=1e-3, most=10
    )
    offset: float = option(0.0, "V", "The signal's mean, in σ.", least=-10, most=10)


@dataclass(frozen=True)
class Extras(Options):
    panel = "Added to both inputs; POWER is relative to the steady noise"

    tone: list[str] | None = option(None, "HZ[:POWER]", "A tone; by default of power 0.01.")
    comb: str | None = option(
        None,
        "SPACING[:POWER[:OFFSET]]",
        "Phase-cal tones across the band, at OFFSET plus multiples of SPACING; by default of "
        "power 0.01 in all.",
    )
    pulse: list[str] | None = option(
        None,
        "PERIOD:DUTY:POWER[:RHO]",
        "A pulsar or noise diode: more noise, from phase 0 of --fold to phase DUTY. It follows "
        "the delay. RHO is its own correlation; by default 1.",
    )
    burst: list[str] | None = option(
        None,
        "PERIOD:LENGTH:POWER[:HZ]",
        "Interference, the same in both inputs and with no delay: noise, or a carrier at HZ as "
        "from a radar.",
    )


@dataclass(frozen=True)
class Framing(Options):
    panel = "Layout"

    format: list[str] | None = option(
        None, "STRING", "A DiFX string, which settles all but --threads. Twice: one per recording."
    )
    bits: int | None = option(None, "B", "1, 2, 4 or 8; 2 by default.", least=1, most=8)
    sample_rate: str | None = option(None, "HZ", "32MHz by default.")
    threads: int = option(1, "N", "VDIF threads that share the streams.", least=1, most=1024)
    complex: bool = option(False, "", "Complex samples.")
    band_zero: str | None = option(
        None, "WHERE", "Of a complex band: edge, or by default centre.", choices=BAND_ZEROS
    )


@dataclass(frozen=True)
class Ideal(Options):
    panel = "Quantizer and signal"

    bits: int = option(2, "B", "Bits per sample.", least=1, most=8)
    threshold: float | None = option(
        None, "V", "The step in σ; by default the best.", least=1e-3, most=10
    )
    rho: str | None = option(None, "RHO,…", "The true correlations.")


@dataclass(frozen=True)
class NoiseCases(Options):
    panel = Ideal.panel

    thresholds: str | None = option(None, "V,…", "Any rising thresholds in σ, instead of --bits.")
    unquantized: bool = option(False, "", "No quantizer at all.")
    estimator: str | None = option(None, "NAME", "Only this one.", choices=ESTIMATORS)
    sigma: str | None = option(None, "MODE", "Only fit, or only known.", choices=SIGMA_MODES)


@dataclass(frozen=True)
class Designing(Options):
    panel = Ideal.panel

    bits: int | None = option(None, "B", "1 to 4 by default.", least=1, most=8)
    rho: str = option("0", "RHO,…", "The correlations to suit.")
    sigma: str = option("fit", "MODE", "fit or known.", choices=SIGMA_MODES)


@dataclass(frozen=True)
class Partitioning(Options):
    panel = Ideal.panel

    samples: int = option(8, "N", "Per partition.", least=1, most=10**9)


@dataclass(frozen=True)
class Figures(Options):
    panel = Manners.panel

    output: str = option(".", "DIR", "For figure1.png to figure3.png.", short="-o")
    seed: int = option(0, "N", "Of the simulated points.", least=0, most=2**63)
    trials: int = option(1000, "N", "Per point.", least=10, most=10**5)
