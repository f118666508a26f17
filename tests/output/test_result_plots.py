"""Test what the picture of a result draws, from the data in its artists."""

from pathlib import Path

import matplotlib
import numpy as np
import pytest
from baseband.data import SAMPLE_VDIF
from pytest import approx

from qcorr_cli.output import plots
from qcorr_cli.output.result_reader import read_result
from tests.output.stored_results import make_rows, store


@pytest.fixture
def draw(tmp_path):
    """Return a function that draws a result, and gives its figure and its axes by their labels."""

    def drawn(kind, rows, name="r.csv", **header):
        path = store(tmp_path / name, kind, rows, **header)
        figure = plots.draw_result(read_result(path), path)
        return figure, {axis.get_label(): axis for axis in figure.axes}

    return drawn


def xy(axis, line=0):
    return axis.lines[line].get_xydata().T


def bar_lengths(axis):
    return [np.ptp(bar[:, 1]) / 2 for bar in axis.collections[0].get_segments()]


def image(axis):
    return axis.collections[0].get_array().filled(np.nan)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_each_channel_is_a_line_against_time(draw):
    rows = make_rows(3, 2, step=0.25, rho=[0.1, -0.4, 0.2, -0.5, 0.3, -0.6], rho_err=[0.01, 0.02])
    figure, axes = draw("correlate", rows)
    assert xy(axes["ρ"], 0) == approx(np.array([[0, 0.25, 0.5], [0.1, 0.2, 0.3]]))
    assert xy(axes["ρ"], 1)[1] == approx([-0.4, -0.5, -0.6])
    assert bar_lengths(axes["ρ"]) == approx([0.01] * 3)
    assert (legend(figure), axes["ρ"].get_xlabel()) == (["0:2", "1:3"], "time (s)")


def test_along_a_model_amplitude_and_phase(draw):
    rows = make_rows(
        1, 2, rho=[0.3, 0], rho_imag=[0.4, -0.2], rho_err=0.01, rho_imag_err=[0.01, 0.03]
    )
    _, axes = draw("correlate", rows)
    assert xy(axes["amplitude"]) == approx(np.array([[0, 1], [0.5, 0.2]]))
    assert xy(axes["phase (°)"])[1] == approx([53.130, -90], abs=1e-3)
    assert bar_lengths(axes["amplitude"]) == approx([0.01, 0.03])
    assert bar_lengths(axes["phase (°)"]) == approx(np.degrees([0.02, 0.05]), rel=2e-3)


def test_flagged_rows_are_marked_and_set_no_scale(draw):
    rows = make_rows(4, 1, rho=[0.10, 0.9, 0.12, np.nan], flags=["", "misfit", "", "dead"])
    figure, axes = draw("correlate", rows)
    low, high = axes["ρ"].get_ylim()
    assert 0.08 < low < 0.09 and 0.13 < high < 0.14
    marks = {line.get_marker(): line.get_xdata().tolist() for line in axes["ρ"].lines[1:]}
    assert marks == {"x": [1, 3], "^": [1], "|": [3]}
    assert "flagged: dead, misfit" in legend(figure)
    _, axes = draw("correlate", make_rows(2, 1, rho=[0.1, 0.9], flags="biased"))
    assert axes["ρ"].get_ylim()[1] > 0.9


def test_many_channels_are_an_image_with_white_at_zero(draw):
    rho = np.linspace(-0.1, 0.3, 36).reshape(3, 12)
    rho[1, 4] = 0.99
    flags = np.where(rho > 0.9, "misfit", "")
    _, axes = draw("correlate", make_rows(3, 12, rho=rho, flags=flags))
    mesh = axes["ρ"].collections[0]
    assert image(axes["ρ"]) == approx(rho.T)
    assert mesh.get_clim() == approx((-0.3, 0.3))
    (red, _, blue, _), zero = mesh.to_rgba(0.3), mesh.to_rgba(0.0)
    assert red > blue and min(zero) > 0.9
    assert xy(axes["ρ"]).tolist() == [[1], [4]]


