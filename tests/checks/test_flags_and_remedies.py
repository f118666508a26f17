"""Test that tones, pulses, bursts and masers get their flags, and their remedies the true ρ."""

import numpy as np
import pytest

from benchmarks import signals
from benchmarks.signals import Case, Sky
from tests.sky import SHAPES, band_share
from tests.support import (
    VGOS,
    assert_not_inflated,
    make_vdif,
    needs_vgos,
    quantize,
    radiometer_error,
    real_rho_error,
    write_pair,
)

N = 1_024_000
COMMANDS = ["correlate", "correlate --delay 0", "spectrum --points 16", "fringe --max-delay 1us"]


def one_integration(signal, **more):
    return Case(signal, n=N, integration_lengths=(N,), **more)


def words(flags):
    return set("|".join(flags).split("|")) - {""}


@pytest.mark.parametrize(
    ("case", "flag"),
    [
        (one_integration("comb"), "tone"),
        (one_integration("carrier", bits=4, is_complex=True), "tone"),
        (one_integration("comb", has_model=True), "tone"),
        (one_integration("radar"), "misfit"),
        (one_integration("radar", bits=4, is_complex=True, has_model=True), "misfit"),
        (Case("radar", n=N, integration_lengths=(64_000,)), "misfit"),
        (one_integration("pulsar"), "unsteady"),
        (one_integration("pulsar", bits=4, is_complex=True, has_model=True), "unsteady"),
        (one_integration("diode"), "unsteady"),
        (one_integration("burst"), "unsteady"),
        (one_integration("strays"), "misfit"),
    ],
    ids=lambda each: getattr(each, "signal", each),
)
def test_a_flag_and_a_remedy(case, flag):
    plain, cured = signals.run(case)
    assert all(flag in words([each]) for each in plain.flags)
    assert words(cured.flags) == set()
    assert cured.beyond.max() < 2 and cured.moved.mean() > 1
    expected = radiometer_error(case.integration_lengths[0], 0, case.bits, case.is_complex)
    if case.signal == "strays":
        expected = real_rho_error(N, 0.999)
    # A burst's few samples carry much of the weight, and they saturate the sampler.
    assert_not_inflated(cured.error, expected, margin=2.5 if case.signal == "burst" else 1.3)


@pytest.mark.parametrize(
    ("signal", "shape"), [("white", "flat"), ("coloured", "sloped"), ("drift", "flat")]
)
def test_clean_noise_is_left_alone(signal, shape):
    plain, cured = signals.run(Case(signal, n=N, integration_lengths=(16_000,)))
    assert words(plain.flags) == words(cured.flags) == set()
    assert cured.moved.max() < 1
    expected = radiometer_error(16_000, 0.3, band_share=band_share(SHAPES[shape]))
    assert_not_inflated(cured.error, expected)


@pytest.mark.slow
@pytest.mark.parametrize("has_model", [False, True])
def test_a_masers_errors_match_its_scatter(has_model):
    case = Case("maser 20%", has_model=has_model, n=3_072_000, integration_lengths=(32_000,))
    rows, _ = signals.run(case)
    assert 0.8 < rows.rho.std() / rows.error.mean() < 1.2
    assert rows.error.mean() > 3 / np.sqrt(32_000)


@pytest.mark.parametrize("has_model", [False, True])
def test_a_maser_is_not_unsteady(has_model):
    rows, _ = signals.run(Case("maser 20%", has_model=has_model, integration_lengths=(2_048_000,)))
    assert rows.flags.tolist() == [""]


def test_removing_many_tones_leaves_a_strong_continuum_whole(qcorr, tmp_path):
    sky = Sky(np.random.default_rng(1), N, False)
    paths = write_pair(tmp_path, *sky.steady(0.6) + sky.tones(1e4 + 2e5 * np.arange(80), 0.1))
    row = qcorr("correlate --remove tones", *paths).rows.iloc[0]
    assert row.rho == pytest.approx(0.6, abs=3 * row.rho_err) and row.rho_err < 1e-3


def test_blanking_costs_little_and_is_no_loss(qcorr, tmp_path):
    row = qcorr(
        "correlate --remove bursts", *one_integration("radar").write(tmp_path)[0]
    ).rows.iloc[0]
    assert 0.98 * N < row.n < 0.997 * N and row["flags"] == ""


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(("signal", "flag"), [("pulsar", "unsteady"), ("comb", "tone")])
def test_every_command_raises_the_flag(qcorr, tmp_path, command, signal, flag):
    paths = Case(signal, n=256_000).write(tmp_path)[0]
    assert flag in words(qcorr(command, *paths).rows["flags"])
    if flag == "tone":
        assert flag not in words(qcorr(command, *paths, "--keep-tones").rows["flags"])


@pytest.mark.parametrize("seed", range(12))
def test_no_delay_is_no_model(qcorr, tmp_path, seed):
    random = np.random.default_rng(seed)
    case = Case(
        list(signals.SIGNALS)[seed], random.choice([2, 4]), random.random() < 0.5, n=256_000
    )
    paths = case.write(tmp_path)[0]
    frames = np.fromfile(paths[0], np.uint8).reshape(-1, 1032 + 1000 * case.is_complex)
    np.delete(frames, random.integers(1, 60, seed % 3), axis=0).tofile(paths[0])
    plain, modelled = (
        qcorr("correlate --integration 2ms", *paths, more).rows for more in ("", "--delay 0")
    )
    assert modelled["flags"].tolist() == plain["flags"].tolist()
    assert ("lost" in words(plain["flags"])) == bool(seed % 3)
    assert modelled.rho_err.tolist() == pytest.approx(plain.rho_err.tolist(), rel=0.25)


