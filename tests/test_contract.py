"""Test what programs may rely on. Add to these lists; never rename or take away."""

import dataclasses
import inspect
import json
import pydoc

import pytest
import typer
from baseband.data import SAMPLE_VDIF

import qcorr_cli
from qcorr_cli.cli.command_table import app
from qcorr_cli.estimation.flagging import FLAG_MEANINGS
from tests.support import ROOT

READING = (
    "--format --sample-rate --ref-time --signed --unsigned --order --band-zero --start --duration"
)
MODEL = "--delay --delay-rate --delay-accel --fringe-rate --sky-freq"
FILES = "--overwrite --quiet -q"
WRITING = f"--output -o --to {FILES}"
RUNNING = "--strict --workers --scheduler"
SCHEDULE = "--vex --stations --channel-order"
GEOMETRY = f"{SCHEDULE} --position --source"
MEASURING = (
    f"{READING} {MODEL} {GEOMETRY} {WRITING} {RUNNING} --integration --pairs --bits --threshold "
    "--remove --keep-tones --band"
)
OPTIONS = {
    "correlate": f"{MEASURING} --estimator --sigma --recorded-step --sigma-window --save-counts "
    "--fold --bins --fold-epoch",
    "spectrum": f"{MEASURING} --points",
    "fringe": f"{MEASURING} --max-delay --max-rate --combine --plot --reference --baselines",
    "info": f"{READING} {SCHEDULE} --json --quiet -q --strict",
    "plot": f"--output -o {FILES} --db --waterfall",
    "simulate": f"{MODEL} {GEOMETRY} {FILES} "
    "--rho --channels --duration --start --seed --bandpass --tone "
    "--recorded-step --offset --format --bits --sample-rate --threads --complex --band-zero "
    "--comb --pulse --burst",
    "theory noise": f"{WRITING} --bits --threshold --thresholds --rho --unquantized "
    "--estimator --sigma",
    "theory quantizer": f"{WRITING} --bits --rho --sigma",
    "theory table": f"{WRITING} --bits --threshold --rho --samples",
    "theory figures": f"--output -o {FILES} --seed --trials",
}
SAMPLES = ROOT / "sample_data"
VEX = ["--vex", SAMPLES / "fringe_test.vex"]
READERS = ["correlate", "spectrum", "fringe", "info"]
PLACE = "time,duration,channel,x,y"
COLUMNS = {
    f"correlate {SAMPLE_VDIF}": f"{PLACE},n,rho,rho_err,rho_crb,rho_imag,rho_imag_err,"
    "threshold_x,threshold_y,estimator,bits,flags",
    f"spectrum {SAMPLE_VDIF}": f"{PLACE},freq,n,rho,rho_err,rho_imag,rho_imag_err,amp,phase,"
    "power_x,power_y,flags",
    f"fringe {SAMPLE_VDIF}": f"{PLACE},n,delay,delay_err,fringe_rate,fringe_rate_err,amp,amp_err,"
    "phase,snr,false_alarm,flags",
    "theory noise": "rho,estimator,bits,threshold,sigma,bias,n_variance,n_crb",
    "theory quantizer": "bits,rho,spacing,step,efficiency,level,threshold,weight",
    "theory table --samples 2": "n_0_0,n_0_1,n_0_2,n_0_3,n_1_1,n_1_2,rho",
    "theory table --samples 2 --rho 0": "rho,samples,entries,bias,n_variance,n_crb",
}


def commands(group, prefix=""):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} ")
        else:
            yield prefix + name, command


def test_commands_and_options():
    actual = {
        name: {
            flag for parameter in command.params for flag in parameter.opts if flag.startswith("-")
        }
        for name, command in commands(typer.main.get_command(app))
    }
    assert actual == {name: set(words.split()) for name, words in OPTIONS.items()}


@pytest.mark.parametrize("command", OPTIONS)
def test_help_has_examples(qcorr, command):
    assert f"qcorr {command}" in qcorr(command, "--help").out.split("Examples:")[1]


@pytest.mark.parametrize("command", COLUMNS, ids=range(len(COLUMNS)))
def test_columns(qcorr, command):
    assert qcorr(command).out.splitlines()[0] == COLUMNS[command]


@pytest.mark.parametrize(
    ("command", "options", "added"),
    [
        ("correlate", "--fold 1ms", "bin,power_x,power_y"),
        ("correlate", VEX, "sky_freq,polarization"),
        ("spectrum", VEX, "sky_freq,polarization"),
        ("fringe", VEX, "sky_freq,polarization,residual_delay,residual_rate"),
        ("correlate", "--band 1MHz:3MHz", "bandwidth"),
        ("correlate", "--band 1MHz:3MHz --fold 1ms", "bin,power_x,power_y,bandwidth"),
        ("spectrum", [*VEX, "--band", "1MHz:3MHz"], "sky_freq,polarization,bandwidth"),
        (
            "fringe",
            [*VEX, "--band", "1MHz:3MHz"],
            "sky_freq,polarization,residual_delay,residual_rate,bandwidth",
        ),
    ],
    ids=range(8),
)
def test_columns_that_an_option_adds(qcorr, command, options, added):
    pair = [SAMPLES / f"fringe_test_{station}.vdif" for station in ("ea", "we")]
    actual = qcorr(command, pair, options, "--duration 4ms").out.splitlines()[0]
    assert actual == COLUMNS[f"{command} {SAMPLE_VDIF}"].replace("flags", f"{added},flags")


