"""Test the searches for combs, coding faults and partners, on samples whose truth is known."""

import numpy as np
import pytest
from scipy import signal

from qcorr_cli.inspection import coding_faults
from qcorr_cli.inspection.sampler_health import examine_sampler
from qcorr_cli.inspection.suggested_pairs import find_partners
from qcorr_cli.inspection.tones_and_combs import examine_lines
from qcorr_cli.job_request import ReadingSettings
from qcorr_cli.observation.stream_properties import Stream
from qcorr_cli.sampled_band import COMPLEX, REAL
from tests.support import correlated, noise, quantize

N = 1 << 16
VALID = np.ones(N, bool)
SWAP = np.array([0, 2, 1, 3], np.uint8)


def waves(random, frequencies, share, is_complex):
    """Return equal lines at random phases, with this share of the power of `noise`."""
    turns = np.outer(frequencies, np.arange(N)) + random.random((len(frequencies), 1))
    angles = (2 * np.pi * (turns % 1)).astype(np.float32)
    total = np.cos(angles).sum(axis=0) + (1j * np.sin(angles).sum(axis=0) if is_complex else 0)
    return total * np.sqrt(2 * share / len(frequencies))


def lines_of(values, band, bits=2):
    levels = quantize(values, bits)
    return examine_lines(levels, VALID, examine_sampler(levels, VALID, 2**bits), band)


@pytest.mark.parametrize("band", [REAL, *COMPLEX.values()], ids=["real", *COMPLEX])
@pytest.mark.parametrize("bits", [1, 2, 8])
def test_a_comb_beside_a_carrier(band, bits):
    random = np.random.default_rng([bits, int(4 * band.middle)])
    spacing = band.width / random.uniform(5, 16)
    offset = random.uniform(0.1, 0.4) * spacing
    teeth = offset + spacing * np.arange(-20, 20)
    teeth = teeth[(teeth > band.low) & (teeth < band.high)]
    values = 0.9**0.5 * noise(random, N, band.is_complex)
    values += waves(random, teeth, 0.06, band.is_complex)
    values += waves(random, [teeth[1] + 0.37 * spacing], 0.04, band.is_complex)
    lines = lines_of(values, band, bits)
    assert (lines.comb.spacing, lines.comb.offset) == pytest.approx((spacing, offset), abs=1e-4)
    assert (lines.comb.share, lines.share) == pytest.approx((0.06, 0.1), rel=0.12)
    assert lines.frequencies[0] == pytest.approx(teeth[1] + 0.37 * spacing, abs=1 / 2048)


@pytest.mark.parametrize("seed", range(4))
def test_scattered_lines_and_harmonics_make_no_comb(seed):
    random = np.random.default_rng(seed)
    scattered = waves(random, random.uniform(0, 0.5, 4 + 8 * seed), 0.2, False)
    carrier = waves(random, [0.0313 + 0.01 * seed], 4, False)
    for extra in (scattered, carrier):
        lines = lines_of(noise(random, N) + extra, REAL)
        assert len(lines.frequencies) > 1 and lines.comb is None


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("pole", [0.1, -0.5, 0.99])
def test_a_bandpass_shows_swapped_bits(is_complex, pole):
    random = np.random.default_rng(0)
    pole *= 1j if is_complex else 1
    values = signal.lfilter([1], [1, -pole], noise(random, N, is_complex))
    levels = quantize(values / values.real.std() + 0.2, 2)
    assert not coding_faults.is_swapped(levels, VALID, None)
    assert coding_faults.is_swapped(SWAP[levels], VALID, None)


def test_a_partner_shows_swapped_bits_in_white_noise():
    x, y = quantize(correlated(np.random.default_rng(0), N, -0.15), 2)
    for partner in (y, SWAP[y]):
        assert coding_faults.is_swapped(SWAP[x], VALID, partner)
        assert not coding_faults.is_swapped(x, VALID, partner)


def test_uneven_thresholds_do_not_pass_for_a_swap():
    levels = np.digitize(noise(np.random.default_rng(0), (1, N)), [-0.9, -0.2, 1.1]).astype("u1")
    assert not coding_faults.is_swapped(levels, VALID, None)
    assert not coding_faults.is_swapped(levels, ~VALID, None)