@needs_vgos
def test_lines_in_real_data_count_alike_with_and_without_a_model(qcorr):
    for model in ("", "--delay 0", "--delay 1ps"):
        row = qcorr(
            "correlate --pairs 32:40 --sample-rate 32MHz", VGOS / "vgos_k2.vdif", model
        ).rows
        assert row.rho_err[0] == pytest.approx(0.0029, rel=0.25)  # the scatter of the file's parts
        assert row.rho[0] == pytest.approx(0.2446, abs=row.rho_err[0])
        assert "tone" in row["flags"][0]


def pulsar(period=32_000, duty=1 / 8, power=2, rho=0.8):
    sky = Sky(np.random.default_rng(0), N, False)
    return sky.pulsed(np.arange(N) % period < duty * period, power, rho)


@pytest.mark.parametrize("more", ["", "--estimator vanvleck", "--delay 0.01ns"])
def test_folding_gives_the_profile_with_the_errors_of_steady_noise(qcorr, tmp_path, more):
    rows = qcorr("correlate --fold 1kHz --bins 8", *write_pair(tmp_path, *pulsar()), more).rows
    assert (rows.bin.tolist(), words(rows["flags"])) == (list(range(8)), set())
    assert (np.abs(rows.rho - np.append(1.6 / 3, np.zeros(7))) < 3.5 * rows.rho_err).all()
    assert_not_inflated(rows.rho_err, radiometer_error(N / 8))
    assert rows.power_x.tolist() == pytest.approx([2.4] + [0.8] * 7, rel=0.025)
    assert (rows.rho_err / rows.rho_crb).between(0.9, 1.2).all()


def test_folding_a_noise_diode_from_another_epoch(qcorr, tmp_path):
    paths = write_pair(tmp_path, *pulsar(duty=0.5, power=0.2, rho=1))
    rows = qcorr("correlate --fold 1ms --bins 2", *paths).rows
    assert rows.rho.tolist() == pytest.approx([1 / 6, 0], abs=0.005)
    assert rows.power_y.tolist() == pytest.approx([1.091, 0.909], abs=0.007)
    later = qcorr("correlate --fold 1ms --bins 2 --fold-epoch 2020-01-01T00:00:00.0005", *paths)
    assert later.rows.rho.tolist() == rows.rho.tolist()[::-1]


@pytest.mark.parametrize(("power", "duty"), [(3, 0.1), (0.5, 0.3)])
def test_pulses_of_ten_sigma_windows_are_within_two_percent(qcorr, tmp_path, power, duty):
    values = pulsar(int(2573 / duty), duty, power)
    row = qcorr("correlate --sigma-window 256samples", *write_pair(tmp_path, *values)).rows.iloc[0]
    assert row.rho == pytest.approx(signals.true_rho(values, N)[0], rel=0.02, abs=0)


def test_a_bin_wider_than_the_pulse_has_its_true_power_and_rho(qcorr, tmp_path):
    paths = write_pair(tmp_path, *pulsar())
    rows = qcorr("correlate --fold 1ms --bins 2 --sigma-window 256samples", *paths).rows
    assert rows.power_x.tolist() == pytest.approx([1.2, 0.8], abs=0.012)
    assert rows.rho.tolist() == pytest.approx([0.4 / 1.5, 0], abs=0.009)
    assert rows.rho_err.max() < 1.3 * rows.rho_crb.max()


def test_each_sample_of_a_damaged_file_is_folded_into_its_own_bin(qcorr, tmp_path):
    made = make_vdif(quantize(pulsar()[:, :48_000], 2))
    kept = [frame for slot, both in enumerate(made.frames) if slot % 7 != 3 for frame in both]
    rows = qcorr(
        "correlate --fold 0.33s --bins 5 --integration all", made.write(tmp_path / "a", kept)
    ).rows
    sample = np.arange(48_000)
    since_midnight = 1000 * 16_000 + sample[sample // 800 % 7 != 3]
    assert rows.n.tolist() == np.bincount(since_midnight % 5280 // 1056).tolist()


def test_what_one_bit_cannot_show_is_said(qcorr, tmp_path):
    paths = write_pair(tmp_path, *pulsar()[:, :128_000], bits=1)
    assert "1 bit" in qcorr("correlate --remove bursts", *paths).err.replace("-", " ")
    assert qcorr("correlate --fold 1ms --bins 8", *paths).rows.power_x.isna().all()
    qcorr("correlate --fold 1us --bins 64", *paths).refused(2, "shorter than one sample")


@pytest.mark.parametrize("signal", ["comb", "pulsar", "radar", "maser 20%"])
def test_saved_counts_keep_what_the_flags_need(qcorr, tmp_path, signal):
    paths = Case(signal, n=512_000).write(tmp_path)[0]
    direct = qcorr("correlate --integration 4ms --save-counts c.fits", *paths)
    assert words(direct.rows["flags"]) and qcorr("correlate c.fits").out == direct.out
    joined, whole = (
        qcorr("correlate --integration all", *inputs).rows for inputs in (["c.fits"], paths)
    )
    assert joined["flags"][0] == whole["flags"][0]


@pytest.mark.parametrize("option", ["--fold 1ms", "--remove tones", "--sigma-window 512samples"])
def test_options_that_counts_cannot_hold(qcorr, tmp_path, option):
    paths = Case("white", n=64_000).write(tmp_path)[0]
    qcorr("correlate --save-counts c.fits", option, *paths).refused(2, option.split()[0])
    qcorr("correlate --save-counts c.fits", *paths)
    qcorr("correlate c.fits", option).refused(2, option.split()[0])
