"""Kernels run whatever has become of their cache."""

import os
import struct
import subprocess
import sys

import pytest

PROGRAM = """
from tieline.compiled import kernel

@kernel
def scaled(x):
    return 1234.5 * x

@kernel
def shifted(x):
    return x + 1

print(scaled(2.0), shifted(1), len(scaled.stats.cache_hits) + len(shifted.stats.cache_hits))
"""


@pytest.fixture
def run(tmp_path):
    """Runs two kernels, and gives how many came from the cache, and standard error."""
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "no-home").touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "no-home"))

    def program():
        done = subprocess.run(
            [sys.executable, "program.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.stdout.split()[:2] == ["2469.0", "2"], done.stderr
        return int(done.stdout.split()[2]), done.stderr

    return program


def test_damaged_files_are_compiled_again_and_replaced(run, tmp_path):
    run()
    [code], [index] = (list(tmp_path.glob(f"__pycache__/*{name}")) for name in ("scaled*.nbc", "shifted*.nbi"))
    constant, other = (struct.pack("d", number) for number in (1234.5, 1234.75))
    assert constant in code.read_bytes()
    code.write_bytes(code.read_bytes().replace(constant, other))
    index.write_bytes(index.read_bytes()[:5])
    assert run() == (0, "")
    assert run() == (2, "")


def test_without_a_writable_folder_one_line_says_what_to_set(run, tmp_path):
    (tmp_path / "__pycache__").touch()
    [line] = run()[1].splitlines()
    assert "Set NUMBA_CACHE_DIR" in line
