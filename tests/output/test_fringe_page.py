"""Test what the fringe page draws and says."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from qcorr_cli.output import plots
from qcorr_cli.output.plots import fringe_page_text
from tests.output.fringe_pages import CLOCK, DELAY, RATE, make_page, with_a_dead_input


def drawn(page):
    figure = plots.draw_page(page)
    return {axis.get_label(): axis for axis in figure.axes}, [t.get_text() for t in figure.texts]


def finite_points(line):
    x, y = line.get_xydata().T
    return x[np.isfinite(x)], y[np.isfinite(x)]


@pytest.fixture(scope="module")
def strong():
    page = make_page(3, 240)
    return page, *drawn(page)


def test_the_plane_peaks_at_the_fringe(strong):
    page, axes, _ = strong
    mesh = axes["plane"].collections[0]
    values, corners = mesh.get_array(), mesh.get_coordinates()
    row, column = np.unravel_index(values.argmax(), values.shape)
    middle = (corners[row, column] + corners[row + 1, column + 1]) / 2
    assert (*middle, values.max()) == approx((DELAY * 1e6, RATE, page.plane.snr.max()))
    assert axes["plane"].get_xlabel() == "delay (µs)"
    delays, snr = finite_points(axes["delay cut"].lines[0])
    assert (delays[snr.argmax()], snr.max()) == approx((DELAY * 1e6, values.max()))
    snr, rates = finite_points(axes["rate cut"].lines[0])
    assert (rates[snr.argmax()], snr.max()) == approx((RATE, values.max()))


def test_each_channel_has_its_slot(strong):
    page, axes, _ = strong
    for number, channel in enumerate(page.channels):

        def in_slot(name, line, number=number):
            x, y = finite_points(axes[name].lines[line])
            return y[np.rint(x) == number]

        assert in_slot("amplitude", 0) == approx(np.abs(channel.cross))
        assert in_slot("amplitude", 1) == approx([channel.amp] * 2)
        assert in_slot("phase (°)", 0).mean() == approx(40 + number, abs=1)
        assert in_slot("phase (°)", 1) == approx([channel.phase] * 2)
        assert in_slot("bandpass", 0) == approx(channel.power_x)
        assert in_slot("bandpass", 1) == approx(channel.power_y)
        assert (in_slot("step (σ)", 0), in_slot("step (σ)", 2)) == (0.98, 0.9)
        bar = axes["SNR"].collections[0].get_segments()[number]
        assert bar.tolist() == [[number, 0], [number, channel.snr]]


def test_against_time(strong):
    page, axes, _ = strong
    times, amplitudes = finite_points(axes["amplitude against time"].lines[0])
    assert (times, amplitudes) == (approx(np.arange(25) + 0.5), approx(np.abs(page.segments)))
    assert finite_points(axes["phase against time"].lines[0])[1] == approx([40] * 25, abs=5)
    assert axes["phase against time"].get_xlabel() == "time (ms)"


def test_the_words(strong):
    page, _, texts = strong
    words = [" ".join(text.split()) for text in texts]
    expected = {"Fd × Hn", "3C84, 2023-03-19T21:00:00 UTC, for 25 ms", "FRINGE in all 3 channels"}
    assert expected | {CLOCK, "delay 4.29000(13) µs", "fringe rate 120.000(84) Hz"} <= set(words)
    last = page.channels[2]
    assert f"CH03 RR 4900U {last.amp:.4f}(12) 42 {last.snr:.1f} 0.98 33 0.90 37" in words
    fit = replace(page.fit, residual_delay=-2.5e-9, residual_rate=3e-13)
    lines = [line.text for line in fringe_page_text.fitted_lines(replace(page, fit=fit))]
    assert {"residual delay  -2.50(13) ns", "residual rate   0.3 ps/s"} <= set(lines)


def test_the_answer():
    page = make_page(4, 20)
    assert fringe_page_text.answer(with_a_dead_input(page, 1)) == (
        "FRINGE in 3 of 4 channels",
        "some",
    )
    assert (
        fringe_page_text.answer(replace(page, is_combined=True))[0] == "FRINGE, 4 channels combined"
    )
    assert fringe_page_text.answer(make_page(1, 20)) == ("FRINGE", "all")


def test_no_fringe_is_said_plainly():
    page = make_page(1, 0)
    axes, texts = drawn(page)
    assert {"NO FRINGE", "Noise could have made this peak,"} <= set(texts)
    assert axes["plane"].collections[0].get_clim()[1] > 1.5 * page.plane.snr.max()
    assert finite_points(axes["amplitude"].lines[0])[0] == approx(page.channels[0].freqs / 1e6)


def test_64_channels_are_all_named_and_their_points_averaged():
    page = with_a_dead_input(make_page(64, 8), 5)
    axes, texts = drawn(page)
    labels = [channel.label for channel in page.channels]
    assert [text[:7] for text in texts if text.startswith("CH")][1:] == labels
    assert [tick.get_text() for tick in axes["step (σ)"].get_xticklabels()] == labels
    assert "y dead: CH06 LL" in texts
    averaged = page.channels[0].cross.reshape(8, 4).mean(axis=1)
    assert finite_points(axes["amplitude"].lines[0])[1][:8] == approx(np.abs(averaged))


def test_of_very_many_channels_the_faulty_are_listed_first():
    tables = fringe_page_text.channel_tables(with_a_dead_input(make_page(200, 8, n_points=2), 190))
    assert (sum(map(len, tables)), tables[0][1].text[:5]) == (130, "CH191")


def test_a_page_with_nothing_measured_is_saved_with_its_text_as_text(tmp_path):
    empty = np.empty(0)
    nothing = {"fit": None, "plane": None, "segment_times": empty, "segments": empty}
    page = make_page(1, 0, stations=(r"$\x$", "_b\n"), source="$^$", **nothing)
    figure = plots.draw_page(with_a_dead_input(page, 0))
    plots.save(figure, str(tmp_path / "page.pdf"))
    assert (tmp_path / "page.pdf").read_bytes()[:4] == b"%PDF"
    assert r"$\x$ × _b\n" in [text.get_text() for text in figure.texts]
