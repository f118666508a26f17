"""Test `qcorr info`, from a file to its report."""

import json
import subprocess

import numpy as np
import pytest
from baseband import data

from qcorr_cli.inspection import frame_check_and_snippets
from qcorr_cli.output.info_report import describe_recording
from tests.support import FILL, VGOS, correlated, make_vdif, needs_vgos, noise, quantize


def run_info(qcorr, *arguments):
    return json.loads(qcorr("info", *arguments, "--json").out)


def test_on_the_sample(qcorr):
    report = run_info(qcorr, data.SAMPLE_VDIF)
    expected = {
        "format_string": "VDIF_5000-512-8-2",
        "start": "2014-06-16T05:56:07",
        "duration": 0.00125,
        "sample_rate": 32e6,
        "threads": list(range(8)),
        "damage": "",
        "pairs": "0:1,2:3",
        "band_zero": None,
        "ok": True,  # although three streams have tones
    }
    assert {key: report[key] for key in expected} == expected
    assert report["streams"][0]["shares"] == pytest.approx(
        np.array([6924, 13044, 13028, 7004]) / 40000
    )
    text = qcorr("info", data.SAMPLE_VDIF).out
    assert "--pairs 0:1,2:3" in text and max(map(len, text.splitlines())) < 80


def test_gives_verdicts_and_losses(qcorr, tmp_path):
    random = np.random.default_rng(0)
    values = np.vstack([correlated(random, 96000, 0.5 * (i == 0)) for i in range(4)])[
        [0, 2, 3, 4, 5, 1, 6, 7]
    ]
    values[1:5] = values[1:5] * [[0], [3], [0.3], [1]] + [[0], [0], [0], [0.5]]
    values[6] += 0.2 * np.sin(2 * np.pi * np.arange(96000) / 8)
    vdif = make_vdif(quantize(values, 2), channels=4, payload=800)
    vdif.frames[50][0], vdif.frames[70][1] = (
        b"",
        vdif.frames[70][1][:3] + b"\x80" + vdif.frames[70][1][4:],
    )
    report = run_info(qcorr, vdif.write(tmp_path / "a"))
    streams = report["streams"]
    assert [s["verdict"] for s in streams] == [
        "ok",
        "dead",
        "too strong",
        "too weak",
        "offset",
        "ok",
        "tones",
        "ok",
    ]
    assert (streams[2]["threshold"], streams[4]["offset"]) == pytest.approx(
        (0.9815 / 3, 0.5), abs=0.01
    )
    assert (streams[6]["lines"], report["pairs"]) == ([2000], "0:5")
    assert {cause: n for cause, n in report["lost_frames"].items() if n} == {
        "missing": 1,
        "invalid": 1,
    }


@pytest.mark.parametrize(
    "name", ["VLBI_VDIF", "AROCHIME_VDIF", "BPS1_VDIF", "MARK4", "DADA", "PUPPI"]
)
def test_on_other_samples(qcorr, name):
    report = run_info(qcorr, getattr(data, f"SAMPLE_{name}"))
    assert all(stream["n"] > 0 for stream in report["streams"])
    text = describe_recording(report)
    assert report["format"] in text and max(map(len, text.splitlines())) < 80
    assert ("250 Hz" in text) == (name == "PUPPI")


@needs_vgos
def test_vgos_polarizations_and_comb(qcorr):
    report = run_info(qcorr, VGOS / "vgos_k2.vdif", "--sample-rate 32MHz")
    assert (report["band_zero"], report["band_zero_basis"]) == ("edge", "measured")
    pairs = [(pair["x"], pair["y"]) for pair in report["correlated"]]
    assert {(x, x + 8) for x in range(48) if x % 16 < 8} <= set(pairs)
    assert all(y == x + 8 and x % 16 < 8 for x, y in pairs)
    assert {stream["comb"]["spacing"] for stream in report["streams"][:48]} == {5e6}
    assert not any("swapped" in stream["verdict"] for stream in report["streams"])
    assert max(map(len, describe_recording(report).splitlines())) < 80
    without_rate = describe_recording(run_info(qcorr, VGOS / "vgos_k2.vdif"))
    assert without_rate.count("every 0.156") == 1


@needs_vgos
def test_a_schedule_names_the_streams(qcorr):
    options = "--stations Fd --duration 1ms --vex", VGOS / "vlba_sim.vex"
    report = run_info(qcorr, VGOS / "vlba_sim_fd.vdif", *options)
    frequencies = [-4900e6, -4900e6, 4900e6, 4900e6, -4932e6, -4932e6, 4932e6, 4932e6]
    assert [stream["sky_freq"] for stream in report["streams"]] == frequencies
    assert "".join(stream["polarization"] for stream in report["streams"]) == "RL" * 4
    name = report["streams"][7]["name"]
    assert describe_recording(report).split()[-6:] == ["7", name, "4932", "MHz", "USB", "L"]


def test_ok_needs_whole_frames_and_sound_samplers(qcorr, tmp_path):
    vdif = make_vdif()
    assert run_info(qcorr, vdif.write(tmp_path / "a"))["ok"] is True
    vdif.frames[30][1] = b""
    assert run_info(qcorr, vdif.write(tmp_path / "a"))["ok"] is False
    weak = make_vdif(quantize(noise(np.random.default_rng(0), (2, 48000)) * [[1], [0.3]], 2))
    assert run_info(qcorr, weak.write(tmp_path / "a"))["ok"] is False