@pytest.mark.filterwarnings("ignore")
def test_a_network_bands_and_power_spectra_have_the_same_columns_from_python(qcorr):
    paths, vex = sorted(SAMPLES.glob("fringe_test_*.vdif"))[:3], SAMPLES / "network.vex"
    added = "sky_freq,polarization,residual_delay,residual_rate,bandwidth,station_x,station_y,flags"
    expected = COLUMNS[f"fringe {SAMPLE_VDIF}"].replace("flags", added).split(",")
    options = {"duration": "4ms", "band": "1MHz:3MHz", "reference": "No", "baselines": "all"}
    typed = " ".join(f"--{name} {value}" for name, value in options.items())
    assert list(qcorr("fringe", paths, "--vex", vex, typed).rows) == expected
    assert qcorr_cli.fringe(*paths, vex=vex, **options).colnames == expected
    expected = COLUMNS[f"spectrum {SAMPLE_VDIF}"].split(",")
    assert list(qcorr("spectrum --pairs self", SAMPLE_VDIF).rows) == expected
    assert qcorr_cli.spectrum(SAMPLE_VDIF, pairs="self").colnames == expected


def has_in_order(actual, words):
    return [key for key in actual if key in words.split()] == words.split()


def test_info_keys(qcorr):
    report = json.loads(qcorr("info --json", SAMPLE_VDIF).out)
    assert has_in_order(
        report,
        "name format format_string station start duration samples sample_rate bits complex threads "
        "channels_per_thread size bytes_read samples_checked frames lost_frames damage streams "
        "correlated pairs notes band_zero band_zero_basis ok",
    )
    assert has_in_order(
        report["streams"][0],
        "stream thread channel n shares threshold offset lines verdict "
        "line_share comb name sky_freq polarization",
    )
    assert has_in_order(
        report["lost_frames"], "missing invalid fill cut bad_time wild_time late clash"
    )


def test_flags_and_exit_codes(qcorr):
    assert (
        " ".join(FLAG_MEANINGS)
        == "dead lost few levels misfit biased boundary unconverged faint edge tone no_fringe "
        "unsteady window incoherent offset"
    )
    endings = ["", "missing", "--no-such-option", "--estimator pearson --strict"]
    assert [qcorr("correlate", SAMPLE_VDIF, ending).code for ending in endings] == [0, 1, 2, 3]
    assert qcorr("--version").out == f"qcorr {qcorr_cli.__version__}\n"


def keywords(command):
    """Return a function's keywords, which are all its command's options but those for output."""
    for_output = {*WRITING.split(), "--strict", "--save-counts", "--plot", "--json"}
    return {flag[2:].replace("-", "_") for flag in set(OPTIONS[command].split()) - for_output}


@pytest.mark.parametrize("name", READERS)
def test_python_keywords(name):
    function = getattr(qcorr_cli, name)
    parameters = inspect.signature(function).parameters.values()
    assert [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD] == (
        ["recording"] if name == "info" else ["recording", "second"]
    )
    assert {p.name for p in parameters if p.kind == p.KEYWORD_ONLY} == keywords(name)
    shown = pydoc.plain(pydoc.render_doc(function))
    assert all(f"{word}=" in shown and f"{word}: " in shown for word in keywords(name))


def test_python_names():
    method = "estimator='mle', sigma='fit', bits=None, threshold=None, recorded_step=None"
    signatures = {
        "cramer_rao_bound": "(rho, n=1, *, bits=2, threshold=None, sigma='fit')",
        "estimate": f"(x, y, *, {method})",
        "estimate_table": f"(counts, *, {method})",
    }
    public = sorted(["Estimate", "QcorrError", "QcorrWarning", *signatures, *READERS])
    assert [name for name in dir(qcorr_cli) if not name.startswith("_")] == public
    assert qcorr_cli.__all__ == public
    for name, expected in signatures.items():
        parameters = inspect.signature(getattr(qcorr_cli, name)).parameters.values()
        assert (
            str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters])) == expected
        )
    assert " ".join(field.name for field in dataclasses.fields(qcorr_cli.Estimate)) == (
        "n rho rho_err rho_crb rho_imag rho_imag_err threshold_x threshold_y estimator flags"
    )