def test_no_wrong_order_of_two_bit_codes_with_other_shares_is_ok():
    levels = quantize(noise(np.random.default_rng(0), N), 2)
    orders = {(0, 1, 2, 3): [], (1, 0, 2, 3): ["uneven levels"], (0, 1, 3, 2): ["uneven levels"]}
    orders |= {(2, 3, 0, 1): ["too strong"], (3, 1, 0, 2): ["offset"]}
    for order, faults in orders.items():
        assert examine_sampler(np.array(order, np.uint8)[levels], VALID, 4).faults == faults


@pytest.mark.parametrize(("bits", "sigma"), [(4, 1), (4, 3), (8, 0.7), (8, 20), (8, 60), (8, 90)])
def test_the_wrong_coding_at_any_level(bits, sigma):
    levels = quantize(noise(np.random.default_rng(0), N), bits, 1 / sigma)
    assert "wrong coding" not in examine_sampler(levels, VALID, 2**bits).faults
    assert examine_sampler(levels ^ 2 ** (bits - 1), VALID, 2**bits).faults == ["wrong coding"]


def test_clipping_and_a_sine_wave_are_no_wrong_coding():
    values = noise(np.random.default_rng(0), N)
    for codes in (400 * values, *(3 * values + top * np.sin(np.arange(N)) for top in (80, 110))):
        assert not coding_faults.is_hollow(np.bincount(quantize(codes, 8, 1)[0], minlength=256))


def test_the_remedy_names_the_formats_own_option():
    assert coding_faults.coding_remedy("wrong coding", "DADA", ReadingSettings()).endswith(
        "Give --unsigned."
    )
    assert coding_faults.coding_remedy("wrong coding", "GUPPI", ReadingSettings(unsigned=True)) == (
        "the samples are two's complement, but were read as offset binary. Leave out --unsigned."
    )


def partners_of(values, band, **facts):
    lines = [lines_of(voltages, band).bins for voltages in values]
    streams = [Stream(None, band, **facts)] * len(values)
    return find_partners(values, np.full(len(values), N), lines, streams)


@pytest.mark.parametrize("zero", COMPLEX)
def test_shared_tones_and_band_edges_make_no_partner(zero):
    random, band = np.random.default_rng(0), COMPLEX[zero]
    values = np.vstack([correlated(random, N, 0.1j, True) for _ in range(2)])
    values[1] = np.roll(values[1], 1)
    values[[0, 2]] += waves(random, [0.2, 0.3, 0.7], 0.4, True)
    at_edge = np.abs((np.fft.fftfreq(N) - band.low + 0.5) % 1 - 0.5) < 0.1
    values[[1, 3]] += 2 * np.fft.ifft(np.fft.fft(noise(random, N, True)) * at_edge)
    for partners in (
        partners_of(values, band),
        partners_of(values, COMPLEX["centre"], assumed=frozenset(["band"])),
    ):
        assert [pair[:2] for pair in partners] == [(0, 1), (2, 3)]
        assert [pair.strength for pair in partners] == pytest.approx([0.1, 0.1], abs=0.015)


def test_a_weak_pair_counts_only_where_the_others_show_a_pattern():
    random = np.random.default_rng(0)
    values = np.vstack([correlated(random, N, rho) for rho in (0.028, 0, 0.5, 0.5, 0.5, 0.5)])
    assert [pair.x for pair in partners_of(values, REAL)] == [0, 4, 6, 8, 10]
    assert [pair.x for pair in partners_of(values[:10], REAL)] == [4, 6, 8]


def test_hundreds_of_streams_are_tried_in_the_usual_pairings():
    values = noise(np.random.default_rng(0), (300, 1024))
    values[5] += values[4]
    values[157] += values[7]
    lines, streams = [np.zeros(1, bool)] * 300, [Stream(None, REAL)] * 300
    partners = find_partners(values, np.full(300, 1024), lines, streams)
    assert [pair[:2] for pair in partners] == [(4, 5), (7, 157)]
