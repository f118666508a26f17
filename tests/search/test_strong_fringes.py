"""Test that a search gives the same rows from a sample of an integration as from all of it."""

import numpy as np
import pytest

from qcorr_cli.search import fringe_search, strong_fringe_shortcut
from tests.sky import RATE, baseline
from tests.support import write_pair

pytestmark = pytest.mark.xdist_group("strong")

N = 1_024_000
WINDOW = "--max-delay 10us"
VALUES = {"delay": "delay_err", "fringe_rate": "fringe_rate_err", "amp": "amp_err"}


@pytest.fixture
def both_ways(qcorr, tmp_path, monkeypatch):
    """Search with and without the shortcut, compare the rows, and list the pairs searched whole."""

    def search(x, y, options=""):
        paths, searched = write_pair(tmp_path, x, y), []
        search_plane = fringe_search.FringeSearcher.search_plane

        def spy(self, integration, pairs, runner):
            # A second look at a part, or at one channel of a combined search, does not count.
            is_whole = len(integration.positions) > 0.999 * N
            searched.extend(
                pairs * (is_whole and integration.is_combined == ("combine" in options))
            )
            return search_plane(self, integration, pairs, runner)

        with monkeypatch.context() as patch:
            patch.setattr(fringe_search.FringeSearcher, "search_plane", spy)
            rows = qcorr("fringe", *paths, WINDOW, options).rows
        with monkeypatch.context() as patch:
            patch.setattr(strong_fringe_shortcut, "_MAX_BLOCK_SHARE", 0)
            full = qcorr("fringe", *paths, WINDOW, options).rows
        assert rows["flags"].tolist() == full["flags"].tolist()
        assert np.abs(rows.n - full.n).max() <= 1
        for value, error in VALUES.items():
            assert (np.abs(rows[value] - full[value]) < 0.2 * full[error]).all(), value
            assert rows[error].tolist() == pytest.approx(full[error].tolist(), rel=0.1), error
        return rows, searched

    return search


@pytest.mark.parametrize(
    ("rho", "model", "options"),
    [
        (0.1, {"delay": 3.21e-6, "fringe": 310.0}, ""),
        (0.9, {"delay": -7.77e-6, "fringe": -1500.0}, ""),
        (0.3, {"delay": 1e-6, "fringe": 9000.0}, "--max-rate 12kHz"),
        (0.3, {"delay": 2.02e-6, "fringe": 50_200.0}, "--fringe-rate 50kHz"),
        (0.3, {"delay": 1.11e-6, "fringe": 100.0, "is_complex": True}, "--band-zero centre"),
    ],
    ids=str,
)
def test_a_strong_fringe_needs_no_whole_plane(both_ways, rho, model, options):
    rows, searched = both_ways(*baseline(1, N, rho, **model), options)
    assert (searched, rows["flags"][0]) == ([], "")
    assert rows.delay[0] == pytest.approx(model["delay"], abs=4 * rows.delay_err[0])
    assert rows.fringe_rate[0] == pytest.approx(model["fringe"], abs=4 * rows.fringe_rate_err[0])


@pytest.mark.parametrize("combine", ["", "--combine"])
def test_only_the_faint_channels_need_it(both_ways, combine):
    channels = [baseline(k, N, rho, delay=2e-6, fringe=200.0) for k, rho in enumerate([0.3, 0.012])]
    rows, searched = both_ways(*np.swapaxes(channels, 0, 1), combine)
    assert searched == ([] if combine else [1])
    assert (np.abs(rows.delay - 2e-6) < 4 * rows.delay_err).all()


