"""Both ends of what pyproject.toml allows: the lowest versions, and the newest on the newest Python."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from support.cases import ROOT

pytestmark = [pytest.mark.installs, pytest.mark.timeout(1800)]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def run(*command, folder, check=True):
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")}
    done = subprocess.run(list(map(str, command)), cwd=folder, env=environment, capture_output=True, text=True)
    assert not (check and done.returncode), done.stdout + done.stderr
    return done


def install(python, *pins, check=True):
    options = "--quiet", "--no-compile", "--only-binary=:all:"
    return run(python, "-m", "pip", "install", *options, f"{ROOT}[all]", *pins, folder=python.parent, check=check)


def conda_python(folder, version=""):
    if shutil.which("micromamba") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "Other Pythons come from conda-forge: install micromamba."
        )
    place = folder / f"python{version}"
    wanted = f"python={version}" if version else "python"
    run("micromamba", "create", "-y", "-q", "-p", place, "-c", "conda-forge", wanted, "pip", folder=folder)
    return place / "bin" / "python"


def smoke(python, folder):
    run(python, "-P", Path(__file__).with_name("smoke.py"), folder=folder)


def lowest_versions():
    extras = (lines for name, lines in PROJECT["optional-dependencies"].items() if name not in ("all", "dev"))
    for requirement in map(Requirement, [*PROJECT["dependencies"], *(line for lines in extras for line in lines)]):
        [bound] = [one.version for one in requirement.specifier if one.operator == ">="]
        yield f"{requirement.name}=={bound}"


def test_the_lowest_versions_work(tmp_path):
    if (oldest := PROJECT["requires-python"].removeprefix(">=")) == "{}.{}".format(*sys.version_info):
        run(sys.executable, "-m", "venv", "env", folder=tmp_path)
        python = tmp_path / "env" / "bin" / "python"
    else:
        python = conda_python(tmp_path, oldest)
    install(python, *lowest_versions())
    smoke(python, tmp_path)


def test_the_newest_versions_work_on_the_newest_python_that_has_their_wheels(tmp_path):
    """Wheels come some months after a Python does, and until then the one before it is the newest."""
    python = conda_python(tmp_path)
    if (done := install(python, check=False)).returncode:
        assert "No matching distribution" in done.stderr, done.stderr
        minor = int(run(python, "-c", "import sys; print(sys.version_info.minor)", folder=tmp_path).stdout)
        install(python := conda_python(tmp_path, f"3.{minor - 1}"))
    smoke(python, tmp_path)
