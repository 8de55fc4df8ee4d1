"""What the release encodes, the present declarations read the same way."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.cases import ROOT
from support.release import released_source

pytestmark = pytest.mark.upgrade


def breaking_changes(folder):
    command = [Path(sys.executable).with_name("buf"), "breaking", folder, "--against", released_source() / "proto"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert bool(done.returncode) == bool(done.stdout), done.stderr
    return done.stdout


def test_no_released_field_has_changed():
    assert breaking_changes(ROOT / "proto") == ""


def test_a_changed_field_would_be_seen(tmp_path):
    link = shutil.copytree(ROOT / "proto", tmp_path / "proto") / "tieline_node/wire/link.proto"
    link.write_text(link.read_text().replace("float patience", "double patience"))
    assert "patience" in breaking_changes(tmp_path / "proto")
