"""What sets up an environment: the Makefile, and the lowest versions that CI derives from pyproject.toml."""

import os
import runpy
import shutil
import subprocess
from importlib import metadata
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LOWEST = runpy.run_path(str(ROOT / ".ci" / "lowest.py"))
PYPROJECT = """
[project]
dependencies = ["numpy>=2.0", "scipy >= 1.14, != 1.15.0"]
optional-dependencies = { dask = ["dask[distributed]>=2024.8"], test = ["pytest>=8", "hypothesis"] }
"""


def test_the_bounds_are_those_of_the_dependencies_and_the_users_extras():
    assert LOWEST["lower_bounds"](PYPROJECT) == {"numpy": "2.0", "scipy": "1.14", "dask": "2024.8"}
    assert {"jax", "dask", "python-libsbml"} < set(LOWEST["lower_bounds"]((ROOT / "pyproject.toml").read_text("utf-8")))
    with pytest.raises(SystemExit, match="lowest version of 'numpy'"):
        LOWEST["lower_bounds"](PYPROJECT.replace("numpy>=2.0", "numpy"))


@pytest.mark.parametrize(("installed", "faults"), [("2.0.0", 0), ("2.0.1", 1), ("2.10", 1), ("20", 1)])
def test_only_the_lowest_version_passes(monkeypatch, installed, faults):
    monkeypatch.setattr(metadata, "version", lambda name: installed)
    assert len(LOWEST["mismatches"]({"numpy": "2.0"})) == faults


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(("system", "python", "folder"), [("Windows_NT", "python", "Scripts"), ("", "python3", "bin")])
def test_make_follows_the_system_and_pins_nothing_unasked(system, python, folder):
    command = ["make", "--dry-run", f"OS={system}", "VENV=fresh", "demo"]
    commands = subprocess.check_output(command, cwd=ROOT, env={"PATH": os.environ["PATH"]}, text=True)
    assert f"\n{python} -m venv fresh\n" in commands and f'"fresh/{folder}/jaxsens" compare' in commands
    assert "--constraint" not in commands