def test_fringes_against_time(draw):
    values = {"delay": [4.2e-6, 4.3e-6], "delay_err": 2e-8, "fringe_rate": [-120.0, 80]}
    rows = make_rows(2, 1, amp=[0.3, 0.2], phase=[30.0, -60], fringe_rate_err=0.49, **values)
    _, axes = draw("fringe", rows)
    assert {label: xy(axis)[1].tolist() for label, axis in axes.items()} == {
        "delay (µs)": approx([4.2, 4.3]),
        "fringe rate (Hz)": [-120, 80],
        "amplitude": [0.3, 0.2],
        "phase (°)": [30, -60],
    }
    assert bar_lengths(axes["delay (µs)"]) == approx([0.02] * 2)

    more = {"residual_delay": [2e-9, -3e-9], "residual_rate": 5e-12, "sky_freq": -4.9e9}
    figure, axes = draw("fringe", rows | make_rows(2, 1, polarization="RL", **more))
    assert xy(axes["residual delay (ns)"])[1] == approx([2, -3])
    assert xy(axes["residual rate (ps/s)"])[1] == approx([5, 5])
    assert bar_lengths(axes["residual rate (ps/s)"]) == approx([100, 100])
    assert legend(figure) == ["0:1, 4900 MHz LSB, RL"]


def test_a_spectrum_is_averaged_as_complex_numbers_by_its_samples(draw):
    rows = make_rows(
        3,
        1,
        2,
        freq=[1e6, 3e6],
        n=[300, 300, 100, 100, 500, 500],
        rho=[0.4, 0, 0, 0, 9, 9],
        rho_imag=[0, -0.2, 1.6, -0.2, 9, 9],
        power_x=[1.5, 0.5],
        power_y=[0.8, 1.2],
        flags=["", "", "", "", "misfit", "misfit"],
    )
    figure, axes = draw("spectrum", rows)
    assert xy(axes["amplitude"]) == approx(np.array([[1, 3], [0.5, 0.2]]))
    assert xy(axes["phase (°)"])[1] == approx([53.130, -90], abs=1e-3)
    assert xy(axes["power of x"])[1] == approx([1.5, 0.5])
    assert xy(axes["power of y"])[1] == approx([0.8, 1.2])
    assert "(MHz)" in axes["power of y"].get_xlabel()
    assert "3 integrations, less 2 flagged" in figure.get_suptitle()


def test_each_input_keeps_its_bandpass_with_many_channels(draw):
    x, y, angle = np.random.default_rng(0).uniform(0.5, 1.5, (3, 11, 4))
    rho = 0.3 * np.exp(-1j * angle)
    flags = ["", "", "", "faint"]
    parts = {"rho": rho.real, "rho_imag": rho.imag, "power_x": x, "power_y": y, "flags": flags}
    _, axes = draw("spectrum", make_rows(1, 11, 4, freq=[0.0, 250, 500, 750], **parts))
    assert (image(axes["power of x"]), image(axes["power of y"])) == (approx(x), approx(y))
    assert image(axes["phase (°)"])[:, :3] == approx(-np.degrees(angle[:, :3]))
    assert image(axes["amplitude"])[0] == approx([0.3, 0.3, 0.3, np.nan], nan_ok=True)
    assert "(Hz)" in axes["power of y"].get_xlabel()


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits"])
def test_a_folded_profile(draw, suffix):
    rho = [0.5, 0, 0.1, 0, 0.7, 0.2, 0.1, 0]
    powers = {"power_x": [2.5, 0.5, 0.5, 0.5], "power_y": [1.6, 0.8, 0.8, 0.8]}
    rows = make_rows(2, 1, 4, bin=range(4), rho=rho, rho_err=0.02, **powers)
    _, axes = draw("correlate", rows, f"r.{suffix}", foldper=0.0125, foldbins=4)
    assert xy(axes["ρ"]) == approx(np.array([[0.125, 0.375, 0.625, 0.875], [0.6, 0.1, 0.1, 0]]))
    assert bar_lengths(axes["ρ"]) == approx([0.02 / 2**0.5] * 4)
    for side in "xy":
        assert xy(axes[f"power of {side}"])[1] == approx(powers[f"power_{side}"])
    assert ("12.5 ms" in axes["power of y"].get_xlabel()) == (suffix != "csv")


def test_the_header_gives_the_bins_that_rows_lack(draw):
    rows = make_rows(1, 1, 2, bin=[0, 1], power_x=1.0, power_y=1.0)
    _, axes = draw("correlate", rows, "r.fits", foldbins=10)
    assert xy(axes["ρ"])[0] == approx([0.05, 0.15])


def test_titles_name_stations_and_time_as_plain_text(draw, tmp_path):
    header = {"station1": r"$\x$", "input1": "a.vdif", "input2": "disk/b.m5b", "source": "3C84"}
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "none"}):
        rows = make_rows(1, 1, polarization=r"$\x$")
        figure, _ = draw("correlate", rows, "$^$.ecsv", is_complete=False, **header)
        plots.save(figure, str(tmp_path / "r.svg"))
    title = r"$\x$ × b.m5b, 3C84, 2024-01-01T00:00:00 UTC", "$^$.ecsv (cut short)"
    assert all(f">{line}<" in (tmp_path / "r.svg").read_text("utf-8") for line in title)