@pytest.mark.parametrize(("zero", "line"), [("edge", 6000), ("centre", -2000)])
def test_lines_lie_in_the_streams_own_band(qcorr, tmp_path, zero, line):
    values = noise(np.random.default_rng(0), (1, 24000), True) + 0.3 * 1j ** -np.arange(24000)
    vdif = make_vdif(quantize(values, 2), threads=(0,), is_complex=True)
    report = run_info(qcorr, vdif.write(tmp_path / "a"), "--band-zero", zero)
    assert report["streams"][0]["lines"] == [line]
    assert (report["band_zero"], report["band_zero_basis"]) == (zero, "stated")
    assert f"--band-zero {zero} (stated)" in describe_recording(report)
    assert run_info(qcorr, tmp_path / "a")["band_zero_basis"] == "assumed"


def test_a_comb_too_faint_for_one_snippet_is_reported(qcorr, tmp_path, monkeypatch):
    monkeypatch.setattr(frame_check_and_snippets, "_SNIPPET_LENGTH_RANGE", (64, 1 << 16))
    teeth = np.arange(100, 8000, 1000)[:, None] / 16000
    comb = np.cos(2 * np.pi * teeth * np.arange(160) + 1e3 * teeth**2).sum(axis=0)
    values = noise(np.random.default_rng(0), (1, 1 << 19)) + np.resize(0.05 * comb, 1 << 19)
    path = make_vdif(quantize(values, 2), threads=(0,), payload=2000, per_second=2).write(
        tmp_path / "a"
    )
    report = run_info(qcorr, path)
    comb = {"spacing": 1000, "offset": 100, "teeth": 8, "share": pytest.approx(0.01, rel=0.15)}
    assert report["streams"][0]["comb"] == comb
    assert "every 1 kHz, offset 100 Hz, with " in describe_recording(report)
    assert run_info(qcorr, path, "--duration 8192samples")["streams"][0]["comb"] is None


def test_swapped_bits_are_named_with_their_remedy(qcorr, tmp_path):
    levels = quantize(correlated(np.random.default_rng(0), 48000, 0.3), 2)
    levels[1] = levels[1] >> 1 | (levels[1] & 1) << 1
    report = run_info(qcorr, make_vdif(levels).write(tmp_path / "a"))
    assert ([s["verdict"] for s in report["streams"]], report["ok"]) == (
        ["ok", "bits swapped"],
        False,
    )
    assert "stream(s) 1, the sign and magnitude bits are swapped" in report["notes"][-1]


def test_one_thread_of_the_wrong_coding(qcorr, tmp_path):
    levels = quantize(noise(np.random.default_rng(0), (2, 12000)), 8)
    levels[1] ^= 128
    path = make_vdif(levels, bits=8).write(tmp_path / "a")
    for option, verdicts, cure in (
        ("", ["ok", "wrong coding"], "are two's complement, but were read as offset binary. Give"),
        ("--signed", ["wrong coding", "ok"], "Leave out --signed"),
    ):
        report = run_info(qcorr, path, option)
        assert [stream["verdict"] for stream in report["streams"]] == verdicts
        assert cure in report["notes"][-1]


def test_nothing_past_the_duration_is_examined(qcorr, tmp_path):
    values = noise(np.random.default_rng(0), (2, 80000))
    values[:, 40000:] *= 5
    vdif = make_vdif(quantize(values, 2))
    vdif.frames[70][1] = vdif.frames[70][1][:3] + b"\x80" + vdif.frames[70][1][4:]
    vdif.frames[80][0] += b"stray 8b"
    path = vdif.write(tmp_path / "a", [f for s in vdif.frames[:30] + vdif.frames[50:] for f in s])
    for duration, n, damage in ((1, 16000, ""), (2, 24000, "lost 20 of 80 frames (20 missing)")):
        report = run_info(qcorr, path, "--duration", duration)
        assert {(s["n"], s["verdict"]) for s in report["streams"]} == {(n, "ok")}
        assert (report["samples_checked"], report["damage"]) == (16000 * duration, damage)
    qcorr("info", path, "--start 1.6 --duration 0.5").refused(1, "no valid samples")
    qcorr("info", path, "--start 9").refused(1, "past the end")


def test_fill_is_found_beyond_the_snippets(qcorr, tmp_path, monkeypatch):
    monkeypatch.setattr(frame_check_and_snippets, "_SNIPPET_LENGTH_RANGE", (64, 800))
    vdif = make_vdif()
    vdif.frames[50][1] = vdif.frames[50][1][:-64] + FILL * 16
    report = run_info(qcorr, vdif.write(tmp_path / "a"))
    assert (report["streams"][0]["n"], report["ok"]) == (6400, False)
    assert "1 frame(s) partly of fill" in report["damage"]


def test_long_suggestions_can_be_pasted(qcorr):
    report = run_info(qcorr, data.SAMPLE_VDIF)
    report["streams"] *= 8

    def pasted(pairs):
        report["correlated"] = [{"x": x, "y": y} for x, y in pairs]
        report["pairs"] = ",".join(f"{x}:{y}" for x, y in pairs)
        text = describe_recording(report)
        assert max(map(len, text.splitlines())) < 80
        words = text[text.index("--pairs") : text.index("\n\n")]
        return subprocess.check_output(["sh", "-c", f"printf '%s|' {words}"], text=True)

    assert pasted([(x, x + 8) for x in range(64) if x % 16 < 8]) == f"--pairs|{report['pairs']}|"
    assert pasted([(x, x + 1) for x in range(0, 64, 2)]) == "--pairs|adjacent|"
    assert pasted([(x, x + 32) for x in range(32)]) == "--pairs|halves|"
    for length in range(40, 70):
        report["notes"] = ["a" * length + " give --sample-rate 32MHz."]
        assert "--sample-rate 32MHz" in describe_recording(report)
