"""Imports point down only, and the slow ones wait until they are needed."""

import ast
import os
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest
from baseband.data import SAMPLE_VDIF

from tests.support import ROOT

PACKAGE = ROOT / "qcorr_cli"
LAYERS = [
    {"__main__"},
    {"cli", "api"},
    {"options"},
    {"commands"},
    {"search", "inspection"},
    {"estimation"},
    {"correlator"},
    {"checks", "simulation"},
    {"observation"},
    {"schedule"},
    {"delay"},
    {"execution", "output"},
    {"job_request"},
    {"recording", "stats"},
    {"compilation"},
]
"""A package may import those in later layers, and none in its own. Below them all lie the single
files at the top (`errors`, `timescale` and so on), which may import each other."""
DEPTH = {path.stem: len(LAYERS) for path in PACKAGE.glob("*.py")} | {
    package: depth for depth, packages in enumerate(LAYERS) for package in packages
}


def imported_by(path):
    """Every dotted name, wherever in the file its import stands."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.fixture(scope="module")
def imports():
    """By module, named from within the package."""
    return {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): set(imported_by(path))
        for path in PACKAGE.rglob("*.py")
        if path != PACKAGE / "__init__.py"
    }


def package_of(module):
    return module.removeprefix("qcorr_cli.").partition(".")[0]


def test_imports_point_down(imports):
    assert {package_of(module) for module in imports} <= DEPTH.keys()
    upward = [
        f"{module} imports {name}"
        for module, names in imports.items()
        for name in names
        if name.startswith("qcorr_cli.")
        and package_of(name) not in (package_of(module), "__version__")
        and DEPTH[package_of(name)] <= min(DEPTH[package_of(module)], len(LAYERS) - 1)
    ]
    assert not upward


def test_no_modules_import_each_other(imports):
    def own(names):
        parts = [name.removeprefix("qcorr_cli.") for name in names if name.startswith("qcorr_cli.")]
        return {*parts, *(part.rpartition(".")[0] for part in parts)} & imports.keys()

    graph = {module: own(names) for module, names in imports.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(imports)


@pytest.mark.parametrize(
    ("library", "packages"),
    [
        ("baseband", {"recording", "simulation"}),
        ("typer", {"cli"}),
        ("distributed", {"execution"}),
        ("matplotlib", {"output"}),
    ],
)
def test_libraries_stay_in_their_packages(imports, library, packages):
    users = {module for module, names in imports.items() if library in map(package_of, names)}
    assert users and set(map(package_of, users)) <= packages, users


SETTERS = {
    *("signal.signal", "signal.setitimer", "gc.set_threshold", "gc.freeze", "os.dup2", "os.putenv"),
    *("sys.setswitchinterval", "os.environ.setdefault", "os.environ.update", "logging.disable"),
    *("allow_mapping", "allow_forking", "setLevel"),
}


def test_one_module_sets_up_the_process():
    setting = {
        str(path.relative_to(PACKAGE))
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(tuple(SETTERS))
    }
    assert setting == {"cli/process_setup.py"}


HEAVY = {
    *("numba", "matplotlib", "dask", "distributed", "pyvexfile", "pyfftw", "pandas", "rich"),
    *("astropy.table", "astropy.io.fits", "astropy.coordinates", "astropy.utils.iers"),
    *("scipy.optimize", "scipy.signal", "scipy.stats"),
}
OTHER_COMMANDS = {
    f"qcorr_cli.{name}" for name in ("search", "simulation", "inspection", "output.plots")
}


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], HEAVY | {"astropy", "baseband", "scipy", "numpy"}),
        (["correlate", "--help"], HEAVY | {"astropy", "baseband", "scipy", "numpy"}),
        (["correlate", SAMPLE_VDIF], HEAVY | OTHER_COMMANDS),
    ],
)
def test_slow_imports_wait_until_they_are_needed(arguments, unwanted):
    program = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr));"
        "import qcorr_cli.__main__"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, *arguments],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = set(done.stderr.split())
    assert "typer" in loaded and not unwanted & loaded
