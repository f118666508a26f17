"""Make fringe pages from synthetic arrays, with no search."""

from dataclasses import replace

import numpy as np

from qcorr_cli.output.plot_data import (
    FringeChannel,
    FringeFit,
    FringePage,
    FringePlane,
    SamplerHealth,
)
from tests.support import noise

ERROR = 0.0012
DELAY, RATE = 4.29e-6, 120.0
CLOCK = "clock_early = 2023y078d21h00m00s : 4.29 usec : 2023y078d21h00m00s : 0;"


def make_page(n_channels, snr, n_points=32, **changes):
    """Return a page on which channel k has a phase of 40° + k°, with a fringe at DELAY and RATE."""
    random = np.random.default_rng(0)
    freqs = (np.arange(n_points) + 0.5) * 16e6 / n_points
    shape = np.sin(np.pi * freqs / 16e6) ** 0.3
    channels = []
    for k in range(n_channels):
        rho = snr * ERROR * np.exp(1j * np.radians(40 + k))
        cross = rho + ERROR * n_points**0.5 * noise(random, n_points, True)
        powers = [shape * (1 + tilt * (freqs / 16e6 - 0.5)) for tilt in (0.4, -0.6)]
        channels.append(
            FringeChannel(
                f"CH{k + 1:02} {'RL'[k % 2] * 2}",
                abs(cross.mean()),
                ERROR,
                np.angle(cross.mean(), deg=True),
                abs(cross.mean()) / ERROR,
                "" if snr else "no_fringe",
                (SamplerHealth(0.98, 0.327), SamplerHealth(0.9, 0.368)),
                freqs,
                cross,
                *(power / power.mean() for power in powers),
                (4900e6 + k // 4 * 32e6) * (-1 if k % 4 < 2 else 1),
            )
        )
    delays, rates = DELAY + np.arange(-70, 90) / 64e6, RATE + np.arange(-60, 55) * 10.0
    peak = snr * np.sinc((rates[:, None] - RATE) * 0.025) * np.sinc((delays - DELAY) * 16e6)
    plane = np.abs(peak + noise(random, peak.shape, True))
    best = plane.max()
    page = FringePage(
        ("Fd", "Hn"),
        "3C84",
        "2023-03-19T21:00:00",
        0.025,
        FringeFit(
            DELAY,
            1.3e-10,
            RATE,
            0.084,
            best * ERROR,
            ERROR,
            best,
            0.4 * np.exp(-(snr**2) / 4),
        ),
        snr > 0,
        False,
        FringePlane(delays, rates, plane, "CH01 RR"),
        channels,
        (np.arange(25) + 0.5) * 1e-3,
        snr * ERROR * np.exp(1j * np.radians(40)) + 5 * ERROR * noise(random, 25, True),
        ("The clock of Hn is 4.29 us early. In $CLOCK, give Hn:", CLOCK) if snr else (),
    )
    return replace(page, **changes)


def with_a_dead_input(page, number):
    """Return the page with input y of channel `number` dead."""
    channels = list(page.channels)
    empty = np.empty(0)
    channels[number] = FringeChannel(
        channels[number].label,
        *[np.nan] * 4,
        "dead",
        (SamplerHealth(0.98, 0.327), SamplerHealth(verdict="dead")),
        *[empty] * 4,
    )
    return replace(page, channels=channels)