@pytest.mark.parametrize(
    ("first", "later", "share"),
    [
        ({"rho": 0.3, "delay": 1e-6}, {"rho": 0.3, "delay": -4e-6}, 0.4),
        ({"rho": 0.3, "delay": 1e-6}, {"rho": 0.3, "delay": 1.07e-6}, 0.6),
        ({"rho": 0.8, "delay": 1e-6}, {"rho": 0.15, "delay": 6e-6}, 0.1),
        ({"rho": 0.5, "fringe": 400.0}, {"rho": 0.3, "fringe": -700.0}, 0.3),
        ({"rho": 0.0}, {"rho": 0.4, "delay": 3e-6}, 0.8),
    ],
    ids=["a jump", "a small jump", "a brief strong source", "another rate", "a late source"],
)
def test_a_fringe_that_changes_gets_the_whole_plane(both_ways, first, later, share):
    early, late = (np.array(baseline(k, N, **own)) for k, own in enumerate((first, later)))
    rows, searched = both_ways(*np.where(np.arange(N) < share * N, early, late))
    winner = first if first["rho"] * share > later["rho"] * (1 - share) else later
    assert searched == [0]
    assert rows.delay[0] == pytest.approx(winner.get("delay", 0), abs=0.5 / RATE)
    assert rows.fringe_rate[0] == pytest.approx(winner.get("fringe", 0), abs=20)


@pytest.mark.parametrize(
    ("steady", "is_on"),
    [(0.18, lambda time: (time * 16 + 0.2) % 1 < 0.4), (0.07, lambda time: abs(time - 0.3) < 0.05)],
    ids=["in step with the blocks", "between two blocks"],
)
def test_a_stronger_source_that_comes_and_goes_is_not_passed_over(both_ways, steady, is_on):
    always, sometimes = (
        np.array(baseline(k, N, rho, delay=delay))
        for k, (rho, delay) in enumerate([(steady, 1e-6), (0.9, -2e-6)])
    )
    rows, searched = both_ways(*np.where(is_on(np.arange(N) / N), sometimes, always))
    assert (searched, rows.delay[0]) == ([0], pytest.approx(-2e-6, abs=1e-8))


def test_a_stronger_fringe_just_outside_the_window_is_still_flagged(both_ways):
    inside, outside = (
        np.array(baseline(k, N, 0.9, delay=own)) for k, own in enumerate([1e-6, 10.375e-6])
    )
    assert both_ways(*(0.5 * inside + 0.75**0.5 * outside))[0]["flags"][0] == "window"


@pytest.mark.parametrize("model", [{"delay": 10.3e-6}, {"fringe": 5000.0}], ids=str)
def test_a_strong_fringe_outside_the_window_gets_the_whole_plane(both_ways, model):
    assert both_ways(*baseline(1, N, 0.5, **model))[1] == [0]


@pytest.mark.slow
def test_tones_too_faint_for_a_sample_of_the_spectra_are_still_no_fringe(qcorr, tmp_path):
    """They have an SNR of 11, and each is lost in the noise of the sampled blocks."""
    time = np.arange(8_000_000) / RATE
    comb = sum(np.cos(2 * np.pi * (5e5 * k + 1e4) * time[:3200] + k * k) for k in range(1, 32))
    x, y = baseline(3, len(time), 0) + np.resize(comb, len(time)) * np.sqrt(2 * 0.0045 / 31)
    paths = write_pair(tmp_path, x, y)
    assert qcorr("fringe", *paths, WINDOW, "--keep-tones").rows.snr[0] > 9
    assert qcorr("fringe", *paths, WINDOW).rows["flags"][0] == "tone|no_fringe"


def test_a_search_stays_within_the_delays_at_which_the_recordings_overlap(qcorr, tmp_path):
    paths = write_pair(tmp_path, *baseline(1, 32_000, 0.3, delay=4e-4))
    runs = [qcorr("fringe", *paths, f"--max-delay {own}") for own in ("10s", "1ms")]
    assert ["check the unit" in run.err for run in runs] == [True, False]
    wide, enough = (run.rows for run in runs)
    assert wide.delay[0] == pytest.approx(4e-4, abs=4 * wide.delay_err[0])
    assert wide.equals(enough)