def test_rows_without_any_value_are_drawn(draw):
    for n_channels in (1, 11):
        _, axes = draw("correlate", make_rows(2, n_channels, rho=np.nan, flags="dead"))
        assert len(axes["ρ"].lines[-1].get_xdata()) == 2 * n_channels


def test_the_command(qcorr):
    qcorr("correlate", SAMPLE_VDIF, "-o r.fits")
    assert qcorr("plot r.fits").code == 0
    assert Path("r.png").read_bytes()[:4] == b"\x89PNG"
    qcorr("plot r.fits").refused(1, "--overwrite")
    qcorr("plot missing.csv").refused(1, "missing.csv")
    qcorr("plot -").refused(2, "-o")
    qcorr("plot r.fits --db -o a.png").refused(2, "--db", "powers")
    qcorr("plot r.fits --waterfall -o a.png").refused(2, "--waterfall", "qcorr spectrum")


def own_powers(n_times, n_streams, n_points, **values):
    rows = make_rows(n_times, n_streams, n_points, freq=np.arange(n_points) * 1e6, **values)
    nothing = rows["time"] * np.nan
    return rows | {"y": rows["x"], "power_y": rows["power_x"], "rho": nothing, "rho_err": nothing}


def test_a_spectrums_tones_set_its_scale_and_no_mark_lies_on_the_curve(draw):
    power, flags = [1, 40, 1, 1, 1, 10, 1, 900], ["", "tone", "", "", "", "", "", "misfit"]
    rows = make_rows(2, 1, 4, freq=[0.0, 1, 2, 3], power_x=power, rho_imag=0.0, flags=flags)
    axis = draw("spectrum", rows)[1]["power of x"]
    assert xy(axis)[1] == approx([1, 25, 1, 1]) and 25 < axis.get_ylim()[1] < 28
    (marks,) = axis.lines[1:]
    assert marks.get_xydata().tolist() == [[1, 1]]
    assert marks.get_transform() == axis.get_xaxis_transform()


def test_power_spectra_have_axes_for_each_stream_and_no_coherence(tmp_path):
    path = store(tmp_path / "r.csv", "spectrum", own_powers(1, 3, 3, power_x=[0.1, 100, -0.01]))
    figure = plots.draw_result(read_result(path), path, in_db=True)
    assert [axis.get_title() for axis in figure.axes] == ["stream 0", "stream 1", "stream 2"]
    assert xy(figure.axes[2])[1] == approx([-10, 20, np.nan], nan_ok=True)
    assert figure.get_supylabel() == "power (dB)" and figure.axes[0].get_ylim()[0] < -10


@pytest.mark.parametrize(("n_streams", "n_times"), [(2, 5), (1, 3000), (70, 5)])
def test_a_waterfall_keeps_the_briefest_rfi_in_its_place(tmp_path, n_streams, n_times):
    power = np.ones((n_times, n_streams, 4))
    power[3 * n_times // 5, -1, 2] = 9
    path = store(tmp_path / "r.fits", "spectrum", own_powers(n_times, n_streams, 4, power_x=power))
    figure = plots.draw_result(read_result(path), path, as_waterfall=True)
    picture = [axis for axis in figure.axes if axis.images][-1].images[0]
    cells, (left, right, bottom, top) = picture.get_array(), picture.get_extent()
    ((row, column),) = np.argwhere(cells == 9)
    assert picture.get_clim() == (1, 9) and len(cells) < 500
    time = top + (row + 0.5) / len(cells) * (bottom - top)
    assert time == approx(3 * n_times // 5, abs=n_times / 300)
    across = left + (column + 0.5) / cells.shape[1] * (right - left)
    assert across == approx(69.125 if n_streams == 70 else 2)


@pytest.mark.parametrize("suffix", ["csv", "fits"])
def test_each_baseline_of_a_network_has_its_own_lines(draw, suffix):
    rows = make_rows(2, 2, station_x="Aa", station_y=["Bb", "Cc"], x=0, y=0)
    figure, _ = draw("fringe", rows | {"channel": 0 * rows["channel"]}, f"r.{suffix}")
    assert legend(figure) == ["0:0, Aa-Bb", "0:0, Aa-Cc"]
