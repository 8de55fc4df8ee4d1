"""What a new user does: install into a clean environment, away from the checkout, and run the demo."""

import os
import subprocess
import sys
import zipfile

import pytest

from support.cases import ROOT

pytestmark = [pytest.mark.installs, pytest.mark.timeout(1800)]


def run(*command, folder, status=0):
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")}
    done = subprocess.run(list(map(str, command)), cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def check_install(requirement, folder):
    run(sys.executable, "-m", "venv", "env", folder=folder)
    scripts = folder / "env" / "bin"
    run(scripts / "pip", "install", "--no-compile", "-c", ROOT / "constraints.txt", requirement, folder=folder)
    assert str(folder) in run(scripts / "python", "-c", "import tieline; print(tieline.__file__)", folder=folder)
    assert "centralized" in run(scripts / "tieline", "demo", folder=folder)
    (folder / "net.json").write_text('{"_class": "pandapowerNet"}')
    refusal = run(scripts / "tieline", "estimate", "net.json", "net.json", folder=folder, status=2)
    assert "pip install 'tieline[pandapower]'" in refusal


def test_the_wheel_runs_the_demo(tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT, folder=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert "tieline/py.typed" in archive.namelist()
    check_install(wheel, tmp_path)


def test_the_git_url_runs_the_demo(tmp_path):
    commit = run("git", "rev-parse", "HEAD", folder=ROOT).strip()
    check_install(f"git+{ROOT.as_uri()}@{commit}", tmp_path)
