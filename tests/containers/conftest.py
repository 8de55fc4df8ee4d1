import os
import sys

import pytest

from support.cases import ROOT
from support.containers import output_of, require, succeeds

# The reaper is an image, which an engine without a registry cannot pull. The tests remove what they start.
os.environ.setdefault("TESTCONTAINERS_RYUK_DISABLED", "true")


@pytest.fixture(scope="session")
def image():
    """The image of this source tree, or the one named by TIELINE_IMAGE."""
    require(succeeds("docker", "info"), "there is no Docker engine to talk to")
    if given := os.environ.get("TIELINE_IMAGE"):
        return given
    if os.geteuid() == 0 and succeeds("debootstrap", "--version"):
        output_of(ROOT / "scripts" / "build-image", "tieline:test", env=os.environ | {"PYTHON": sys.executable})
    else:
        output_of("docker", "build", "--tag", "tieline:test", ROOT)
    return "tieline:test"
